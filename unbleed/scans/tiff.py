"""TIFF in and out."""

import struct
from dataclasses import replace
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import tifffile
from numpy.typing import NDArray
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, RESUNIT, TiffPage

from unbleed.errors import InputError
from unbleed.scans.limits import check_page, check_size, cut_short
from unbleed.scans.raster import Dpi, Raster, from_palette, stated_dpi, turn_upright

_ALPHA = {EXTRASAMPLE.UNASSALPHA: "straight", EXTRASAMPLE.ASSOCALPHA: "premultiplied"}
_UNITS_PER_INCH = {RESUNIT.INCH: 1.0, RESUNIT.CENTIMETER: 2.54}
_COLOURS = {PHOTOMETRIC.RGB: 3, PHOTOMETRIC.YCBCR: 3, PHOTOMETRIC.SEPARATED: 4}
_GREYS = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE)
_FAX = (COMPRESSION.CCITTRLE, COMPRESSION.CCITTFAX3, COMPRESSION.CCITTFAX4)
_CREDITS = ("DocumentName", "PageName", "Make", "Model", "Artist", "Copyright")


def count(path: Path) -> int:
    with tifffile.TiffFile(path) as file:
        return len(_pages(file))


def read(path: Path, page: int) -> Raster:
    with tifffile.TiffFile(path) as file:
        pages = _pages(file)
        check_page(page, len(pages))
        chosen = pages[page]
        check_size(chosen.imagewidth, chosen.imagelength, chosen.samplesperpixel)
        if chosen.is_tiled:
            check_size(chosen.tilewidth, chosen.tilelength)
        if chosen.imagedepth > 1 or chosen.dtype is None or chosen.dtype.kind not in "buif":
            raise InputError("its samples are not those of a flat picture")
        segments = zip(chosen.dataoffsets, chosen.databytecounts, strict=True)
        if max(start + length for start, length in segments) > file.filehandle.size:
            raise cut_short()
        return _raster(chosen, _samples(chosen, path), pages=len(pages), **_details(chosen))


def _pages(file: tifffile.TiffFile) -> list[TiffPage]:
    pages = [page.aspage() for page in file.pages]
    if not pages:
        raise cut_short()
    # tifffile only logs a chain of pages that runs off the end, which would lose pages silently.
    file.filehandle.seek(pages[-1].offset)
    layout = file.tiff
    (tags,) = struct.unpack(layout.tagnoformat, file.filehandle.read(layout.tagnosize))
    file.filehandle.seek(tags * layout.tagsize, 1)
    if file.filehandle.read(layout.offsetsize) != bytes(layout.offsetsize):
        raise cut_short()
    return [page for page in pages if not (page.is_reduced or page.is_mask)] or pages


def _samples(page: TiffPage, path: Path) -> NDArray[Any]:
    if page.compression in _FAX:
        # tifffile's decoder gives up at the first odd line, and leaves the rest of the page blank.
        return np.atleast_3d(_by_libtiff(page, path)).astype(np.uint8)
    is_ycbcr = page.photometric == PHOTOMETRIC.YCBCR
    if page.compression == COMPRESSION.OJPEG or (is_ycbcr and page.compression != COMPRESSION.JPEG):
        # Only libtiff decodes these. It applies the flips of the orientation, but no quarter turn.
        rgba = _by_libtiff(page, path, asrgb=True)
        flips = (_orientation(page) - 1) % 4 + 1
        return turn_upright(rgba, flips)[..., : min(page.samplesperpixel, 3)]
    planes = page.asarray(squeeze=False)[:, 0]  # (plane, y, x, sample)
    samples = planes[0] if len(planes) == 1 else np.moveaxis(planes[..., 0], 0, -1)
    return samples.view(np.uint8) if samples.dtype == bool else samples


def _by_libtiff(page: TiffPage, path: Path, asrgb: bool = False) -> NDArray[Any]:
    return imagecodecs.tiff_decode(np.memmap(path, mode="r").data, page.index, asrgb=asrgb)


def _raster(page: TiffPage, samples: NDArray[Any], **details: Any) -> Raster:
    if page.photometric == PHOTOMETRIC.PALETTE and page.colormap is not None:
        palette: NDArray[Any] = page.colormap.T[: 2**page.bitspersample]
        if palette.max() > 255:  # some writers wrongly store 8-bit values
            palette = palette >> 8
        return from_palette(samples[..., 0], palette.astype(np.uint8), **details)
    if page.photometric in _GREYS:
        bands = not (page.extrasamples and page.extrasamples[0] in _ALPHA)
        colours = samples.shape[2] if bands else 1
    elif page.photometric in _COLOURS:
        colours = _COLOURS[PHOTOMETRIC(page.photometric)]
    else:
        name = getattr(page.photometric, "name", page.photometric)
        raise InputError(f"the colour space {name} is not supported; convert it to RGB")
    if samples.shape[2] < colours or not isinstance(page.bitspersample, int):
        raise InputError("its samples don't fit its colour space")
    if samples.shape[2] > colours and page.extrasamples:
        details["alpha"] = _ALPHA.get(EXTRASAMPLE(page.extrasamples[0]))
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
    tags = {name: text for name in _CREDITS if isinstance(text := page.tags.valueof(name), str)}
    return {
        "orientation": _orientation(page),
        "dpi": _dpi(page),
        "icc_profile": page.iccprofile,
        "tags": tags | {"uncompressed": page.compression == COMPRESSION.NONE},
    }


def write(path: Path, raster: Raster) -> None:
    samples = raster.samples.astype(bool) if raster.bits == 1 else raster.samples
    packed = samples.dtype.kind == "u" and raster.bits != 8 * samples.itemsize
    compress = not (packed or raster.tags.get("uncompressed"))  # tifffile can't do both
    photometric = "separated" if raster.cmyk else "rgb" if raster.colours == 3 else "minisblack"
    in_photometric = 4 if raster.cmyk else 3 if raster.colours == 3 else 1
    extras = [EXTRASAMPLE.UNSPECIFIED] * (samples.shape[2] - in_photometric)
    if raster.alpha:
        extras[0] = next(code for code, kind in _ALPHA.items() if kind == raster.alpha)
    credits = [(name, raster.tags[name].encode()) for name in _CREDITS if name in raster.tags]
    tifffile.imwrite(
        path,
        samples[..., 0] if samples.shape[2] == 1 else samples,
        bigtiff=samples.nbytes > 2**32 - 2**26,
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
        software="unbleed",
        metadata=None,
        extratags=[(tifffile.TIFF.TAGS[name], "s", 0, text, True) for name, text in credits],
    )
