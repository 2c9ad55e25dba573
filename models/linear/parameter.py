"""How a named parameter maps onto the plain matrices that the kernels use.

Every variant is a stack of independent linear-Gaussian *groups*: one for each channel, or a single
one when channels mix. Sharing, tying and fixing entries are then only index maps.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from unbleed.models.family import Point
from unbleed.models.priors import Prior

ZERO = -1  # the index of an entry that is always zero
_ONE_ZERO = np.zeros(1)


class Groups(NamedTuple):
    """The data planes and source planes of each group; plane = image * channels + channel."""

    data: np.ndarray
    sources: np.ndarray
    channels: int

    @classmethod
    def of(cls, mixtures: int, sources: int, channels: int, crossed: bool) -> "Groups":
        def planes(count: int) -> np.ndarray:
            numbers = np.arange(count * channels).reshape(count, channels)
            return numbers.reshape(1, -1) if crossed else numbers.T.copy()

        return cls(planes(mixtures), planes(sources), channels)

    def matrices(self, index: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Indices (image, channel, image, channel) as (group, data plane, one of `columns`)."""
        square = index.reshape(self.data.size, columns.size)
        return square[self.data[:, :, None], columns[:, None, :]]

    def within_channels(self, index: np.ndarray) -> np.ndarray:
        """Indices (channel, image, image) as (image, channel, image, channel)."""
        same = np.eye(self.channels, dtype=bool)[None, :, None, :]
        return np.where(same, np.moveaxis(index, 0, 1)[..., None], ZERO)


@dataclass(frozen=True, eq=False)
class Parameter:
    """One array of the posterior.

    `index_map` holds its flat index for each entry of its grouped form. `fixed`, if given, is NaN
    where an entry is free. `prior` is None if no step of ours may move it. Of a `symmetric`
    stack of matrices, the grouped form uses only the lower halves.
    """

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    prior: Prior | None
    index_map: np.ndarray
    fixed: np.ndarray | None = None
    symmetric: bool = False

    @cached_property
    def free(self) -> np.ndarray:
        """Flat indices of the entries that are sampled."""
        if self.fixed is None:
            return np.arange(math.prod(self.shape))
        return np.flatnonzero(np.isnan(self.fixed))

    @property
    def variable(self) -> str:
        """The name of the model's free variable."""
        return self.name if self.fixed is None else f"{self.name}_free"

    @property
    def variable_shape(self) -> tuple[int, ...]:
        return self.shape if self.fixed is None else self.free.shape

    @property
    def variable_prior(self) -> Prior:
        """`prior`, for the entries that the model's free variable has."""
        assert self.prior is not None
        if self.fixed is None:
            return self.prior
        arrays = {name: value for name, value in vars(self.prior).items() if np.ndim(value)}
        free = {k: np.broadcast_to(v, self.shape).ravel()[self.free] for k, v in arrays.items()}
        return replace(self.prior, **free)

    def value(self, point: Point) -> np.ndarray:
        if self.fixed is None:
            return point[self.name]
        value = self.fixed.copy()
        if self.free.size:
            value.flat[self.free] = point[self.variable]
        return value

    def entry(self, value: np.ndarray) -> dict[str, np.ndarray]:
        """What a point holds for this value."""
        if not self.free.size:
            return {}
        return {self.variable: np.ravel(value)[self.free].reshape(self.variable_shape)}

    def grouped(self, point: Point) -> np.ndarray:
        return self.group(self.value(point))

    def group(self, value: np.ndarray) -> np.ndarray:
        return np.concatenate((value.ravel(), _ONE_ZERO))[self.index_map]

    def filled(self, value: np.ndarray) -> np.ndarray:
        """`value`, with the upper halves made to match if it is symmetric."""
        return np.tril(value) + np.tril(value, -1).mT if self.symmetric else value

    def collect(self, grouped: np.ndarray) -> np.ndarray:
        """Add up an array in grouped form over the entries that stand for each of its own."""
        sums = np.bincount(self.index_map.ravel() + 1, grouped.ravel(), math.prod(self.shape) + 1)
        return sums[1:].reshape(self.shape)

    def average(self, grouped: np.ndarray) -> np.ndarray:
        return self.collect(grouped) / np.maximum(self.collect(np.ones(self.index_map.shape)), 1)


def numbered(*shape: int) -> np.ndarray:
    return np.arange(math.prod(shape)).reshape(shape)


def lower_halves(shape: tuple[int, ...]) -> np.ndarray:
    """Flat indices of a stack of symmetric matrices, in which both halves are one parameter."""
    index = numbered(*shape)
    return np.maximum(index, index.mT)
