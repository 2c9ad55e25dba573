"""The Potts normaliser Z(beta), by path sampling.

d log Z / d beta is the prior's expected number of edges with equal labels. That is estimated on
a grid of beta by Swendsen-Wang sweeps with a fixed seed, interpolated and integrated. On a large
lattice it is the share of an endless one, plus an excess in proportion to the border's length.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import ellipk

from unbleed.models.lattice import agreement, edge_count
from unbleed.models.swendsen_wang import cluster_sweeps

_LARGEST_SIDE = 128  # that is simulated
_BORDER = 16  # pixels, beyond which a field is as in an endless lattice unless it is critical
# For each point of the grid. The error, in posterior sds, is about 2 / sqrt(sweeps).
_PIXEL_SWEEPS, _FEWEST_SWEEPS, _MOST_SWEEPS = 400_000, 120, 20_000
_MOST_BULK_RUNS, _PIXELS_A_BULK_RUN = 5, 90_000
_SETTLING_SWEEPS = 8
# Beta times the number of neighbours: fine around the phase transition, coarse beyond.
_GRID = np.concatenate([np.arange(0, 2.4, 0.2), np.arange(2.4, 5, 0.08), 5 * 1.1 ** np.arange(17)])
_FINE = np.concatenate([np.arange(0, 6, 0.01), np.geomspace(6, _GRID[-1], 100)])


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
    rng, labels = np.random.default_rng(0), np.zeros(shape, np.int8)
    sweeps = _SETTLING_SWEEPS + min(max(_PIXEL_SWEEPS // labels.size, _FEWEST_SWEEPS), _MOST_SWEEPS)
    counts = [
        cluster_sweeps(rng, labels, beta, classes, neighbours, sweeps)[_SETTLING_SWEEPS:].mean()
        for beta in _GRID[::-1] / neighbours
    ]
    share = np.array(counts[::-1]) / max(edge_count(shape, neighbours), 1)
    share[0], share[-1] = 1 / classes, 1
    return share


@cache
def _middle_share(classes: int, neighbours: int, runs: int) -> np.ndarray:
    rng, labels = np.random.default_rng(1), np.zeros((_LARGEST_SIDE,) * 2, np.int8)
    middle, counts = labels[_BORDER:-_BORDER, _BORDER:-_BORDER], np.zeros(_GRID.size)
    for knot in reversed(range(_GRID.size)):
        law = (_GRID[knot] / neighbours, classes, neighbours)
        cluster_sweeps(rng, labels, *law, _SETTLING_SWEEPS)
        for _ in range(runs * _FEWEST_SWEEPS):
            cluster_sweeps(rng, labels, *law, 1)
            counts[knot] += agreement(middle, neighbours)
    return counts / (runs * _FEWEST_SWEEPS * edge_count(middle.shape, neighbours))


def _onsager_share(beta: np.ndarray) -> np.ndarray:
    """Exact for two classes and four neighbours on an endless lattice."""
    beta = np.maximum(beta, 1e-4)
    elliptic = ellipk((2 * np.sinh(beta) / np.cosh(beta) ** 2) ** 2)
    return 0.5 + (1 + 2 / np.pi * (2 * np.tanh(beta) ** 2 - 1) * elliptic) / np.tanh(beta) / 4


def _refined(share: np.ndarray) -> np.ndarray:
    """From `_GRID` to `_FINE`. In an ordered field the unequal edges fall off exponentially."""
    return 1 - np.exp(PchipInterpolator(_GRID, np.log(np.maximum(1 - share, 1e-12)))(_FINE))


def _equal_edges(shape: tuple[int, int], classes: int, neighbours: int) -> np.ndarray:
    simulated = (min(shape[0], _LARGEST_SIDE), min(shape[1], _LARGEST_SIDE))
    share, edges = _equal_share(simulated, classes, neighbours), edge_count(shape, neighbours)
    if simulated == shape:
        return _refined(share) * edges
    if (classes, neighbours) == (2, 4):
        coarse, fine = (_onsager_share(grid / neighbours) for grid in (_GRID, _FINE))
    else:
        runs = min(-(-shape[0] * shape[1] // _PIXELS_A_BULK_RUN), _MOST_BULK_RUNS)
        coarse = _middle_share(classes, neighbours, runs)
        fine = _refined(coarse)
    excess = (share - coarse) * edge_count(simulated, neighbours) * sum(shape) / sum(simulated)
    return np.minimum(fine * edges + np.interp(_FINE, _GRID, excess), edges)


@cache
def potts_normaliser(shape: tuple[int, int], classes: int, neighbours: int) -> Normaliser:
    slope = np.maximum.accumulate(_equal_edges(shape, classes, neighbours))  # log Z is convex
    beta = _FINE / neighbours
    areas = np.diff(beta) * (slope[1:] + slope[:-1]) / 2
    value = shape[0] * shape[1] * np.log(classes) + np.concatenate([[0], np.cumsum(areas)])
    return Normaliser(beta, value, slope, np.append(np.diff(slope) / np.diff(beta), 0))
