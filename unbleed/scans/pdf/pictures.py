"""A page's file as the data of a PDF image. Where it can be, that is the file's own."""

from pathlib import Path
from typing import Any, NamedTuple

from pikepdf import Dictionary, Name

from unbleed.scans import jpeg, png
from unbleed.scans.raster import quantise
from unbleed.scans.reading import file_format, read_quietly


class Coded(NamedTuple):
    """`shape` is (y, x, channel)."""

    shape: tuple[int, ...]
    bits: int
    coding: dict[str, Any]
    data: bytes
    profile: bytes | None


def coded(picture: Path) -> Coded:
    """A JPEG or JPEG 2000 is never compressed a second time."""
    kind = file_format(picture)
    if kind == "PNG" and (stored := png.stored_rows(picture)):
        return _deflated(*stored)
    scan = read_quietly(picture)
    shape, bits, profile = scan.pixels.shape, scan.bit_depth, scan.icc_profile
    if kind == "JPEG" and (data := jpeg.bare(picture.read_bytes())):
        return Coded(shape, 8, {"/Filter": Name.DCTDecode}, data, profile)
    if kind == "JPEG 2000" and scan.alpha is None:
        return Coded(shape, bits, {"/Filter": Name.JPXDecode}, picture.read_bytes(), profile)
    bits = bits if bits in (1, 2, 4) and shape[2] == 1 else 8 if bits <= 8 else 16
    return _deflated(shape, bits, png.compress_rows(quantise(scan.pixels, bits), bits), profile)


def _deflated(shape: tuple[int, ...], bits: int, rows: bytes, profile: bytes | None) -> Coded:
    parameters = Dictionary(Predictor=15, Colors=shape[2], BitsPerComponent=bits, Columns=shape[1])
    return Coded(
        shape, bits, {"/Filter": Name.FlateDecode, "/DecodeParms": parameters}, rows, profile
    )
