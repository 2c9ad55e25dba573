"""The pixel lattice: neighbours, edges and joint classes."""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

# Each edge once, as a step (down, right) from its first pixel.
EDGE_STEPS = {4: ((0, 1), (1, 0)), 8: ((0, 1), (1, 0), (1, 1), (1, -1))}


def neighbour_offsets(neighbours: int) -> list[tuple[int, int]]:
    return [(sign * dy, sign * dx) for dy, dx in EDGE_STEPS[neighbours] for sign in (1, -1)]


def edge_ends(field: Any, neighbours: int) -> Iterator[tuple[Any, Any]]:
    """Yield a field (..., y, x), NumPy's or PyTensor's, at both ends of each kind of edge."""
    near = {0: slice(None), 1: slice(None, -1), -1: slice(1, None)}
    for dy, dx in EDGE_STEPS[neighbours]:
        yield field[..., near[dy], near[dx]], field[..., near[-dy], near[-dx]]


def edge_count(shape: tuple[int, ...], neighbours: int) -> int:
    return sum((shape[0] - dy) * (shape[1] - abs(dx)) for dy, dx in EDGE_STEPS[neighbours])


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


def likeliest(probability: np.ndarray) -> np.ndarray:
    """The argmax over the labels of (..., label, y, x), without NumPy's int64 copy."""
    highest, *others = np.moveaxis(probability, -3, 0)
    labels = np.zeros(highest.shape, np.int8)
    for label, other in enumerate(others, 1):
        labels[other > highest] = label
        highest = np.maximum(highest, other)
    return labels
