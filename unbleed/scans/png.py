"""PNG in and out.

The chunks are handled here because no one library does all that is needed: Pillow reduces 48-bit
colour to 24, and imagecodecs and OpenCV neither read nor write the resolution.
"""

import re
import struct
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from numpy.typing import NDArray

from unbleed.scans.limits import check_size, cut_short
from unbleed.scans.metadata import exif, iptc
from unbleed.scans.metadata.carried import Metadata, Outgoing, decoded, orientation
from unbleed.scans.metadata.directories import Directory
from unbleed.scans.raster import Raster, from_palette, stated_dpi

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_HEADER = struct.Struct(">IIBBBBB")
_COLOUR_TYPES = {1: 0, 2: 4, 3: 2, 4: 6}  # by samples in a pixel
_PALETTE = 3
_PIXEL_CHUNKS, _BODY = ("IHDR", "PLTE", "tRNS", "IDAT"), slice(8, -4)
_END = b"\0\0\0\0IEND\xaeB`\x82"
_COLOUR_CHUNKS = ("gAMA", "cHRM", "sRGB", "cICP")  # without them the same samples look different
_METRES_PER_INCH = 0.0254
_LONGEST_PROFILE = 2**26
_LONGEST_CHUNK = 2**24


def read(path: Path) -> Raster:
    with path.open("rb") as file:
        start = file.read(16 + _HEADER.size)
    if len(start) < 16 + _HEADER.size:
        raise cut_short()
    width, height, bits, colour_type, *_ = _HEADER.unpack_from(start, 16)
    check_size(width, height)
    data = path.read_bytes()
    listed = list(chunks_in(data))
    others = [(kind, bytes(chunk[_BODY])) for kind, chunk in listed if kind != "IDAT"]
    chunks, details = dict(others), details_in(others)
    # The decoder would refuse the pixels for a fault in any of the others.
    needed = (chunk for kind, chunk in listed if kind in _PIXEL_CHUNKS)
    samples = imagecodecs.png_decode(b"".join((_SIGNATURE, *needed, _END)))
    if "tRNS" in chunks:
        return Raster.of(samples, **details)
    if colour_type == _PALETTE:
        palette = np.frombuffer(chunks["PLTE"], np.uint8).reshape(-1, 3)
        if (palette == palette[:, :1]).all():  # the decoder has looked the colours up already
            greys = np.sort(palette, axis=0)
            return from_palette(np.searchsorted(greys[:, 0], samples[..., 0]), greys, **details)
    elif bits < 8:
        return Raster.of(samples >> (8 - bits), bits, **details)
    return Raster.of(samples, **details)


def stored_rows(path: Path) -> tuple[tuple[int, int, int], int, bytes, bytes | None] | None:
    """The shape, depth, compressed rows and profile of a plain, upright grey or RGB file."""
    chunks = [(kind, chunk[_BODY]) for kind, chunk in chunks_in(path.read_bytes())]
    width, height, bits, colour_type, _, _, interlaced = _HEADER.unpack(chunks[0][1])
    details = details_in([(kind, bytes(body)) for kind, body in chunks if kind != "IDAT"])
    if (
        interlaced
        or details["orientation"] != 1
        or colour_type not in (_COLOUR_TYPES[1], _COLOUR_TYPES[3])
    ):
        return None
    rows = b"".join(body for kind, body in chunks if kind == "IDAT")
    return (height, width, 3 if colour_type else 1), bits, rows, details.get("icc_profile")


def chunks_in(data: bytes) -> Iterator[tuple[str, memoryview]]:
    """Each whole, with its length and checksum."""
    start = len(_SIGNATURE)
    while start + 12 <= len(data):
        length, kind = struct.unpack_from(">I4s", data, start)
        if kind == b"IEND":
            return
        yield kind.decode("latin-1"), memoryview(data)[start : start + length + 12]
        start += length + 12
    raise cut_short()


def details_in(listed: Sequence[tuple[str, bytes]]) -> dict[str, Any]:
    chunks, (tags, metadata) = dict(listed), metadata_in(listed)
    details: dict[str, Any] = {"tags": {k: chunks[k] for k in _COLOUR_CHUNKS if k in chunks}}
    if len(chunks.get("pHYs", b"")) == 9:
        x, y, in_metres = struct.unpack(">IIB", chunks["pHYs"])
        details["dpi"] = stated_dpi(x, y, _METRES_PER_INCH) if in_metres else None
    if "iCCP" in chunks:
        packed = chunks["iCCP"].partition(b"\0")[2][1:]
        try:
            details["icc_profile"] = inflated(packed, _LONGEST_PROFILE)
        except zlib.error:
            metadata = replace(metadata, damaged=(*metadata.damaged, "colour profile"))
    return details | {"orientation": orientation(tags, metadata), "metadata": metadata}


def write(path: Path, raster: Raster, metadata: Outgoing | None = None) -> None:
    with path.open("wb") as file:
        file.writelines(_pieces(raster, metadata))


def encode(raster: Raster) -> bytes:
    return b"".join(_pieces(raster, None))


