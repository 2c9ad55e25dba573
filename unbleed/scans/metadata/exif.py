"""Which tags of TIFF and EXIF still hold once the pixels are written anew."""

import io
import re
import struct
from collections.abc import Mapping

from PIL.ExifTags import Base as Tag

from unbleed.scans.metadata import directories
from unbleed.scans.metadata.directories import (
    ASCII,
    EXIF,
    FRACTION,
    GPS,
    LONG,
    SHORT,
    UTF8,
    Directory,
    Value,
)

PREFIX = b"Exif\0\0"
XMP, IPTC, PHOTOSHOP = 700, 33723, 34377
# Strips, tiles, previews and a maker's notes, whose offsets would be wrong anywhere else.
BULK = frozenset({273, 279, 324, 325, 330, 513, 514, 34675, 37500, 37724, 50740})
_DESCRIPTIVE = {EXIF, GPS, Tag.WhitePoint, Tag.PrimaryChromaticities, Tag.Rating, Tag.RatingPercent}
_DESCRIPTIVE |= {*range(Tag.XPTitle, Tag.XPSubject + 1), 33434, 33437, *range(34850, 37400)}
_DESCRIPTIVE |= {Tag.PageNumber, Tag.UserComment, *range(41483, 42100)}
_MAP_TAGS = {33550, 33922, 34264, 34735, 34736, 34737}  # GeoTIFF, which ties pixels to places
_OF_THE_SAMPLES = {333, 42112, 42113}  # ink names, and GDAL's statistics and missing value
# Descriptions in which a program notes how the pages are laid out.
_LAYOUT = re.compile(rb'\{"shape":|ImageJ=|.{0,600}<OME[ >]', re.DOTALL)


def parsed(block: bytes) -> tuple[Directory, bool]:
    """An EXIF block's tags, and whether they are whole."""
    try:
        return directories.read(io.BytesIO(block.removeprefix(PREFIX)), skipped=BULK)
    except (ValueError, OverflowError, struct.error):
        return {}, False


def number(tags: Directory, tag: int, default: float = 0) -> float:
    value = tags.get(tag)
    return value.number if isinstance(value, Value) else default


def data(tags: Directory, tag: int) -> bytes:
    value = tags.get(tag)
    return value.data if isinstance(value, Value) else b""


def orientation(tags: Directory) -> int:
    value = number(tags, Tag.Orientation)
    return int(value) if value in range(1, 9) else 1


def descriptive(tags: Directory) -> Directory:
    def holds(tag: int, value: Value | Directory) -> bool:
        if tag in _MAP_TAGS:
            return orientation(tags) == 1
        if tag in (XMP, IPTC, PHOTOSHOP, *_OF_THE_SAMPLES):
            return False
        if tag == Tag.ImageDescription and _LAYOUT.match(data(tags, tag)):
            return False
        return tag in _DESCRIPTIVE or (isinstance(value, Value) and value.kind in (ASCII, UTF8))

    return {tag: value for tag, value in tags.items() if value and holds(tag, value)}


def resized(tags: Directory, height: int, width: int) -> Directory:
    own = tags.get(EXIF)
    if not isinstance(own, Mapping):
        return tags
    sizes: dict[int, int] = {Tag.ExifImageWidth: width, Tag.ExifImageHeight: height}
    stated = {tag: Value(LONG, n.to_bytes(4, "little")) for tag, n in sizes.items() if tag in own}
    return {**tags, EXIF: {**own, **stated}}


def block(tags: Directory) -> bytes:
    return b"II*\0\x08\0\0\0" + directories.packed(tags, 8)


def for_jpeg(tags: Directory, dpi: tuple[float, float] | None) -> Directory:
    """With the tags that the standard requires there."""
    required = {int(Tag.YCbCrPositioning): Value(SHORT, struct.pack("<H", 1))}
    if dpi and max(dpi) < 2**16:
        required[Tag.ResolutionUnit] = Value(SHORT, struct.pack("<H", 2))
        for tag, each in zip((Tag.XResolution, Tag.YResolution), dpi, strict=True):
            required[tag] = Value(FRACTION, struct.pack("<II", round(each * 10_000), 10_000))
    return tags and {**tags, **required}
