"""Write pixels in the form of the scan they came from. Every write is atomic."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unbleed.errors import warn
from unbleed.outputs import atomic_write
from unbleed.scans import jpeg, jpeg2000, png
from unbleed.scans.derived import Image
from unbleed.scans.forms import Form, Format, fitted
from unbleed.scans.metadata.carried import Outgoing, Provenance
from unbleed.scans.raster import Dpi, Raster, quantise
from unbleed.scans.scan import Scan


def write_scan(
    path_without_suffix: str | os.PathLike[str],
    pixels: NDArray[Any],
    like: Scan,
    *,
    format: Format | None = None,
    quality: int | None = None,
) -> Path:
    """Write `pixels` to `path_without_suffix` plus the format's suffix.

    `pixels` is float (y, x) or (y, x, channel), and is clipped to [0, 1]. The file has the bit
    depth, DPI, profile, alpha and metadata of `like`, and pixels equal to `like.pixels` keep their
    exact samples. Alpha is left out if the shape differs, and the profile if the channels do.

    By default the suffix is `like.suffix`, and nothing is lost. Another `format` ("tiff", "png",
    "jpeg" or "jp2") warns of what it can't hold. `quality`, from 1 to 100, is for the last two.

    Returns
    -------
    Path

    Examples
    --------
    >>> scan = Scan.from_array(np.full((40, 60), 200, np.uint8))
    >>> write_scan("darker", scan.pixels / 2, scan).name
    'darker.png'
    """
    form = Form(format, quality)
    for message in form.losses(like):
        warn(message, stacklevel=2)
    return write_page(Path(os.fspath(path_without_suffix) + form.suffix(like)), pixels, like, form)


def write_page(
    path: Path, pixels: Image, like: Scan, form: Form, made: Provenance | None = None
) -> Path:
    format = form.of(like)
    raster = fitted(
        _raster_like(pixels if pixels.ndim == 3 else np.atleast_3d(pixels), like), format
    )
    metadata = Outgoing.of(like._metadata, pixels.shape, f"image/{format}", made)
    with atomic_write(path) as temporary:
        if format == "png":
            png.write(temporary, raster, metadata)
        elif format == "tiff":
            from unbleed.scans import tiff_writing

            tiff_writing.write(temporary, raster, metadata)
        elif format == "jpeg":
            jpeg.write(temporary, raster, metadata, form.quality)
        else:
            temporary.write_bytes(jpeg2000.encode(raster, metadata, form.quality))
    return path


def write_grey(
    path: str | os.PathLike[str], image: NDArray[Any], *, dpi: Dpi | None = None
) -> Path:
    """Write a (y, x) image as an 8-bit grey PNG: uint8 as it is, floats from [0, 1].

    Returns
    -------
    Path
    """
    samples = image if image.dtype == np.uint8 else quantise(image, 8)
    with atomic_write(path) as temporary:
        png.write(temporary, Raster.of(samples, dpi=dpi))
    return Path(path)


def write_mask(path: str | os.PathLike[str], mask: NDArray[Any], *, dpi: Dpi | None = None) -> Path:
    """Write a (y, x) mask as an 8-bit grey PNG that is black where the mask is true.

    Returns
    -------
    Path
    """
    return write_grey(path, np.logical_not(mask) * np.uint8(255), dpi=dpi)


def _raster_like(pixels: Image, like: Scan) -> Raster:
    if pixels.dtype.kind != "f":
        raise TypeError(f"pixels must be floats in [0, 1], not {pixels.dtype}")
    if isinstance(pixels, np.ndarray) and np.isnan(pixels.max()):
        raise ValueError("some of the pixels to write are NaN")
    stored, channels = like._raster, pixels.shape[2]
    same_colours = channels == like._image.shape[2]
    if stored and same_colours and stored.samples.shape[:2] == pixels.shape[:2]:
        raster = stored.with_pixels(pixels)
    elif like.bit_depth > 16 and like.suffix == ".tif":
        raster = Raster(np.asarray(pixels).clip(0, 1).astype(np.float32), 32, channels)
    else:
        bits = min(like.bit_depth, 16) if channels == 1 else min(max(like.bit_depth, 8), 16)
        raster = Raster(quantise(pixels, bits), bits, channels)
    profile_fits = same_colours and raster.cmyk == bool(stored and stored.cmyk)
    profile = like.icc_profile if profile_fits else None
    return replace(raster, dpi=like.dpi, icc_profile=profile, tags=like._tags)