def _pieces(raster: Raster, metadata: Outgoing | None) -> Iterator[bytes | memoryview]:
    height, width, count = raster.samples.shape
    header = _HEADER.pack(width, height, raster.bits, _COLOUR_TYPES[count], 0, 0, 0)
    chunks: list[tuple[str, bytes | memoryview]] = [("IHDR", header)]
    chunks += [(kind, raster.tags[kind]) for kind in _COLOUR_CHUNKS if kind in raster.tags]
    if raster.icc_profile:
        chunks.append(("iCCP", b"ICC profile\0\0" + zlib.compress(raster.icc_profile)))
    if raster.dpi:
        x, y = (round(dpi / _METRES_PER_INCH) for dpi in raster.dpi)
        chunks.append(("pHYs", struct.pack(">IIB", x, y, 1)))
    chunks += chunks_of(metadata) if metadata else ()
    data = memoryview(compress_rows(raster.samples, raster.bits))
    chunks += [("IDAT", data[i : i + _LONGEST_CHUNK]) for i in range(0, len(data), _LONGEST_CHUNK)]
    yield _SIGNATURE
    for kind, body in [*chunks, ("IEND", b"")]:
        name = kind.encode()
        yield struct.pack(">I4s", len(body), name)
        yield body
        yield zlib.crc32(body, zlib.crc32(name)).to_bytes(4)


def compress_rows(samples: NDArray[Any], bits: int) -> bytes:
    """PNG's image data, which PDF takes too.

    One fixed filter (the row above) and libdeflate's fastest level: on scans, several times
    faster than libpng's search for a filter, and nearly as small.
    """
    rows = samples.reshape(len(samples), -1)
    if bits < 8:
        digits = np.unpackbits(rows.astype(np.uint8)[..., None], axis=2)[..., 8 - bits :]
        rows = np.packbits(digits.reshape(len(rows), -1), axis=1)
    rows = np.ascontiguousarray(rows, ">u2" if bits > 8 else np.uint8).view(np.uint8)
    filtered = np.empty((len(rows), rows.shape[1] + 1), np.uint8)
    filtered[:, 0] = 2
    filtered[0, 1:] = rows[0]
    np.subtract(rows[1:], rows[:-1], out=filtered[1:, 1:])
    return bytes(imagecodecs.deflate_encode(filtered.data.cast("B"), level=1))


_XMP, _PROFILE = "XML:com.adobe.xmp", "Raw profile type "
_MOST_TEXT = 2**26
# ImageMagick's copies of the file's times and of EXIF's figures, which would be stale.
_OF_THE_OLD_FILE = ("date:", "exif:", "tiff:", "Thumb::")


def inflated(data: bytes, most: int) -> bytes:
    stream = zlib.decompressobj()
    found = stream.decompress(data, max(most, 1))
    if not stream.eof:
        raise zlib.error("it is cut short or too long")
    return found


def metadata_in(chunks: Sequence[tuple[str, bytes]]) -> tuple[Directory, Metadata]:
    texts, profiles, room, damaged = [], {}, _MOST_TEXT, False
    for kind, body in chunks:
        if kind in ("tEXt", "zTXt", "iTXt"):
            try:
                keyword, text = _text(kind, body, room)
            except (zlib.error, IndexError):
                damaged, room = True, room // 2
                continue
            room -= len(text)
            if keyword.startswith(_PROFILE):
                profiles[keyword.removeprefix(_PROFILE).lower()] = _from_hex(text)
            elif keyword == _XMP:
                profiles["xmp"] = text
            elif not keyword.startswith(_OF_THE_OLD_FILE):
                texts.append((keyword, decoded(text)))
    block = dict(chunks).get("eXIf") or profiles.get("exif") or profiles.get("app1")
    tags = exif.parsed(block) if block else ({}, True)
    records = profiles.get("iptc") or profiles.get("8bim", b"")
    found = Metadata.of(tags, [profiles.get("xmp", b"")], records, texts)
    return tags[0], replace(found, damaged=found.damaged + ("text",) * damaged)


def _text(kind: str, body: bytes, most: int) -> tuple[str, bytes]:
    keyword, _, text = body.partition(b"\0")
    if kind == "iTXt":
        packed, text = text[0], text[2:].split(b"\0", 2)[2]
    else:
        packed, text = kind == "zTXt", text[kind == "zTXt" :]
    return keyword.decode("latin-1"), inflated(text, most) if packed else text


def _from_hex(text: bytes) -> bytes:
    """After an empty line, a name and a length."""
    with suppress(ValueError, IndexError):
        return bytes.fromhex(text.split(b"\n", 3)[3].decode())
    return b""


def chunks_of(metadata: Outgoing) -> Iterator[tuple[str, bytes]]:
    if metadata.tags:
        yield "eXIf", exif.block(metadata.tags)
    if metadata.xmp:
        yield "iTXt", _XMP.encode() + bytes(5) + bytes(metadata.xmp)
    if metadata.iptc:
        records = iptc.wrapped(metadata.iptc)
        text = f"\nIPTC profile\n{len(records):8}\n{records.hex('\n', -36)}\n"
        yield "zTXt", f"{_PROFILE}iptc\0\0".encode() + zlib.compress(text.encode())
    for keyword, text in metadata.texts:
        name = re.sub("[^ -~\xa1-\xff]", "?", keyword)[:79].strip().encode("latin-1") or b"Comment"
        yield "iTXt", name + bytes(5) + text.encode(errors="replace")
