"""The format that a page is written in, and what has to give way for the samples to fit it."""

from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np

from unbleed.errors import InputError
from unbleed.options import one_of, whole_number
from unbleed.scans.raster import Raster, quantise, widen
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
