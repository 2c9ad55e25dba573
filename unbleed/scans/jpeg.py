"""JPEG in and out. Pillow does the pixels; the segments round them are handled here.

Pillow takes no height from a DNL marker, writes no IPTC or long XMP, and warns of odd EXIF in a
way that can't be silenced for one thread.
"""

import io
import re
import struct
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from PIL import Image
from PIL.JpegImagePlugin import JpegImageFile

from unbleed.errors import InputError, warn
from unbleed.scans.limits import check_size, cut_short
from unbleed.scans.metadata import exif, iptc
from unbleed.scans.metadata.carried import Metadata, Outgoing, decoded, orientation
from unbleed.scans.metadata.directories import Directory, Value
from unbleed.scans.pictures import dpi_in, raster_of
from unbleed.scans.raster import Raster, stated_dpi

DEFAULT_QUALITY = 90
_APP1, _APP2, _APP13, _COMMENT, _SCAN = 0xE1, 0xE2, 0xED, 0xFE, 0xDA
_FRAMES = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
_MARKER = re.compile(rb"\xff[^\x00\x01\xd0-\xd9\xff]")  # of those that have a length
_END_OF_SCAN = re.compile(rb"\xff[^\x00\xd0-\xd7\xff]")
_LINES, _END = b"\xff\xdc\0\4", b"\xff\xd9"
_XMP, _MORE_XMP = b"http://ns.adobe.com/xap/1.0/\0", b"http://ns.adobe.com/xmp/extension/\0"
_PHOTOSHOP = b"Photoshop 3.0\0"
_ROOM = 65533  # in a segment

type Segments = list[tuple[int, bytes]]


def read(path: Path) -> Raster:
    return decode(path.read_bytes())


def decode(data: bytes, height: int | None = None) -> Raster:
    """At most `height` rows, if that is known: a sheet feeder's header may hold a guess."""
    segments, rest = split(data)
    if height and not 0 < size_in(segments)[1] <= height:
        segments = _with_size(segments, min(height, 65535).to_bytes(2))
    check_size(*size_in(segments))
    if _END in rest:
        image = _pixels(segments, rest)
    else:  # whole only if nothing that might follow matters; libjpeg would decode any padding
        padded = (rest.rstrip(b"\0") + more * 64 + _END for more in (b"\0", b"\xb6"))
        image, other = (_pixels(segments, each) for each in padded)
        if image.info.get("progressive") or image.tobytes() != other.tobytes():
            raise cut_short()
    tags, metadata = metadata_in(segments)
    in_jfif = image.info.get("jfif_unit") in (1, 2)
    dpi = stated_dpi(*image.info.get("dpi", (0, 0))) if in_jfif else dpi_in(tags)
    return raster_of(image, orientation=orientation(tags, metadata), dpi=dpi, metadata=metadata)


def _pixels(segments: Segments, rest: bytes) -> Image.Image:
    """Pillow parses the header as that of one pixel, since its limit on size is under ours."""
    segments = list(filter(_decides_pixels, segments))
    header = JpegImageFile(io.BytesIO(_joined(_with_size(segments, b"\0\1\0\1"), rest)))
    data, modes = _joined(segments, rest), header.tile[0].args
    image = Image.frombytes(header.mode, size_in(segments), data, "jpeg", modes)
    image.info = header.info
    return image


def split(data: bytes) -> tuple[Segments, bytes]:
    """The segments before the first scan, and all from there on.

    A sheet feeder learns the height last, and states it after the scan. It is moved to the front.
    """
    segments, at = [], 2
    while (found := _MARKER.search(data, at)) and found[0][1] != _SCAN:
        at = found.end() + max(int.from_bytes(data[found.end() : found.end() + 2]), 2)
        segments.append((found[0][1], data[found.end() + 2 : at]))
    if not found:
        raise cut_short()
    rest = data[found.start() :]
    end = _END_OF_SCAN.search(rest, 2 + int.from_bytes(rest[2:4]))
    if end and rest.startswith(_LINES, end.start()) and end.start() + 6 <= len(rest):
        segments = _with_size(segments, rest[end.start() + 4 : end.start() + 6])
        rest = rest[: end.start()] + rest[end.start() + 6 :]
    return segments, rest


def _with_size(segments: Segments, size: bytes) -> Segments:
    """`size` is the height, and perhaps the width after it."""
    return [(m, b[:1] + size + b[1 + len(size) :] if m in _FRAMES else b) for m, b in segments]


