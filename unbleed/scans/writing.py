"""Write pixels in the form of the scan they came from. Every write is atomic."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unbleed.outputs import atomic_write
from unbleed.scans import png
from unbleed.scans.raster import Dpi, Raster, quantise
from unbleed.scans.scan import Scan


def write_scan(
    path_without_suffix: str | os.PathLike[str], pixels: NDArray[Any], like: Scan
) -> Path:
    """Write `pixels` to `path_without_suffix + like.suffix`, losslessly, and return that path.

    `pixels` is float (y, x) or (y, x, channel), and is clipped to [0, 1]. The file has the bit
    depth, DPI, profile and alpha of `like`, and pixels equal to `like.pixels` keep their exact
    samples. Alpha is left out if the shape differs, and the profile if the channels do.
    """
    path = Path(os.fspath(path_without_suffix) + like.suffix)
    raster = _raster_like(np.atleast_3d(pixels), like)
    with atomic_write(path) as temporary:
        if like.suffix == ".png":
            png.write(temporary, raster)
        else:
            from unbleed.scans import tiff

            tiff.write(temporary, raster)
    return path


def write_grey(
    path: str | os.PathLike[str], image: NDArray[Any], *, dpi: Dpi | None = None
) -> Path:
    """Write a (y, x) image as an 8-bit grey PNG: uint8 as it is, floats from [0, 1]."""
    samples = image if image.dtype == np.uint8 else quantise(image, 8)
    with atomic_write(path) as temporary:
        png.write(temporary, Raster.of(samples, dpi=dpi))
    return Path(path)


def write_mask(path: str | os.PathLike[str], mask: NDArray[Any], *, dpi: Dpi | None = None) -> Path:
    """Write a (y, x) mask as an 8-bit grey PNG that is black where the mask is true."""
    return write_grey(path, np.logical_not(mask) * np.uint8(255), dpi=dpi)


def _raster_like(pixels: NDArray[Any], like: Scan) -> Raster:
    if pixels.dtype.kind != "f":
        raise TypeError(f"pixels must be floats in [0, 1], not {pixels.dtype}")
    if np.isnan(pixels.max()):
        raise ValueError("some of the pixels to write are NaN")
    stored, channels = like._raster, pixels.shape[2]
    same_colours = channels == like.pixels.shape[2]
    if stored and same_colours and stored.samples.shape[:2] == pixels.shape[:2]:
        raster = stored.with_pixels(pixels)
    elif like.bit_depth > 16 and like.suffix == ".tif":
        raster = Raster(pixels.clip(0, 1).astype(np.float32), 32, channels)
    else:
        bits = min(like.bit_depth, 16) if channels == 1 else min(max(like.bit_depth, 8), 16)
        raster = Raster(quantise(pixels, bits), bits, channels)
    profile_fits = same_colours and raster.cmyk == bool(stored and stored.cmyk)
    profile = like.icc_profile if profile_fits else None
    return replace(raster, dpi=like.dpi, icc_profile=profile, tags=like._tags)
