"""TIFF in and out."""

import struct
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import imagecodecs
import numpy as np
import tifffile
from numpy.typing import NDArray
from PIL.ExifTags import Base as Tag
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, RESUNIT, TiffPage

from unbleed.errors import InputError
from unbleed.scans.likeness import same_picture, same_proportions
from unbleed.scans.limits import check_page, check_size, cut_short
from unbleed.scans.metadata import directories, exif
from unbleed.scans.metadata.carried import Metadata, Outgoing, orientation
from unbleed.scans.metadata.directories import BYTE, LONG, Value
from unbleed.scans.raster import Dpi, Pixels, Raster, from_palette, stated_dpi, turn_upright
from unbleed.scans.remembered import remembered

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


ALPHA = {EXTRASAMPLE.UNASSALPHA: "straight", EXTRASAMPLE.ASSOCALPHA: "premultiplied"}
_UNITS_PER_INCH = {RESUNIT.INCH: 1.0, RESUNIT.CENTIMETER: 2.54}
_COLOURS = {PHOTOMETRIC.RGB: 3, PHOTOMETRIC.YCBCR: 3, PHOTOMETRIC.SEPARATED: 4}
_GREYS = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE)
_FAX = (COMPRESSION.CCITTRLE, COMPRESSION.CCITTFAX3, COMPRESSION.CCITTFAX4)
_UNSTATED_COLOURS = (33003, 33004)
_OF_THE_DOCUMENT = {Tag.DocumentName, Tag.Artist, Tag.Copyright}


@remembered
def _places(path: Path) -> list[Place]:
    with tifffile.TiffFile(path) as file:
        return find_pages(file, lambda page: _decoded(page, path).to_pixels())


def count(path: Path) -> int:
    return len(_places(path))


def read(path: Path, page: int) -> Raster:
    places = _places(path)
    check_page(page, len(places))
    with tifffile.TiffFile(path) as file:
        raster = _decoded(page_at(file, places[page].picture), path)
    with path.open("rb") as plain:
        metadata = Metadata.of(tags := directories.read(plain, places[page].described, exif.BULK))
        if raster.orientation == 1:
            raster = replace(raster, orientation=orientation(tags[0], metadata))
        if page:  # what describes the whole document is often on its first page alone
            first = Metadata.of(directories.read(plain, places[0].described, exif.BULK))
            shared = {tag: value for tag, value in first.tags.items() if tag in _OF_THE_DOCUMENT}
            metadata = replace(metadata, tags={**shared, **metadata.tags})
            metadata = metadata.before(replace(first, tags={}, damaged=()))
    return replace(raster, pages=len(places), metadata=metadata)


def _decoded(page: TiffPage, path: Path) -> Raster:
    check_size(page.imagewidth, page.imagelength, page.samplesperpixel)
    if page.is_tiled:
        check_size(page.tilewidth, page.tilelength)
    if page.imagedepth > 1 or page.dtype is None or page.dtype.kind not in "buif":
        raise InputError("its samples are not those of a flat picture")
    segments = zip(page.dataoffsets, page.databytecounts, strict=True)
    if max(start + length for start, length in segments) > page.parent.filehandle.size:
        raise cut_short()
    return _raster(page, _samples(page, path), **_details(page))


def _samples(page: TiffPage, path: Path) -> NDArray[Any]:
    if page.compression in _FAX:
        # tifffile's decoder gives up at the first odd line, and leaves the rest of the page blank.
        return np.atleast_3d(_by_libtiff(page, path)).astype(np.uint8)
    if page.compression in _UNSTATED_COLOURS and page.samplesperpixel > 2:
        raise InputError("its JPEG 2000 tiles may be RGB or YCbCr; save it with LZW instead")
    is_ycbcr = page.photometric == PHOTOMETRIC.YCBCR
    if page.compression == COMPRESSION.OJPEG or (is_ycbcr and page.compression != COMPRESSION.JPEG):
        # Only libtiff decodes these. It applies the flips of the orientation, but no quarter turn.
        rgba = _by_libtiff(page, path, asrgb=True)
        flips = (_orientation(page) - 1) % 4 + 1
        return turn_upright(rgba, flips)[..., : min(page.samplesperpixel, 3)]
    if page.compression == COMPRESSION.JPEG and page.planarconfig == 2 and page.jpegtables:
        # tifffile takes such planes for colour pictures.
        planes = _by_libtiff(page, path)
        is_interleaved = planes.shape[:2] == (page.imagelength, page.imagewidth)  # by its version
        return np.atleast_3d(planes) if is_interleaved else np.moveaxis(planes, 0, -1)
    planes = page.asarray(squeeze=False)[:, 0]  # (plane, y, x, sample)
    samples = planes[0] if len(planes) == 1 else np.moveaxis(planes[..., 0], 0, -1)
    return samples.view(np.uint8) if samples.dtype == bool else samples