def size_in(segments: Segments) -> tuple[int, int]:
    """The width and the height."""
    frame = next((body for marker, body in segments if marker in _FRAMES), b"")
    if len(frame) < 6:
        raise cut_short()
    bits, height, width = struct.unpack_from(">BHH", frame)
    if bits != 8:
        raise InputError(f"JPEG of {bits} bits is not supported; convert it to TIFF")
    return width, height


def _decides_pixels(segment: tuple[int, bytes]) -> bool:
    marker, body = segment
    return marker not in (_APP1, _APP13, _COMMENT) and not (marker == _APP2 and body[:3] == b"MPF")


def _joined(segments: Segments, rest: bytes) -> bytes:
    pieces = (struct.pack(">BBH", 0xFF, marker, len(body) + 2) + body for marker, body in segments)
    return b"".join((b"\xff\xd8", *pieces, rest))


def metadata_in(segments: Segments) -> tuple[Directory, Metadata]:
    def bodies(wanted: int, prefix: bytes) -> list[bytes]:
        return [b[len(prefix) :] for m, b in segments if m == wanted and b.startswith(prefix)]

    blocks = bodies(_APP1, exif.PREFIX)
    tags = exif.parsed(b"".join(blocks)) if blocks else ({}, True)
    # Extensions that the main packet doesn't name are left over from before an edit.
    named = b"".join(bodies(_APP1, _XMP))
    more = b"".join(part[40:] for part in sorted(bodies(_APP1, _MORE_XMP)) if part[:32] in named)
    comments = [("Comment", decoded(text)) for text in bodies(_COMMENT, b"")]
    records = b"".join(bodies(_APP13, _PHOTOSHOP))
    return tags[0], Metadata.of(tags, [*bodies(_APP1, _XMP), more], records, comments)


def encode(raster: Raster, quality: int | None) -> bytes:
    """With the colour at full resolution, or a red hairline would fade."""
    samples, file = raster.samples, io.BytesIO()
    Image.fromarray(samples[..., 0] if samples.shape[2] == 1 else samples).save(
        file,
        "JPEG",
        quality=quality or DEFAULT_QUALITY,
        subsampling=0,
        icc_profile=raster.icc_profile,
        dpi=raster.dpi if raster.dpi and max(raster.dpi) < 2**16 else (0, 0),
    )
    return file.getvalue()


def write(path: Path, raster: Raster, metadata: Outgoing, quality: int | None) -> None:
    (jfif, *segments), rest = split(encode(raster, quality))
    metadata = replace(metadata, tags=exif.for_jpeg(metadata.tags, raster.dpi))
    path.write_bytes(_joined([jfif, *_segments_of(metadata), *segments], rest))


def bare(data: bytes) -> bytes | None:
    """Only what decides the pixels, if those are upright and grey or RGB as they stand."""
    segments, rest = split(data)
    frame = next(body for marker, body in segments if marker in _FRAMES)
    if frame[5] not in (1, 3) or orientation(*metadata_in(segments)) != 1:
        return None
    return _joined([each for each in segments if _decides_pixels(each) and each[0] != _APP2], rest)


def _segments_of(metadata: Outgoing) -> Iterator[tuple[int, bytes]]:
    def parts(data: bytes, prefix: int) -> Iterator[tuple[int, bytes]]:
        size = _ROOM - prefix
        return ((at, data[at : at + size]) for at in range(0, len(data), size))

    if tags := metadata.tags:
        while len(block := exif.PREFIX + exif.block(tags)) > _ROOM:
            tags = _without_longest(tags)
        yield _APP1, block
    if packet := metadata.xmp:
        fits = len(_XMP + bytes(packet)) <= _ROOM
        digest, more = (b"", b"") if fits else packet.split(_ROOM - len(_XMP))
        yield _APP1, _XMP + bytes(packet)
        for at, part in parts(more, len(_MORE_XMP) + 40):
            yield _APP1, _MORE_XMP + digest + struct.pack(">II", len(more), at) + part
    for _, part in parts(metadata.iptc and iptc.wrapped(metadata.iptc), len(_PHOTOSHOP)):
        yield _APP13, _PHOTOSHOP + part
    for _, text in metadata.texts:
        yield from ((_COMMENT, part) for _, part in parts(text.encode(errors="replace"), 0))


def _without_longest(tags: Directory) -> Directory:
    longest = max(tags, key=lambda tag: len(exif.block({tag: tags[tag]})))
    if not isinstance(value := tags[longest], Value) and value:
        return {**tags, longest: _without_longest(value)}
    warn(f"The EXIF tag {longest} is too long for a JPEG, and was left out.")
    return {tag: each for tag, each in tags.items() if tag != longest}
