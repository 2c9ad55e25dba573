"""JPEG 2000 in and out. The boxes are handled here, because the codec knows only of pixels."""

import math
import struct
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import imagecodecs
import numpy as np

from unbleed.errors import InputError
from unbleed.scans.limits import check_size, cut_short
from unbleed.scans.metadata import exif
from unbleed.scans.metadata.carried import Metadata, Outgoing, decoded, orientation
from unbleed.scans.metadata.directories import Directory
from unbleed.scans.raster import Dpi, Raster, stated_dpi, widen

_CODESTREAM, _END_OF_CODESTREAM = b"\xff\x4f\xff\x51", b"\xff\xd9"
_ICC_METHODS = (2, 3)
_SRGB, _GREY, _SYCC = 16, 17, 18
_OTHER_SPACES = {11: "CMY", 12: "CMYK", 13: "YCCK", 14: "Lab", 19: "Jab", 21: "ROMM RGB"}
_XMP = bytes.fromhex("be7acfcb97a942e89c71999491e3afac")
_IPTC = bytes.fromhex("33c7a4d2b81d4723a0baf1a3e097ad38")
_PHOTOSHOP = bytes.fromhex("2c4c0100850440b9a03e562148d6dfeb")
_EXIF, _ADOBES_EXIF = b"JpgTiffExif->JP2", bytes.fromhex("0537cdab9d0c4431a72afa561f2a113e")
# Reader requirements (ISO 15444-2, M.11.1): feature 5, a Part 1 codestream, and 44, any profile.
_NEEDS_ANY_PROFILE = struct.pack(">3BH" + "HB" * 2 + "H", 1, 0xC0, 0xC0, 2, 5, 0x80, 44, 0x40, 0)
_METRES_PER_INCH = 0.0254
_LEAST_DECIBELS, _DECIBELS_A_POINT = 20, 0.25  # of PSNR, at a quality of 0 and for each point


class Unsupported(InputError):
    def __init__(self, what: str) -> None:
        super().__init__(f"JPEG 2000 {what} is not supported; convert it to an RGB TIFF")


class Header(NamedTuple):
    """`boxes` are the first of each kind, with a uuid box under its identifier."""

    boxes: dict[bytes, memoryview]
    size: tuple[int, int]
    components: int
    bits: int
    signed: bool
    profile: bytes | None
    space: int  # that the decoder is to take the samples for


def read(path: Path) -> Raster:
    return decode(path.read_bytes())


def decode(data: bytes) -> Raster:
    header = header_of(data)
    boxes, channels = header.boxes, [b"pclr", b"cmap", b"cdef"]
    # The decoder would apply the profile that we mean to carry along, so it is not shown one.
    shown = [_box(kind, boxes[kind]) for kind in channels if kind in boxes]
    whole = _start(header, None, *shown) + _box(b"jp2c", boxes[b"jp2c"])
    samples = imagecodecs.jpeg2k_decode(whole if b"ihdr" in boxes else data, planar=False)
    if header.signed:
        samples = (samples.astype(np.int32) + 2 ** (header.bits - 1)).astype(f"u{samples.itemsize}")
    if b"pclr" not in boxes:
        samples = widen(samples, 2**header.bits - 1)
    dpi = dpi_in(boxes.get(b"resc")) or dpi_in(boxes.get(b"resd"))
    tags, metadata = metadata_in(boxes)
    details = {"orientation": orientation(tags, metadata), "metadata": metadata}
    raster = Raster.of(samples, None, dpi=dpi, icc_profile=header.profile, **details)
    kinds = bytes(boxes.get(b"cdef", b""))[5::6]
    return replace(raster, alpha="premultiplied") if raster.alpha and 2 in kinds else raster


def header_of(data: bytes) -> Header:
    whole = memoryview(data)
    boxes = {b"jp2c": whole} if data.startswith(_CODESTREAM) else dict(reversed([*_boxes(whole)]))
    stream = boxes.get(b"jp2c", whole[:0])
    if len(stream) < 43:
        raise cut_short()
    right, bottom, left, top = struct.unpack_from(">4I", stream, 8)
    components, depth = struct.unpack_from(">HB", stream, 40)
    check_size(right - left, bottom - top, components)
    if _END_OF_CODESTREAM not in bytes(stream).rstrip(b"\0")[-16:]:  # or it would decode to a blur
        raise cut_short()
    if (bits := (depth & 127) + 1) > 16:
        raise Unsupported("of more than 16 bits")
    colour = bytes(boxes.get(b"colr", b"")) or b"\0"
    profile = colour[3:] if colour[0] in _ICC_METHODS else None
    space = int.from_bytes(colour[3:7]) if colour[0] == 1 else _GREY if components < 3 else _SRGB
    if profile and profile[16:20] not in (b"RGB ", b"GRAY"):
        raise Unsupported(f"in {profile[16:20].decode('latin-1').strip()}")
    if space not in (_SRGB, _GREY, _SYCC):
        raise Unsupported("in " + _OTHER_SPACES.get(space, f"the colour space {space}"))
    if profile:
        space = _GREY if profile[16:20] == b"GRAY" else _SRGB
    return Header(
        boxes, (bottom - top, right - left), components, bits, depth > 127, profile, space
    )


