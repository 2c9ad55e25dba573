"""PBM, PGM and PPM. Pillow would reduce 48-bit colour to 24, and OpenCV ignores the white level."""

from pathlib import Path

from netpbmfile import NetpbmFile

from unbleed.errors import InputError
from unbleed.scans.limits import check_size
from unbleed.scans.raster import Raster, widen


def read(path: Path) -> Raster:
    with NetpbmFile(path) as file:
        check_size(file.width, file.height)
        if not 0 < file.maxval < 2**16:
            raise InputError(f"its white level of {file.maxval} is not valid")
        # The first picture, as padding would count as more.
        samples = file.asarray().reshape(-1, file.height, file.width, file.depth)[0]
    if samples.dtype == bool:  # here 1 is black
        return Raster.of((~samples).view("u1"), 1)
    return Raster.of(widen(samples.astype(f"u{samples.itemsize}", copy=False), file.maxval))
