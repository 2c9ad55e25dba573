"""PBM, PGM and PPM. Pillow would reduce 48-bit colour to 24, and OpenCV ignores the white level."""

import re
from itertools import islice
from pathlib import Path

import numpy as np

from unbleed.errors import InputError
from unbleed.scans.limits import check_size, cut_short
from unbleed.scans.raster import Raster, widen

_NUMBER = rb"(?:\s|#[^\r\n]*+)++(\d{1,18}+)"


def read(path: Path) -> Raster:
    with path.open("rb") as file:
        start = file.read(2**16)
        kind = int(start[1:2])
        bitmap, channels = kind in (1, 4), 3 if kind in (3, 6) else 1
        header = re.match(rb"P\d" + _NUMBER * (2 if bitmap else 3) + rb"\s", start)
        if not header:
            raise InputError("its header is damaged or truncated")
        width, height, white = [*map(int, header.groups()), 1][:3]
        check_size(width, height)
        if not 0 < white < 2**16:
            raise InputError(f"its white level of {white} is not valid")
        file.seek(header.end())
        body = file.read()

    dtype = np.dtype(">u2" if white > 255 else "u1")
    row = (width + 7) // 8 if kind == 4 else width * channels
    if kind > 3:
        values = np.frombuffer(body, dtype, len(body) // dtype.itemsize)
    else:
        values = _written_out(body, bitmap, height * row).clip(0, white).astype(dtype)
    if len(values) < height * row:
        raise cut_short()
    rows = values[: height * row].reshape(height, row).astype(dtype.newbyteorder("="), copy=False)
    if bitmap:  # here 1 is black
        return Raster.of(1 - (np.unpackbits(rows, axis=1, count=width) if kind == 4 else rows), 1)
    return Raster.of(widen(rows.reshape(height, width, channels), white))


def _written_out(body: bytes, bitmap: bool, count: int) -> np.ndarray:
    """The first `count` numbers. A bitmap's need no spaces between them."""
    text = re.sub(rb"#[^\r\n]*", b"", body)
    words = (found[0] for found in islice(re.finditer(rb"\S" if bitmap else rb"\S+", text), count))
    try:
        return np.fromiter(map(int, words), np.int32)
    except (ValueError, OverflowError):
        raise InputError("it is damaged: some of its samples are not numbers") from None
