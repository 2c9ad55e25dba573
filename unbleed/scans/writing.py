"""Write pixels in the form of the scan they came from, or another. Every write is atomic."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import NDArray

from unbleed.errors import InputError, one_of, warn, whole_number
from unbleed.outputs import atomic_write
from unbleed.scans import jpeg, jpeg2000, png
from unbleed.scans.derived import Image
from unbleed.scans.metadata.carried import Outgoing, Provenance
from unbleed.scans.raster import Dpi, Raster, quantise, widen
from unbleed.scans.scan import Scan

Format = Literal["tiff", "png", "jpeg", "jp2"]
SUFFIXES: dict[Format, str] = {"tiff": ".tif", "png": ".png", "jpeg": ".jpg", "jp2": ".jp2"}
_MOST_BITS = {"png": 16, "jpeg": 8, "jp2": 16}
_LONGEST_JPEG = 65500


@dataclass(frozen=True)
class Form:
    """Without a `format`, a TIFF gives a TIFF and anything else a PNG."""

    format: Format | None = None
    quality: int | None = None

    def __post_init__(self) -> None:
        if self.format is not None:
            one_of("format", self.format, get_args(Format))
        if self.quality is not None:
            object.__setattr__(self, "quality", whole_number("quality", self.quality, 1, 100))
            if self.format not in ("jpeg", "jp2"):
                raise InputError("quality needs the format jpeg or jp2; the others are lossless")

    def of(self, scan: Scan) -> Format:
        """Raises `InputError` if that format can't hold a picture like this one."""
        format, (*sides, channels) = self.format, scan._image.shape
        if format is None:
            return "tiff" if scan.suffix == ".tif" else "png"
        if format != "tiff" and channels not in (1, 3):
            raise InputError(f"{scan.name}: only the format tiff can hold its {channels} bands")
        if format == "jpeg" and max(sides) > _LONGEST_JPEG:
            raise InputError(f"{scan.name}: a JPEG has at most {_LONGEST_JPEG} pixels a side")
        return format

    def suffix(self, scan: Scan) -> str:
        return SUFFIXES[self.of(scan)]

    def losses(self, scan: Scan) -> list[str]:
        """A sentence on what of `scan` the format has no place for, if anything."""
        if (format := self.of(scan)) == "tiff":
            return []
        stored, bits = scan._raster, _MOST_BITS[format]
        others = stored and stored.samples.shape[2] - stored.colours - bool(stored.alpha)
        lost = {
            f"more than {bits} bits": scan.bit_depth > bits and scan.format != "array",
            "CMYK": stored and stored.cmyk,
            "transparency": format == "jpeg" and stored and stored.shows_paper_behind,
            "further channels": others,
        }
        listed = " or ".join(what for what, is_lost in lost.items() if is_lost)
        said = f"{scan.name} was converted, as the format {format} can't hold {listed}."
        return [said] if listed else []


def fitted(raster: Raster, format: Format) -> Raster:
    if format == "tiff":
        return raster
    if raster.cmyk:
        return fitted(_as_rgb(raster), format)
    alpha = bool(raster.alpha) and format != "jpeg"
    whole = raster.samples.dtype.kind == "u" and raster.bits <= _MOST_BITS[format]
    if whole and raster.alpha == ("straight" if alpha else None):
        samples = raster.samples[..., : raster.colours + alpha]
        if format == "png" and raster.bits in (1, 2, 4) and samples.shape[2] == 1:
            return replace(raster, samples=samples)
        samples = widen(samples, 2**raster.bits - 1)
    else:
        pixels = raster.straight() if alpha else raster.to_pixels()
        samples = quantise(pixels, 8 if raster.bits <= 8 else _MOST_BITS[format])
    kind: Literal["straight"] | None = "straight" if alpha else None
    return replace(raster, samples=samples, bits=8 * samples.itemsize, alpha=kind)


def _as_rgb(raster: Raster) -> Raster:
    from PIL import Image

    from unbleed.scans.pictures import cmyk_to_rgb

    if raster.icc_profile:
        inks = quantise(raster.samples[..., :4] / np.float32(raster.white), 8)
        samples = np.asarray(
            cmyk_to_rgb(
                Image.frombytes("CMYK", inks.shape[1::-1], inks.tobytes()), raster.icc_profile
            )
        )
    else:
        samples = quantise(raster.to_pixels(), 8 if raster.bits <= 8 else 16)
    return Raster(samples, 8 * samples.itemsize, 3, dpi=raster.dpi)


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
            from unbleed.scans import tiff

            tiff.write(temporary, raster, metadata)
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
