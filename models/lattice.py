"""The pixel lattice: edges, joint classes, and the neighbours of a sample of pixels."""

import math
from collections.abc import Iterator
from functools import cache
from itertools import product
from typing import Any

import numpy as np

# By the number of neighbours: each edge once, as a step ([deeper,] down, right) from its first
# site.
EDGE_STEPS: dict[int, tuple[tuple[int, ...], ...]] = {
    4: ((0, 1), (1, 0)),
    8: ((0, 1), (1, 0), (1, 1), (1, -1)),
    **{
        count: tuple(s for s in product((0, 1, -1), repeat=3) if s > (0, 0, 0) and s.count(0) >= n)
        for count, n in ((6, 2), (18, 1), (26, 0))
    },
}


def neighbour_offsets(neighbours: int) -> list[tuple[int, int]]:
    return [(sign * dy, sign * dx) for dy, dx in EDGE_STEPS[neighbours] for sign in (1, -1)]


def edge_indices(neighbours: int) -> Iterator[tuple[Any, Any]]:
    """Of both ends of each kind of edge, in a field (..., [z,] y, x), NumPy's or PyTensor's."""
    near = {0: slice(None), 1: slice(None, -1), -1: slice(1, None)}
    for step in EDGE_STEPS[neighbours]:
        yield (..., *(near[each] for each in step)), (..., *(near[-each] for each in step))


def edge_ends(field: Any, neighbours: int) -> Iterator[tuple[Any, Any]]:
    return ((field[a], field[b]) for a, b in edge_indices(neighbours))


def edge_count(shape: tuple[int, ...], neighbours: int) -> int:
    return sum(
        math.prod(side - abs(each) for side, each in zip(shape, step, strict=True))
        for step in EDGE_STEPS[neighbours]
    )


def agreement(labels: np.ndarray, neighbours: int) -> np.ndarray:
    """The number of edges with equal labels in each field of `labels` (..., y, x)."""
    counts = [
        sum(np.count_nonzero(a == b) for a, b in edge_ends(field, neighbours))
        for field in labels.reshape(-1, *labels.shape[-2:])
    ]
    return np.array(counts).reshape(labels.shape[:-2])


def inside_region(labels: np.ndarray, neighbours: int) -> np.ndarray:
    """False on contours: at the image's border, and next to another label."""
    inside = np.zeros(labels.shape, bool)
    inside[..., 1:-1, 1:-1] = True
    ends = zip(edge_ends(labels, neighbours), edge_ends(inside, neighbours), strict=True)
    for (a, b), (first, second) in ends:
        first &= a == b
        second &= a == b
    return inside


@cache
def joint_classes(classes: tuple[int, ...]) -> np.ndarray:
    """Each source's label in each joint class, as (joint class, source)."""
    return np.array(list(np.ndindex(*classes)), np.intp)


def likeliest(probability: np.ndarray, axis: int = -3) -> np.ndarray:
    """The argmax over the labels of (..., label, y, x), without NumPy's int64 copy."""
    highest, *others = np.moveaxis(probability, axis, 0)
    labels = np.zeros(highest.shape, np.int8)
    for label, other in enumerate(others, 1):
        labels[other > highest] = label
        highest = np.maximum(highest, other)
    return labels


_REACH = 2  # a smooth source looks as far as its neighbours' neighbours


class Surroundings:
    """Of `pixels`, given as flat positions on a lattice of `shape`."""

    def __init__(self, shape: tuple[int, int], pixels: np.ndarray) -> None:
        self.pixels, (height, width) = pixels, shape
        y, x = np.divmod(pixels, width)
        self._near = {
            (dy, dx): (
                pixels + dy * width + dx,
                (y + dy >= 0) & (y + dy < height) & (x + dx >= 0) & (x + dx < width),
            )
            for dy in range(-_REACH, _REACH + 1)
            for dx in range(-_REACH, _REACH + 1)
        }
        ring = zip(*(self._near[step] for step in neighbour_offsets(8)), strict=True)
        self._ring, self._on_lattice = map(np.array, ring)

    def at(self, fields: np.ndarray, dy: int = 0, dx: int = 0) -> np.ndarray:
        """Fields (..., y, x) at an offset from each pixel; -1 outside the image."""
        positions, inside = self._near[dy, dx]
        flat = fields.reshape(*fields.shape[:-2], -1)
        return np.where(inside, flat.take(positions, axis=-1, mode="clip"), -1)

    def alike(self, labels: np.ndarray, classes: int, neighbours: int) -> np.ndarray:
        """The number of neighbours with each label, as (..., label, pixel)."""
        flat = labels.reshape(*labels.shape[:-2], 1, -1)
        near = flat.take(self._ring[:neighbours], axis=-1, mode="clip")
        same = near == np.arange(classes, dtype=np.int8)[:, None, None]
        same &= self._on_lattice[:neighbours]
        return same.view(np.int8).sum(-2, dtype=np.int8)


def paired(alike: np.ndarray) -> np.ndarray:
    """Counts (..., pixel) of up to eight, two to a byte, as a fit keeps them for every draw."""
    pairs = alike[..., ::2].copy()
    pairs[..., : alike.shape[-1] // 2] += 9 * alike[..., 1::2]
    return pairs


def unpaired(pairs: np.ndarray, pixels: int) -> np.ndarray:
    return np.stack((pairs % 9, pairs // 9), -1).reshape(*pairs.shape[:-1], -1)[..., :pixels]


def summed_out(log_weight: np.ndarray, log_likelihood: np.ndarray) -> np.ndarray:
    """Each pixel's likelihood, averaged over its joint classes. Both are (joint class, pixel)."""
    return _log_sum_exp(log_weight + log_likelihood) - _log_sum_exp(log_weight)


def draw_classes(rng: np.random.Generator, log_weight: np.ndarray) -> np.ndarray:
    """One joint class for each pixel."""
    running = np.exp(log_weight - log_weight.max(0)).cumsum(0)
    return (running <= rng.random(running.shape[1]) * running[-1]).sum(0)


def _log_sum_exp(values: np.ndarray) -> np.ndarray:
    highest = values.max(0)
    return highest + np.log(np.exp(np.maximum(values - highest, -50)).sum(0))  # exp is slow far out
