"""PNG in and out.

The chunks are handled here because no one library does all that is needed: Pillow reduces 48-bit
colour to 24, and imagecodecs and OpenCV neither read nor write the resolution.
"""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from numpy.typing import NDArray

from unbleed.scans.limits import check_size, cut_short
from unbleed.scans.raster import Raster, from_palette, stated_dpi

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_HEADER = struct.Struct(">IIBBBBB")
_COLOUR_TYPES = {1: 0, 2: 4, 3: 2, 4: 6}  # by samples in a pixel
_PALETTE = 3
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
    chunks = {kind: bytes(body) for kind, body in _chunks(data) if kind != "IDAT"}
    details = _details(chunks)
    samples = imagecodecs.png_decode(data)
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


def stored_rows(path: Path) -> tuple[tuple[int, int, int], int, bytes] | None:
    """The shape, depth and compressed rows of a plain grey or RGB file, without decoding it."""
    chunks = list(_chunks(path.read_bytes()))
    width, height, bits, colour_type, _, _, interlaced = _HEADER.unpack(chunks[0][1])
    if interlaced or colour_type not in (_COLOUR_TYPES[1], _COLOUR_TYPES[3]):
        return None
    rows = b"".join(body for kind, body in chunks if kind == "IDAT")
    return (height, width, 3 if colour_type else 1), bits, rows


def _chunks(data: bytes) -> Iterator[tuple[str, memoryview]]:
    start = len(_SIGNATURE)
    while start + 12 <= len(data):
        length, kind = struct.unpack_from(">I4s", data, start)
        if kind == b"IEND":
            return
        yield kind.decode("latin-1"), memoryview(data)[start + 8 : start + 8 + length]
        start += length + 12
    raise cut_short()


def _details(chunks: dict[str, bytes]) -> dict[str, Any]:
    details: dict[str, Any] = {"tags": {k: chunks[k] for k in _COLOUR_CHUNKS if k in chunks}}
    if "pHYs" in chunks:
        x, y, in_metres = struct.unpack(">IIB", chunks["pHYs"])
        details["dpi"] = stated_dpi(x, y, _METRES_PER_INCH) if in_metres else None
    if "iCCP" in chunks:
        packed = chunks["iCCP"].partition(b"\0")[2][1:]
        details["icc_profile"] = zlib.decompressobj().decompress(packed, _LONGEST_PROFILE)
    if "eXIf" in chunks:
        from unbleed.scans.pictures import exif_tags, orientation_in

        details["orientation"] = orientation_in(exif_tags(chunks["eXIf"]))
    return details


def write(path: Path, raster: Raster) -> None:
    with path.open("wb") as file:
        file.writelines(_pieces(raster))


def encode(raster: Raster) -> bytes:
    return b"".join(_pieces(raster))


def _pieces(raster: Raster) -> Iterator[bytes | memoryview]:
    height, width, count = raster.samples.shape
    header = _HEADER.pack(width, height, raster.bits, _COLOUR_TYPES[count], 0, 0, 0)
    chunks: list[tuple[str, bytes | memoryview]] = [("IHDR", header)]
    chunks += [(kind, raster.tags[kind]) for kind in _COLOUR_CHUNKS if kind in raster.tags]
    if raster.icc_profile:
        chunks.append(("iCCP", b"ICC profile\0\0" + zlib.compress(raster.icc_profile)))
    if raster.dpi:
        x, y = (round(dpi / _METRES_PER_INCH) for dpi in raster.dpi)
        chunks.append(("pHYs", struct.pack(">IIB", x, y, 1)))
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
