"""One side of a leaf, with what is needed to write it back as it came."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from unbleed.errors import InputError
from unbleed.scans.derived import Image, expanding, held, row_bands
from unbleed.scans.limits import check_size
from unbleed.scans.metadata.carried import Metadata
from unbleed.scans.raster import Dpi, Pixels, Raster


@expanding("pixels")
@dataclass(frozen=True, eq=False, kw_only=True)
class Scan:
    """An upright image, made by `read_scan` or `Scan.from_array`.

    Attributes
    ----------
    pixels
        float32 (y, x, channel) in [0, 1], where 1 is white: one channel for grey, three for
        colour, or a multi-band TIFF's bands. Transparent parts look as they would on white.
    name
        For messages: the file's name, with the page number if it has several.
    format
        "TIFF", "PNG", "JPEG", "JPEG 2000", "WebP", "BMP", "PNM", "PDF" or "array".
    bit_depth
        Bits in one sample.
    dpi
        (x, y) of the upright image, or None if the file states none.
    icc_profile
        The embedded profile. It is carried along and not applied.
    path, page
        Where it was read from; `page` counts from 0.
    sha256
        Of that whole file.
    warnings
        What could not be read as it was stored, such as a PDF page that had to be rendered.
    """

    pixels: Pixels = field(repr=False)
    name: str = "array"
    format: str = "array"
    bit_depth: int = 16
    dpi: Dpi | None = None
    icc_profile: bytes | None = field(default=None, repr=False)
    path: Path | None = None
    page: int = 0
    sha256: str | None = field(default=None, repr=False)
    warnings: tuple[str, ...] = ()
    _metadata: Metadata = field(default_factory=Metadata, repr=False)
    _tags: Mapping[str, Any] = field(default_factory=dict, repr=False)
    # Kept only where `pixels` can't give the samples back: alpha, CMYK, floats.
    _raster: Raster | None = field(default=None, repr=False)

    @classmethod
    def from_array(
        cls, image: ArrayLike, *, name: str = "array", dpi: float | Dpi | None = None
    ) -> "Scan":
        """Make a scan of a (y, x) or (y, x, channel) array.

        uint8, uint16 and bool span their whole range. Floats are clipped to [0, 1], are not
        copied if they are float32 and inside it, and are written with 16 bits. The last of two
        or four integer channels is alpha.

        >>> Scan.from_array(np.full((2, 3), 255, np.uint8)).pixels.shape
        (2, 3, 1)
        """
        array = np.asarray(image)
        both = (float(dpi), float(dpi)) if isinstance(dpi, int | float) else dpi
        try:
            if array.ndim not in (2, 3):
                raise InputError(f"expected (y, x) or (y, x, channel), not shape {array.shape}")
            array = np.atleast_3d(array)
            check_size(array.shape[1], array.shape[0], array.shape[2])
            if array.dtype.kind == "f":
                return cls(pixels=_unit_floats(array), name=name, dpi=both)
            if array.dtype.kind not in "bu" or array.itemsize > 2:
                raise InputError(f"expected uint8, uint16, bool or floats, not {array.dtype}")
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        return scan_of(Raster.of(array, dpi=both), name=name)

    @property
    def _image(self) -> Image:
        """`pixels`, which may still be the file's integers."""
        return held(self, "pixels")

    @property
    def alpha(self) -> Pixels | None:
        """Opacity as (y, x) in [0, 1], or None if the file has none."""
        return self._raster.opacity()[..., 0] if self._raster and self._raster.alpha else None

    @property
    def suffix(self) -> str:
        """The suffix that `write_scan` gives it by default: ".tif" or ".png"."""
        return ".tif" if self.format == "TIFF" or self._image.shape[2] not in (1, 3) else ".png"


def scan_of(raster: Raster, **origin: Any) -> Scan:
    raster = raster.upright()
    return Scan(
        pixels=cast(Pixels, raster.as_image()),
        bit_depth=raster.bits,
        dpi=raster.dpi,
        icc_profile=raster.icc_profile,
        _tags=raster.tags,
        _metadata=raster.metadata,
        _raster=None if raster.plain else raster,
        **origin,
    )


def _unit_floats(array: np.ndarray) -> Pixels:
    low, high = float(array.min()), float(array.max())
    if not np.isfinite([low, high]).all():
        raise InputError("some pixels are NaN or infinite")
    if low < -1 or high > 2:  # noise may overshoot a little; this is another scale
        raise InputError(f"floats must lie in [0, 1], but these span {low:g} to {high:g}")
    pixels = np.array(array, np.float32, order="C")  # a copy, as the caller may reuse theirs
    return pixels.clip(0, 1, out=pixels)


def fingerprint(scan: Scan) -> Iterator[bytes | memoryview]:
    """All that a written copy of `scan` depends on but its metadata, as bytes to digest."""
    samples = scan._raster.samples if scan._raster else scan._image
    form = (samples.shape, scan.suffix, scan.bit_depth, scan.dpi, scan.icc_profile, scan._tags)
    yield ascii(form).encode()
    yield from (np.ascontiguousarray(samples[rows]).data for rows in row_bands(samples))
