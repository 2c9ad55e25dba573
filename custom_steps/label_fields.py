"""Checkerboard updates of Potts label fields, for any likelihood that is separate by pixel.

Joint classes are numbered as `numpy.ndindex(*classes)` lists them: the last source runs fastest.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from unbleed.custom_steps.kernels import potts
from unbleed.custom_steps.kernels.lane_math import stream_keys
from unbleed.custom_steps.kernels.lanes import WIDTH
from unbleed.models.lattice import joint_classes, neighbour_offsets
from unbleed.threads import run_bands

_PIXELS_A_THREAD = 60_000  # fewer are done before a second thread has woken
_STRIPS = 32
# For each colour, the column parity that it takes in even and in odd rows; -1 skips the row.
_COLOURINGS = {4: [(0, 1), (1, 0)], 8: [(0, -1), (1, -1), (-1, 0), (-1, 1)]}


class LabelLattice:
    """Planes of the `shape` (plane, y, x), laid out for the label kernels.

    The joint classes' log-likelihoods are `weights @ (planes, 1)`.
    """

    def __init__(self, shape: tuple[int, ...], classes: Sequence[int], neighbours: int = 4) -> None:
        count, self.height, self.width = shape
        self.sources, self.most = len(classes), max(classes)
        self.slots = joint_classes(tuple(classes)) + self.most * np.arange(self.sources)
        blocks = -(-self.width // (2 * WIDTH))
        self.data = np.zeros((self.height, 2, blocks, count, WIDTH), np.float32)
        self.field_shape = (2, self.height + 2, blocks * WIDTH + 2)
        self.colours = [self._colour(number, neighbours) for number in range(neighbours // 2)]

    def fill(self, planes: np.ndarray) -> None:
        grain_size = _PIXELS_A_THREAD // self.width
        run_bands(
            potts.split_planes,
            self.height,
            frozen(planes, np.float32),
            self.data,
            grain_size=grain_size,
        )

    @cached_property
    def _split_labels(self) -> np.ndarray:
        return np.full((self.sources, *self.field_shape), -1, np.int8)

    def _colour(self, number: int, neighbours: int) -> potts.Colour:
        colouring = _COLOURINGS[neighbours]
        row = 0 if colouring[number][0] >= 0 else 1

        def is_later(step: tuple[int, int]) -> bool:
            y, x = (row + step[0]) % 2, (colouring[number][row] + step[1]) % 2
            return any(other[y] == x for other in colouring[number + 1 :])

        steps = sorted(neighbour_offsets(neighbours), key=is_later, reverse=True)
        _, rows, columns = self.field_shape
        offsets = [
            [(((p + dx) % 2 - p) * rows + dy) * columns + (p + dx) // 2 for dy, dx in steps]
            for p in (0, 1)
        ]
        return potts.Colour(
            np.array(colouring[number]), np.array(offsets), sum(map(is_later, steps))
        )

    def _score(self, weights: np.ndarray, beta: np.ndarray | float) -> potts.Scores:
        weights = np.ascontiguousarray(weights - weights[0], np.float32)
        couplings = np.full(self.sources, beta, np.float32)
        return potts.Scores(weights, self.slots, couplings, self.most)

    def draw(
        self,
        rng: np.random.Generator,
        labels: np.ndarray,
        weights: np.ndarray,
        beta: np.ndarray | float,
        colours: slice = slice(None),
        sweeps: int = 1,
    ) -> np.ndarray:
        """New labels (source, y, x) after exact Gibbs sweeps, or the part for some `colours`."""
        split, grain_size = self._split_labels, _PIXELS_A_THREAD // self.width
        run_bands(
            potts.split_columns,
            self.height,
            frozen(labels, np.int8),
            split,
            grain_size=8 * grain_size,
        )
        score = self._score(weights, beta)
        for _ in range(sweeps):
            shared = (self.data, score, split, stream_keys(rng))
            for colour in self.colours[colours]:
                run_bands(potts.draw_colour, self.height, colour, *shared, grain_size=grain_size)
        drawn = np.empty((self.sources, self.height, self.width), np.int8)
        run_bands(potts.join_columns, self.height, split, drawn, grain_size=8 * grain_size)
        return drawn

    def pack(self, probability: np.ndarray | None = None) -> np.ndarray:
        """Probabilities (source, class, y, x) in the form `relax` takes; None gives no opinion."""
        packed = np.zeros((self.sources * self.most, *self.field_shape), np.float32)
        if probability is not None:
            planes = probability.reshape(-1, self.height, self.width)
            for parity in (0, 1):
                half = planes[:, :, parity::2]
                packed[:, parity, 1:-1, 1 : 1 + half.shape[2]] = half
        return packed

    def unpack(self, packed: np.ndarray) -> np.ndarray:
        planes = self._join(packed[:, 0, 1:-1, 1:], packed[:, 1, 1:-1, 1:])
        return planes.reshape(self.sources, self.most, self.height, self.width)

    def _join(self, even: np.ndarray, odd: np.ndarray) -> np.ndarray:
        joined = np.empty((*even.shape[:-1], self.width), np.float32)
        joined[..., 0::2] = even[..., : (self.width + 1) // 2]
        joined[..., 1::2] = odd[..., : self.width // 2]
        return joined

    def relax(
        self, packed: np.ndarray, weights: np.ndarray, beta: np.ndarray | float
    ) -> tuple[float, np.ndarray]:
        """One mean-field pass, in place. It returns the expected log joint plus the entropy, less
        the log-likelihood of class 0 everywhere, and the probabilities (joint class, y, x)."""
        edges = np.linspace(0, self.height, _STRIPS + 1).astype(np.intp)
        joint = np.empty((len(self.slots), self.height, 2, self.field_shape[2] - 2), np.float32)
        agreement, normaliser = np.zeros((_STRIPS, self.sources)), np.zeros(_STRIPS)
        state = potts.Relaxed(packed, joint, self.width, edges, agreement, normaliser)
        shared = (self.data, self._score(weights, beta), state)
        grain_size = _PIXELS_A_THREAD * _STRIPS // (self.height * self.width)
        for colour in self.colours:
            run_bands(potts.relax_colour, _STRIPS, colour, *shared, grain_size=grain_size)
        # Each edge is in the normalisers of both its ends, and is right only in the later one.
        bound = normaliser.sum() - np.sum(beta * agreement.sum(0))
        return bound, self._join(joint[:, :, 0], joint[:, :, 1])


def frozen(array: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """A contiguous, read-only view: numba compiles anew for each other kind of array."""
    view = np.ascontiguousarray(array, dtype).view()
    view.flags.writeable = False
    return view


def given_planes(
    log_likelihood: np.ndarray, classes: Sequence[int], neighbours: int
) -> tuple[LabelLattice, np.ndarray]:
    count = len(log_likelihood)
    lattice = LabelLattice((count - 1, *log_likelihood.shape[1:]), classes, neighbours)
    lattice.fill(np.subtract(log_likelihood[1:], log_likelihood[0], dtype=np.float32))
    return lattice, np.eye(count, count, -1)
