"""New images for a saved PDF: a page's file as an image's data, added to the end of the PDF."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import pikepdf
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


def append_streams(
    file: BinaryIO, trailer: pikepdf.Object, streams: Iterator[tuple[pikepdf.Object, bytes]]
) -> None:
    """Give each stream object, with its dictionary as it now is, new data."""
    file.seek(-40, 2)
    previous_table = int(file.read().rpartition(b"startxref")[2].split()[0])
    offsets = {}
    for stream, data in streams:
        number, entries = stream.objgen[0], _unparsed(stream.stream_dict, Length=len(data))
        offsets[number] = file.tell()
        file.writelines(
            [b"%d 0 obj\n%b\nstream\n" % (number, entries), data, b"\nendstream\nendobj\n"]
        )
    table = file.tell()
    file.write(b"xref\n0 1\n0000000000 65535 f \n")
    file.writelines(b"%d 1\n%010d 00000 n \n" % entry for entry in sorted(offsets.items()))
    ending = _unparsed(trailer, Prev=previous_table)
    file.write(b"trailer\n%b\nstartxref\n%d\n%%%%EOF\n" % (ending, table))


def _unparsed(dictionary: pikepdf.Object, **changes: Any) -> bytes:
    entries = dict(dictionary.items()) | {f"/{key}": value for key, value in changes.items()}
    return Dictionary(entries).unparse()
