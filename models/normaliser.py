"""The Potts normaliser Z(beta), by path sampling.

d log Z / d beta is the prior's expected number of edges with equal labels. That is estimated on
a grid of beta by Swendsen-Wang sweeps with a fixed seed, interpolated linearly and integrated.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from unbleed.models.lattice import edge_count
from unbleed.models.swendsen_wang import cluster_sweeps

_LARGEST_SIDE = 128  # larger lattices take this one's share of equal edges
_PIXEL_SWEEPS = 400_000  # for each point of the grid
_SETTLING_SWEEPS = 8
# Beta times the number of neighbours: fine around the phase transition, coarse beyond.
_GRID = np.concatenate([np.arange(0, 2.4, 0.2), np.arange(2.4, 5, 0.08), 5 * 1.1 ** np.arange(17)])


class Normaliser(NamedTuple):
    """Log Z at the knots `beta`, with its slope there and its curvature up to the next knot."""

    beta: Any
    value: Any
    slope: Any
    curvature: Any

    def __call__(self, beta: Any) -> Any:
        """Log Z at one beta. Written to work on PyTensor's tensors too."""
        knot = (beta >= self.beta[1:]).sum()
        gap = beta - self.beta[knot]
        return self.value[knot] + gap * (self.slope[knot] + gap * self.curvature[knot] / 2)


@cache
def _equal_share(shape: tuple[int, int], classes: int, neighbours: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    labels = np.zeros(shape, np.int8)
    sweeps = _SETTLING_SWEEPS + min(_PIXEL_SWEEPS // labels.size, 20_000)
    counts = [
        cluster_sweeps(rng, labels, beta, classes, neighbours, sweeps)[_SETTLING_SWEEPS:].mean()
        for beta in _GRID[::-1] / neighbours
    ]
    share = np.array(counts[::-1]) / max(edge_count(shape, neighbours), 1)
    share[0], share[-1] = 1 / classes, 1
    return np.maximum.accumulate(share)  # log Z is convex


def potts_normaliser(shape: tuple[int, int], classes: int, neighbours: int) -> Normaliser:
    simulated = (min(shape[0], _LARGEST_SIDE), min(shape[1], _LARGEST_SIDE))
    slope = _equal_share(simulated, classes, neighbours) * edge_count(shape, neighbours)
    beta = _GRID / neighbours
    areas = np.diff(beta) * (slope[1:] + slope[:-1]) / 2
    value = shape[0] * shape[1] * np.log(classes) + np.concatenate([[0], np.cumsum(areas)])
    return Normaliser(beta, value, slope, np.append(np.diff(slope) / np.diff(beta), 0))