def _boxes(
    data: memoryview, containers: tuple[bytes, ...] = (b"jp2h", b"res ")
) -> Iterator[tuple[bytes, memoryview]]:
    while len(data) >= 8:
        length, kind = struct.unpack_from(">I4s", data)
        start = 16 if length == 1 else 8
        length = int.from_bytes(data[8:16]) if length == 1 else length or len(data)
        if length < start:
            return
        body, data = data[start:length], data[length:]
        if kind in containers:
            yield from _boxes(body, containers[containers.index(kind) + 1 :])
        else:
            yield (bytes(body[:16]), body[16:]) if kind == b"uuid" else (kind, body)


def dpi_in(box: memoryview | None) -> Dpi | None:
    if box is None or len(box) != 10:
        return None
    y, y_divisor, x, x_divisor, y_power, x_power = struct.unpack(">4H2b", box)
    if not (x_divisor and y_divisor):
        return None
    return stated_dpi(
        x / x_divisor * 10.0**x_power, y / y_divisor * 10.0**y_power, _METRES_PER_INCH
    )


def metadata_in(boxes: dict[bytes, memoryview]) -> tuple[Directory, Metadata]:
    def content(*kinds: bytes) -> bytes:
        return next((bytes(boxes[kind]) for kind in kinds if kind in boxes), b"")

    block, xml = content(_EXIF, _ADOBES_EXIF), content(b"xml ")
    is_xmp = b"rdf:RDF" in xml
    tags = exif.parsed(block) if block else ({}, True)
    return tags[0], Metadata.of(
        tags,
        [content(_XMP), xml * is_xmp],
        content(_IPTC, _PHOTOSHOP),
        [] if is_xmp else [("XML", decoded(xml))],
    )


def _box(kind: bytes, *parts: bytes | memoryview) -> bytes:
    return b"".join((struct.pack(">I4s", sum(map(len, parts)) + 8, kind), *parts))


def _start(header: Header, profile: bytes | None, *more: bytes) -> bytes:
    depth = header.bits - 1 + 128 * header.signed
    kind = [_box(b"ftyp", b"jp2 \0\0\0\0jp2 ")]
    colours = [_box(b"colr", b"\1\0\0", header.space.to_bytes(4))]
    if profile and _is_restricted(profile):
        colours = [_box(b"colr", b"\2\0\0", profile)]
    elif profile:  # it needs JPX; a reader of plain JP2 passes over it, to the second box
        kind = [_box(b"ftyp", b"jpx \0\0\0\0jpx jp2 "), _box(b"rreq", _NEEDS_ANY_PROFILE)]
        colours.insert(0, _box(b"colr", b"\3\1\1", profile))
    image = _box(b"ihdr", struct.pack(">IIH4B", *header.size, header.components, depth, 7, 0, 0))
    return b"".join((_box(b"jP  ", b"\r\n\x87\n"), *kind, _box(b"jp2h", image, *colours, *more)))


def _is_restricted(profile: bytes) -> bool:
    """JP2 takes only an input's or a display's curves and matrix (ISO 15444-1, I.5.3.3)."""
    table = profile[132 : 132 + 12 * int.from_bytes(profile[128:132])]
    tags = {table[at : at + 4] for at in range(0, len(table), 12)}
    has_curves = bool(tags & {b"kTRC", b"rTRC"}) and not tags & {b"A2B0", b"A2B1", b"A2B2"}
    return profile[12:16] in (b"scnr", b"mntr") and profile[20:24] == b"XYZ " and has_curves


def _resolution(dpi: Dpi) -> bytes:
    """As dpi / 254 times 10,000 dots a metre, which is exact for a whole number."""
    shifts = [math.floor(math.log10(65535 / each)) for each in dpi]
    x, y = (round(each * 10.0**shift) for each, shift in zip(dpi, shifts, strict=True))
    body = struct.pack(">4H2b", y, 254, x, 254, 4 - shifts[1], 4 - shifts[0])
    return _box(b"res ", _box(b"resc", body), _box(b"resd", body))


def encode(raster: Raster, metadata: Outgoing, quality: int | None) -> bytes:
    """Without a `quality`, losslessly."""
    decibels = round(_LEAST_DECIBELS + _DECIBELS_A_POINT * quality) if quality else None
    samples, colours = np.ascontiguousarray(raster.samples), raster.colours
    stream = imagecodecs.jpeg2k_encode(samples, decibels, codecformat="j2k", planar=False)
    more = [_resolution(raster.dpi)] if raster.dpi else []
    if raster.alpha:
        roles = [*((n, 0, n + 1) for n in range(colours)), (colours, 1, 0)]
        more.append(_box(b"cdef", np.append(len(roles), roles).astype(">u2").tobytes()))
    carried = {
        _EXIF: metadata.tags and exif.block(metadata.tags),
        _XMP: metadata.xmp and bytes(metadata.xmp),
        _IPTC: metadata.iptc,
    }
    boxes = [_box(b"uuid", name, data) for name, data in carried.items() if data]
    start = _start(header_of(bytes(stream)), raster.icc_profile, *more)
    return b"".join((start, *boxes, _box(b"jp2c", bytes(stream))))
