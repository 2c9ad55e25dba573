"""TIFF in."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import tifffile
from numpy.typing import NDArray
from PIL.ExifTags import Base as Tag
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, RESUNIT, TiffPage

from unbleed.errors import InputError
from unbleed.scans.limits import check_page, check_size, cut_short
from unbleed.scans.metadata import directories, exif
from unbleed.scans.metadata.carried import Metadata, orientation
from unbleed.scans.raster import Dpi, Raster, from_palette, stated_dpi, turn_upright
from unbleed.scans.remembered import remembered
from unbleed.scans.tiff_pages import Place, find_pages, page_at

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
    offset = directories.Layout.of(bytes(view[:4])).offset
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
