"""Which of a TIFF's images are its pages: not masks, thumbnails or the levels of a pyramid."""

import struct
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import tifffile
from tifffile import PHOTOMETRIC, TiffPage

from unbleed.errors import InputError
from unbleed.scans.likeness import same_picture, same_proportions
from unbleed.scans.limits import cut_short
from unbleed.scans.raster import Pixels

_DNG_VERSION = 50706
_RAW = (PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW)
_REDUCED = 0.6  # of a side, at most


class Place(NamedTuple):
    """The offsets of a page's directory, and of the one with its metadata."""

    picture: int
    described: int


def page_at(file: tifffile.TiffFile, offset: int) -> TiffPage:
    file.filehandle.seek(offset)
    return TiffPage(file, index=0)


def find_pages(file: tifffile.TiffFile, pixels_of: Callable[[TiffPage], Pixels]) -> list[Place]:
    images = [page.aspage() for page in file.pages]
    if not images:
        raise cut_short()
    _require_whole_chain(file, images[-1])
    file.filehandle.seek(8)
    if file.filehandle.read(3) == b"CR\2":
        raise _camera_raw()
    pages = [(_full_picture(file, image), image) for image in images]
    pages = [each for each in pages if not (each[0].is_reduced or each[0].is_mask)] or pages
    kept = pages[:1]
    for before, page in pairwise(pages):
        small, large = sorted((before[0], page[0]), key=lambda each: each.imagewidth)
        if _is_reduction(small, large, pixels_of):
            kept[-1] = max(kept[-1], page, key=lambda each: each[0].imagewidth)
        else:
            kept.append(page)
    return [Place(picture.offset, described.offset) for picture, described in kept]


def _require_whole_chain(file: tifffile.TiffFile, last: TiffPage) -> None:
    """tifffile only logs a chain of pages that runs off the end, which would lose the rest."""
    file.filehandle.seek(last.offset)
    layout = file.tiff
    (tags,) = struct.unpack(layout.tagnoformat, file.filehandle.read(layout.tagnosize))
    file.filehandle.seek(tags * layout.tagsize, 1)
    if file.filehandle.read(layout.offsetsize) != bytes(layout.offsetsize):
        raise cut_short()


def _full_picture(file: tifffile.TiffFile, image: TiffPage) -> TiffPage:
    """A thumbnail may stand in the chain of pages, with its picture in a directory below it."""
    below = []
    for offset in image.subifds or ():
        try:
            below.append(page_at(file, offset))
        except (ValueError, struct.error):
            if image.is_reduced:
                raise
    if any(each.photometric in _RAW or _DNG_VERSION in each.tags for each in (image, *below)):
        raise _camera_raw()
    pictures = [each for each in below if not each.is_mask]
    return max((image, *pictures), key=lambda each: each.imagewidth * each.imagelength)


def _camera_raw() -> InputError:
    return InputError("camera raw files are not supported; develop it to an RGB TIFF")


def _is_reduction(
    small: TiffPage, large: TiffPage, pixels_of: Callable[[TiffPage], Pixels]
) -> bool:
    """Not all writers flag these. Size alone can't tell: a page may be scanned at half the dpi."""
    shapes = [(each.imagelength, each.imagewidth) for each in (small, large)]
    if small.imagewidth > _REDUCED * large.imagewidth or not same_proportions(*shapes):
        return False
    try:
        return same_picture(pixels_of(small), pixels_of(large))
    except (ValueError, RuntimeError):  # reading that page will say what is wrong with it
        return False