def _by_libtiff(page: TiffPage, path: Path, asrgb: bool = False) -> NDArray[Any]:
    """In a private view of the file that begins with this page, as libtiff would walk to it."""
    view = np.memmap(path, mode="c").data
    offset = directories.TiffLayout.of(bytes(view[:4])).offset
    offset.pack_into(view, offset.size, page.offset)
    return imagecodecs.tiff_decode(view, 0, asrgb=asrgb)


def _raster(page: TiffPage, samples: NDArray[Any], **details: Any) -> Raster:
    if page.photometric == PHOTOMETRIC.PALETTE and page.colormap is not None:
        palette: NDArray[Any] = page.colormap.T[: 2**page.bitspersample]
        if palette.max() > 255:  # some writers wrongly store 8-bit values
            palette = palette >> 8
        return from_palette(samples[..., 0], palette.astype(np.uint8), **details)
    if page.photometric in _GREYS:
        bands = not (page.extrasamples and page.extrasamples[0] in ALPHA)
        colours = samples.shape[2] if bands else 1
    elif page.photometric in _COLOURS:
        colours = _COLOURS[PHOTOMETRIC(page.photometric)]
    else:
        name = getattr(page.photometric, "name", page.photometric)
        raise InputError(f"the colour space {name} is not supported; convert it to RGB")
    if _is_cmyk(page) and page.tags.valueof("InkSet", 1) != 1:
        raise InputError("inks other than CMYK are not supported; convert it to RGB")
    if samples.shape[2] < colours or not isinstance(page.bitspersample, int):
        raise InputError("its samples don't fit its colour space")
    if samples.shape[2] > colours and page.extrasamples:
        details["alpha"] = ALPHA.get(EXTRASAMPLE(page.extrasamples[0]))
    raster = Raster(samples, page.bitspersample, colours, cmyk=_is_cmyk(page), **details)
    # A file that leaves the tag out reads as white-is-zero, which is right only for faxes.
    stated = "PhotometricInterpretation" in page.tags or page.bitspersample == 1
    if page.photometric == PHOTOMETRIC.MINISWHITE and stated:
        samples[..., :colours] = raster.white - samples[..., :colours]
        return replace(raster)
    return raster


def _is_cmyk(page: TiffPage) -> bool:
    return bool(page.photometric == PHOTOMETRIC.SEPARATED)


def _orientation(page: TiffPage) -> int:
    value = page.tags.valueof("Orientation")
    return int(value) if value in range(1, 9) else 1


def _dpi(page: TiffPage) -> Dpi | None:
    unit = _UNITS_PER_INCH.get(page.tags.valueof("ResolutionUnit", RESUNIT.INCH))
    x = page.tags.valueof("XResolution")
    y = page.tags.valueof("YResolution", x)
    try:
        return stated_dpi(x[0] / x[1], y[0] / y[1], unit) if unit else None
    except (TypeError, ZeroDivisionError):
        return None


def _details(page: TiffPage) -> dict[str, Any]:
    return {
        "orientation": _orientation(page),
        "dpi": _dpi(page),
        "icc_profile": page.iccprofile,
        "tags": {"uncompressed": page.compression == COMPRESSION.NONE},
    }


_SOFTWARE = 305


def write(path: Path, raster: Raster, metadata: Outgoing) -> None:
    samples = raster.samples.astype(bool) if raster.bits == 1 else raster.samples
    packed = samples.dtype.kind == "u" and raster.bits != 8 * samples.itemsize
    compress = not (packed or raster.tags.get("uncompressed"))  # tifffile can't do both
    photometric = "separated" if raster.cmyk else "rgb" if raster.colours == 3 else "minisblack"
    in_photometric = 4 if raster.cmyk else 3 if raster.colours == 3 else 1
    extras = [EXTRASAMPLE.UNSPECIFIED] * (samples.shape[2] - in_photometric)
    if raster.alpha:
        extras[0] = next(code for code, kind in ALPHA.items() if kind == raster.alpha)
    tifffile.imwrite(
        path,
        samples[..., 0] if samples.shape[2] == 1 else samples,
        byteorder="<",
        bigtiff=samples.nbytes > 2**32 - 2**28,
        photometric=photometric,
        planarconfig="contig" if samples.shape[2] > 1 else None,
        extrasamples=extras or None,
        bitspersample=raster.bits if packed else None,
        compression="adobe_deflate" if compress else None,
        compressionargs={"level": 1} if compress else None,
        predictor=compress and samples.dtype.kind == "u" and samples.itemsize <= 2,
        resolution=raster.dpi,
        resolutionunit="inch" if raster.dpi else None,
        iccprofile=raster.icc_profile,
        software=False if _SOFTWARE in metadata.tags else "unbleed",
        metadata=None,
    )
    tags = dict(metadata.tags)
    if metadata.xmp:
        tags[exif.XMP] = Value(BYTE, bytes(metadata.xmp))
    if metadata.iptc:
        tags[exif.IPTC] = Value(LONG, metadata.iptc + bytes(-len(metadata.iptc) % 4))
    if tags:
        with path.open("r+b") as file:
            directories.add_to_file(file, tags)
