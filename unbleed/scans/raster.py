"""Samples as a file stores them, and their conversion to pixels and back."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from unbleed.errors import InputError
from unbleed.scans.derived import Image, as_shares, row_bands
from unbleed.scans.metadata.carried import Metadata

type Dpi = tuple[float, float]
type Pixels = NDArray[np.float32]


@dataclass(frozen=True, eq=False)
class Raster:
    """What a decoder hands over and an encoder takes.

    `samples` is (y, x, sample): the colours, then alpha if there is one, then any others, which
    are only carried along. Zero is black, except in CMYK, where it is no ink.
    """

    samples: NDArray[Any]
    bits: int
    colours: int
    cmyk: bool = False
    alpha: Literal["straight", "premultiplied"] | None = None
    orientation: int = 1
    dpi: Dpi | None = None
    icc_profile: bytes | None = None
    tags: Mapping[str, Any] = field(default_factory=dict)
    pages: int = 1
    metadata: Metadata = field(default_factory=Metadata)
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, samples: NDArray[Any], bits: int | None = None, **details: Any) -> "Raster":
        """Take 1 to 4 samples as grey, grey and alpha, RGB and RGBA, and more as bands."""
        samples = np.atleast_3d(samples)
        count = samples.shape[2]
        bits = bits or (1 if samples.dtype == bool else 8 * samples.itemsize)
        if count in (2, 4):
            return cls(samples, bits, count - 1, alpha="straight", **details)
        return cls(samples, bits, count, **details)

    @property
    def plain(self) -> bool:
        """Whether the pixels and the bit depth alone give these samples back."""
        return self._has_fixed_range and self.samples.shape[2] == self.colours and not self.cmyk

    @property
    def _has_fixed_range(self) -> bool:
        return self.samples.dtype.kind in "bu" and self.bits <= 16

    @cached_property
    def white(self) -> float:
        """The sample value of a pixel of 1."""
        if self._has_fixed_range:
            return 2**self.bits - 1
        brightest = float(self.samples.max())
        if not (math.isfinite(brightest) and math.isfinite(self.samples.min())):
            raise InputError("some pixels are NaN or infinite")
        # Floats and wide integers declare no white. A power of two scales them without rounding.
        return 2.0 ** math.ceil(math.log2(max(brightest, 1)))

    @cached_property
    def shows_paper_behind(self) -> bool:
        # An alpha of zero everywhere is an unused channel, not an invisible page.
        if not self.alpha:
            return False
        alpha = self.samples[..., self.colours]
        return bool(alpha.min() < alpha.max() or 0 < alpha.max() < self.white)

    def upright(self) -> "Raster":
        turned = self.dpi[::-1] if self.dpi and self.orientation in range(5, 9) else self.dpi
        samples = turn_upright(self.samples, self.orientation)
        return replace(self, samples=samples, orientation=1, dpi=turned)

    def opacity(self, rows: slice = slice(None)) -> Pixels:
        return self._scaled(self.samples[rows, :, self.colours : self.colours + 1])

    def to_pixels(self) -> Pixels:
        """The picture as it looks on white: grey, RGB or bands, in [0, 1]."""
        pixels = np.empty((*self.samples.shape[:2], 3 if self.cmyk else self.colours), np.float32)
        for rows in row_bands(pixels):
            pixels[rows] = self._pixels(rows)
        return pixels

    def as_image(self) -> Image:
        """`to_pixels`, which is put off if the samples are `plain`."""
        return (
            as_shares(np.array(self.samples, order="C"), self.white)
            if self.plain
            else self.to_pixels()
        )

    def straight(self) -> Pixels:
        """The colours, not multiplied by the opacity, and then that."""
        colour, opacity = self._scaled(self.samples[..., : self.colours]), self.opacity()
        if self.alpha == "premultiplied":
            colour /= np.maximum(opacity, 1e-6)
        return np.dstack([colour, opacity])

    def with_pixels(self, pixels: Image) -> "Raster":
        """Store `pixels` in this form. Where they are unchanged, so are the samples."""
        samples = self.samples.copy()
        for rows in row_bands(pixels):
            wanted = np.clip(pixels[rows], 0, 1)
            changed = (wanted != self._pixels(rows)).any(axis=2, keepdims=True)
            colour = self._colour(wanted, rows) * np.float64(self.white)
            if samples.dtype.kind != "f":
                colour = np.minimum(np.rint(colour), np.iinfo(samples.dtype).max)
            np.copyto(samples[rows, :, : self.colours], colour, "unsafe", where=changed)
        return replace(self, samples=samples)

    def _scaled(self, samples: NDArray[Any]) -> Pixels:
        scaled = np.divide(samples, self.white, dtype=np.float32)
        return scaled if self._has_fixed_range else np.maximum(scaled, 0)

    def _pixels(self, rows: slice) -> Pixels:
        colour = self._scaled(self.samples[rows, :, : self.colours])
        if self.cmyk:
            colour = (1 - colour[..., :3]) * (1 - colour[..., 3:])
        if self.shows_paper_behind:
            opacity = self.opacity(rows)
            covered = colour if self.alpha == "premultiplied" else colour * opacity
            colour = np.minimum(covered + (1 - opacity), 1)
        return colour

    def _colour(self, pixels: NDArray[Any], rows: slice) -> NDArray[Any]:
        """Invert `_pixels`."""
        if self.shows_paper_behind:
            opacity = self.opacity(rows)
            pixels = pixels - (1 - opacity)
            if self.alpha == "straight":
                pixels = pixels / np.maximum(opacity, 1e-6)
        if self.cmyk:  # keep the black plate, as far as the new colour allows
            black = self._scaled(self.samples[rows, :, 3:4])
            black = np.minimum(black, 1 - pixels.max(axis=2, keepdims=True))
            pixels = np.dstack([1 - pixels / np.maximum(1 - black, 1e-6), black])
        return np.clip(pixels, 0, 1)


def quantise(pixels: Image, bits: int) -> NDArray[Any]:
    """Round floats in [0, 1] to unsigned integers of `bits` bits."""
    samples = np.empty(pixels.shape, np.uint8 if bits <= 8 else np.uint16)
    white = 2**bits - 1
    for rows in row_bands(pixels):
        band = np.multiply(pixels[rows], white, dtype=np.float32)
        samples[rows] = np.rint(np.clip(band, 0, white, out=band), out=band)
    return samples


def widen(samples: NDArray[Any], white: int) -> NDArray[Any]:
    """Stretch samples that end at `white` over the whole of 8 or 16 bits."""
    if white in (255, 65535):
        return samples
    table = quantise(np.arange(white + 1) / white, 8 if white < 255 else 16)
    return table[np.minimum(samples, white)]


def from_palette(indices: NDArray[Any], palette: NDArray[np.uint8], **details: Any) -> Raster:
    """Look up an RGB palette. A grey one gives grey, and a black and white one a single bit."""
    if details.get("icc_profile") or (palette != palette[:, :1]).any():
        return Raster.of(palette[indices], **details)
    if len(palette) <= 2 and np.isin(palette, (0, 255)).all():
        return Raster.of((palette[:, 0] // 255)[indices], 1, **details)
    return Raster.of(palette[:, 0][indices], **details)


def turn_upright(image: NDArray[Any], orientation: int) -> NDArray[Any]:
    """Apply an EXIF orientation. Values outside 1 to 8 mean upright."""
    if orientation in (5, 6, 7, 8):
        image = image.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        image = image[:, ::-1]
    if orientation in (3, 4, 7, 8):
        image = image[::-1]
    return image


def stated_dpi(x: float, y: float, units_per_inch: float = 1.0) -> Dpi | None:
    """Dots an inch from dots a unit, or None for the 0 and 1 that stand for "unknown"."""
    if not (1 < x < 1e8 and 1 < y < 1e8):
        return None
    return _tidy(x * units_per_inch), _tidy(y * units_per_inch)


def _tidy(dpi: float) -> float:
    # Whole dots a metre can't say 400 dpi; they say 399.9992.
    return float(round(dpi) if abs(dpi - round(dpi)) <= 0.0127 else dpi)
