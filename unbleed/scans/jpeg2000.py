"""JPEG 2000. The boxes are read here because the decoders report no profile or resolution."""

import struct
from collections.abc import Iterator
from pathlib import Path

import imagecodecs
import numpy as np

from unbleed.errors import InputError
from unbleed.scans.limits import check_size, cut_short
from unbleed.scans.raster import Dpi, Raster, stated_dpi, widen

_CODESTREAM = b"\xff\x4f\xff\x51"
_END_OF_CODESTREAM = b"\xff\xd9"
_ICC_METHODS = (2, 3)
_CMYK = (12).to_bytes(4)


def read(path: Path) -> Raster:
    return decode(path.read_bytes())


def decode(data: bytes) -> Raster:
    whole = memoryview(data)
    boxes = {b"jp2c": whole} if data.startswith(_CODESTREAM) else dict(reversed([*_boxes(whole)]))
    stream = boxes.get(b"jp2c", whole[:0])
    if len(stream) < 43:
        raise cut_short()
    right, bottom, left, top = struct.unpack_from(">4I", stream, 8)
    components, depth = struct.unpack_from(">HB", stream, 40)
    check_size(right - left, bottom - top, components)
    if _END_OF_CODESTREAM not in bytes(stream[-16:]):  # the decoder would fill in a blur
        raise cut_short()
    bits, signed = (depth & 127) + 1, depth > 127
    colour = bytes(boxes.get(b"colr", b"\0"))
    if bits > 16 or colour[3:] == _CMYK:
        raise InputError("JPEG 2000 in CMYK or with more than 16 bits is not supported")
    profile = colour[3:] if colour[0] in _ICC_METHODS and b"pclr" not in boxes else None
    # Given the whole file, the decoder would apply the profile that we mean to carry along.
    samples = imagecodecs.jpeg2k_decode(stream if profile else whole, planar=False)
    if signed:
        samples = (samples.astype(np.int32) + 2 ** (bits - 1)).astype(f"u{samples.itemsize}")
    if b"pclr" not in boxes:
        samples = widen(samples, 2**bits - 1)
    return Raster.of(
        samples, dpi=_dpi(boxes.get(b"resc") or boxes.get(b"resd")), icc_profile=profile
    )


def _boxes(data: memoryview) -> Iterator[tuple[bytes, memoryview]]:
    while len(data) >= 8:
        length, kind = struct.unpack_from(">I4s", data)
        start = 16 if length == 1 else 8
        length = int.from_bytes(data[8:16]) if length == 1 else length or len(data)
        if length < start:
            return
        if kind in (b"jp2h", b"res "):
            yield from _boxes(data[start:length])
        else:
            yield kind, data[start:length]
        data = data[length:]


def _dpi(box: memoryview | None) -> Dpi | None:
    if box is None:
        return None
    y, y_divisor, x, x_divisor, y_power, x_power = struct.unpack(">4H2b", box)
    if not (x_divisor and y_divisor):
        return None
    return stated_dpi(x / x_divisor * 10.0**x_power, y / y_divisor * 10.0**y_power, 0.0254)
