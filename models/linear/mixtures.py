"""The observed images x: checked, laid out in planes, and measured for scale."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from unbleed.errors import InputError, UnbleedWarning
from unbleed.models.family import pick_pixels, seen_in
from unbleed.models.linear.spec import MAX_MIXTURES

_DIMS = ("mixture", "y", "x", "channel")


def seen_pixels(mask: Any, shape: tuple[int, ...], mirrored: frozenset[int]) -> np.ndarray:
    """Where (y, x) data of `shape` (mixture, y, x, channel) were observed.

    A `mask` (y, x) lies on the mixtures after mirroring. One with the data's own axes, with or
    without the channel, is mirrored with them, and a pixel is missing if any of its values is.
    """
    if mask is None:
        return np.broadcast_to(True, shape[1:3])
    if hasattr(mask, "dims") and set(mask.dims) <= set(_DIMS):
        mask = mask.transpose(*_DIMS, missing_dims="ignore")
    try:
        given = np.asarray(mask)
    except ValueError:
        raise InputError("the mixtures' masks must all have one shape") from None
    if given.dtype.kind not in "biuf" or not np.isin(given, (0, 1)).all():
        raise InputError("mask must hold true or 1 where a pixel was observed, else false or 0")
    if given.shape not in (shape[1:3], shape[:3], shape):
        raise InputError(f"mask has the shape {given.shape}, not {shape[1:3]} or {shape[:3]}")
    seen = given.astype(bool)
    if seen.ndim > 2:
        values = seen.reshape(*shape[:3], -1)
        for number in mirrored:
            values[number - 1] = values[number - 1, :, ::-1]
        seen = values.all((0, 3))
        if partly := np.count_nonzero(values.any((0, 3)) & ~seen):
            message = f"{partly} pixels lack only some of their values; they are left out whole"
            warnings.warn(message, UnbleedWarning, stacklevel=5)
    if np.count_nonzero(seen) < 2:
        raise InputError("mask leaves no pixels; it must be true where they were observed")
    return seen


DIMS = ("mixture", "y", "x", "channel")
MAX_CHANNELS = 16
_SAMPLE = 6000
WIDEST_SCALE = 1e9  # beyond it, squares and precisions leave float32


def _stacked(x: Any) -> np.ndarray:
    """Floats as they are; 8- and 16-bit images scaled to [0, 1]."""
    if set(getattr(x, "dims", ())) in (set(DIMS), set(DIMS[:3])):
        x = x.transpose(*DIMS, missing_dims="ignore")
    if isinstance(x, list | tuple):
        if not x:
            raise InputError("no images were given")
        if len(shapes := {np.shape(image) for image in x}) > 1:
            listed = " and ".join(map(str, sorted(shapes)))
            raise InputError(f"the mixtures must be registered and of one shape, not {listed}")
        return np.stack([_stacked(np.asarray(image)) for image in x])
    array = np.asarray(np.ma.filled(x.astype(float), np.nan) if np.ma.is_masked(x) else x)
    if array.dtype.kind not in "biuf":
        raise InputError(f"the mixtures must hold real numbers, not {array.dtype}")
    if array.dtype.kind == "u" and array.dtype.itemsize <= 2:
        return array / np.float32(np.iinfo(array.dtype).max)
    return array


@dataclass(frozen=True, eq=False)
class Mixtures:
    """M registered images as float32 planes (mixture, channel, y, x).

    At a pixel that is not `seen` (y, x), each plane holds its `median`.
    """

    planes: np.ndarray
    seen: np.ndarray
    mirrored: frozenset[int] = frozenset()  # those that were flipped on the way in, from 1

    @classmethod
    def of(cls, x: Any, mirrored: frozenset[int] = frozenset(), mask: Any = None) -> Self:
        """Check an array (mixture, y, x[, channel]), a DataArray or a list of arrays.

        `mirrored` numbers the mixtures to flip left to right, from 1. `mask` is false where a
        pixel is missing; see `seen_pixels`.
        """
        if isinstance(x, cls):
            if mask is None:
                return x
            x = np.moveaxis(x.with_gaps(), 1, 3)
        array = _stacked(x)
        if array.ndim not in (3, 4) or not array.size:
            raise InputError(f"expected (mixture, y, x[, channel]), not the shape {array.shape}")
        array = array[..., None] if array.ndim == 3 else array
        if len(array) > MAX_MIXTURES or array.shape[3] > MAX_CHANNELS:
            raise InputError(
                f"the shape {array.shape} means {len(array)} mixtures of {array.shape[3]} channels;"
                f" the limits are {MAX_MIXTURES} and {MAX_CHANNELS}. The mixture axis comes first"
            )
        planes = np.array(np.moveaxis(array, 3, 1), np.float32, order="C")
        for number in mirrored:
            if number not in range(1, len(array) + 1):
                raise InputError(f"mirror must name a mixture from 1 to {len(array)}, not {number}")
            planes[number - 1] = planes[number - 1, ..., ::-1]
        mixtures = cls(planes, seen_pixels(mask, array.shape, mirrored), mirrored)._filled()
        mixtures._refuse_unusable()
        mixtures._warn_of_twins()
        return mixtures

    @classmethod
    def from_gaps(cls, planes: np.ndarray) -> Self:
        """The reverse of `with_gaps`."""
        seen = seen_in(planes)
        return cls(np.array(planes, order="C", copy=None if seen.all() else True), seen)._filled()

    def _filled(self) -> Self:
        # Centred on the median, as the kernels take them, missing pixels then add nothing to a sum.
        if self.missing.size:
            self.flat[:, self.missing] = self.median.reshape(-1, 1)
        return self

    def with_gaps(self) -> np.ndarray:
        """The planes, with NaN where they are missing."""
        return np.where(self.seen, self.planes, np.nan) if self.missing.size else self.planes

    @cached_property
    def missing(self) -> np.ndarray:
        """Flat positions."""
        return np.flatnonzero(~self.seen)

    @cached_property
    def observed(self) -> tuple[np.ndarray, np.ndarray]:
        """The flat positions of the other pixels, and their values (plane, pixel)."""
        pixels = np.flatnonzero(self.seen)
        return pixels, self.flat.take(pixels, -1)

    def _refuse_unusable(self) -> None:
        low, high = self.extremes
        for number, image in enumerate(self.planes, 1):
            if not np.isfinite([low[number - 1], high[number - 1]]).all():
                count = np.count_nonzero(~np.isfinite(image) & self.seen)
                raise InputError(
                    f"mixture {number} has {count} NaN or infinite values; "
                    "mask= can leave such pixels out"
                )
            span = (high - low)[number - 1].max()
            if span == 0:
                raise InputError(f"mixture {number} is constant, so there is nothing to separate")
            if not 1 / WIDEST_SCALE < span < WIDEST_SCALE:
                raise InputError(f"mixture {number} spans {span:.3g}; rescale it to nearer 1")

    def _warn_of_twins(self) -> None:
        for first in range(self.count):
            for second in range(first + 1, self.count):
                if np.array_equal(self.sample[first], self.sample[second]) and np.array_equal(
                    self.planes[first], self.planes[second]
                ):
                    message = f"mixtures {first + 1} and {second + 1} are identical"
                    if self.count == 2:
                        raise InputError(f"{message}, so they can't be told apart into sources")
                    warnings.warn(f"{message}; leave one out", UnbleedWarning, stacklevel=4)

    @property
    def count(self) -> int:
        return self.planes.shape[0]

    @property
    def channels(self) -> int:
        return self.planes.shape[1]

    @property
    def shape(self) -> tuple[int, int]:
        return self.planes.shape[2], self.planes.shape[3]

    @property
    def flat(self) -> np.ndarray:
        """As (plane, pixel), where plane = mixture * channels + channel."""
        return self.planes.reshape(self.count * self.channels, -1)

    @cached_property
    def extremes(self) -> tuple[np.ndarray, np.ndarray]:
        return self.planes.min((2, 3)).astype(float), self.planes.max((2, 3)).astype(float)

    @cached_property
    def sampled(self) -> np.ndarray:
        """Flat positions of the `sample`."""
        return pick_pixels(self.seen, _SAMPLE)

    @cached_property
    def sample(self) -> np.ndarray:
        """Values (mixture, channel, pixel) at a fixed sample of pixels."""
        values = self.flat[:, self.sampled].astype(float)
        return values.reshape(self.count, self.channels, -1)

    @cached_property
    def median(self) -> np.ndarray:
        return np.median(self.sample, axis=-1).astype(np.float32)

    @cached_property
    def sd(self) -> np.ndarray:
        """Never zero, even for a flat channel or a page with a single mark."""
        low, high = self.extremes
        return np.maximum(self.sample.std(-1), 0.01 * (high - low).max(1, keepdims=True))
