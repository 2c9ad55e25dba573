"""The normaliser Z(beta) of a Potts prior without a field, by simulation.

With N sites, E edges of weight 1 and K classes, count the ways to place B bonds among the equal
edges:

    Z(beta) = sum_B (exp(beta) - 1)^B W(B),    W(B) = sum_z (equal edges of z choose B)
    W(0) = K^N,    W(B + 1) / W(B) = q(B) (E - B) / (B + 1)

where q(B) is the chance that an edge with no bond has equal labels, given B bonds. q is simulated
on a grid of B and interpolated. A grid of beta would not do: from five classes on, the field
jumps from disorder to order at one beta, while q stays smooth in B.
"""

import math
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import PchipInterpolator
from scipy.optimize import brentq
from scipy.sparse.csgraph import connected_components
from scipy.special import gammaln, softmax

from unbleed.models.lattice import edge_count
from unbleed.models.neighbourhood import Lattice, Neighbourhood, is_image
from unbleed.models.swendsen_wang import fixed_bond_sweeps
from unbleed.threads import in_threads

# -log(1 - B / E) times the number of neighbours: close together up to an ordered field.
_KNOTS = np.concatenate([np.arange(0, 6, 0.1), np.geomspace(6, 40, 16)])
# The same, not times that number: a graph's loosest nodes fall into line only here.
_LAST_KNOTS = np.geomspace(0.1, 10, 24)
# Sweeps at a knot: about so many sites in all, but no fewer sweeps than this.
_EFFORT, _EFFORT_AT_TRANSITION, _MOST_SWEEPS = (250_000, 32), (1_000_000, 64), 4000
_BATCHES, _SETTLING_BATCHES = 8, 2
_ROUGH_SIDE = 64
_TINY = 1e-12


def is_near_transition(
    beta: float, classes: int, neighbourhood: Neighbourhood, low: float, high: float
) -> bool:
    """Between these multiples of the critical beta, for three classes or more.

    In an image that is log(1 + sqrt K) with four neighbours, and roughly 0.455 of it with eight. In
    a volume it is just over Bethe's approximation. A graph's may be either.
    """
    degree = neighbourhood.degree
    planar = math.log1p(math.sqrt(classes)) * 0.455 ** math.log2(degree / 4)
    if is_image(neighbourhood) or degree < 3:
        return low < beta / planar < high
    bethe = 1.02 * math.log((classes - 2) / ((classes - 1) ** (1 - 2 / degree) - 1))
    return low * bethe < beta < high * (bethe if isinstance(neighbourhood, Lattice) else planar)


class Normaliser(NamedTuple):
    """The terms of Z's sum, thinned. `deviations` (batch, term) are Monte Carlo errors of
    `log_weight`, as separate batches of the sweeps suggest them."""

    bonds: np.ndarray
    log_weight: np.ndarray
    deviations: np.ndarray

    def terms(self, beta: Any, xp: Any = np) -> Any:
        """Their logarithms, along a new last axis. `xp` is NumPy or PyTensor."""
        return xp.log(xp.expm1(xp.clip(beta, _TINY, 500)))[..., None] * self.bonds + self.log_weight

    def __call__(self, beta: float) -> float:
        terms = self.terms(beta)
        return float(terms.max() + np.log(np.exp(terms - terms.max()).sum()))

    def equal_edges(self, beta: float) -> float:
        """Their expected number, which is the slope of log Z."""
        return float(softmax(self.terms(beta)) @ self.bonds / -np.expm1(-max(beta, _TINY)))

    def matching_beta(self, equal_edges: float, low: float, high: float) -> float:
        """The maximum likelihood estimate within these bounds."""
        wanted = np.clip(equal_edges, self.equal_edges(low), self.equal_edges(high))
        return brentq(lambda beta: self.equal_edges(beta) - wanted, low, high)

    def error(self, beta: float) -> float:
        """The standard error of an estimate near `beta`, in posterior standard deviations."""
        chance = softmax(self.terms(beta))
        gap, bond = self.bonds - chance @ self.bonds, -np.expm1(-max(beta, _TINY))
        # Var B = bond^2 Var S + bond (1 - bond) E S, for S equal edges.
        information = chance @ gap**2 - (1 - bond) * (chance @ self.bonds)
        shifts = self.deviations @ (chance * gap)
        return float(np.sqrt(np.mean(shifts**2) / max(information, bond**2)))


def _simulate(neighbourhood: Neighbourhood, classes: int, knots: np.ndarray) -> np.ndarray:
    """q (batch, knot), with each knot begun where the last one ended."""
    rng, labels = np.random.default_rng(knots), np.zeros(neighbourhood.shape, np.int8)
    edges, found = neighbourhood.edges.first.size, np.empty((_BATCHES, knots.size))

    def run(bonds: int, sites: int, fewest: int) -> np.ndarray:
        size = np.clip(sites // labels.size, fewest, _MOST_SWEEPS) // _BATCHES
        sweeps = size * (_SETTLING_BATCHES + _BATCHES)
        inner = fixed_bond_sweeps(rng, labels, bonds, classes, neighbourhood, sweeps)
        joined = (inner.reshape(-1, size)[_SETTLING_BATCHES:].mean(1) - bonds) / (edges - bonds)
        return joined + (1 - joined) / classes

    for knot, bonds in enumerate(knots):
        found[:, knot] = q = run(bonds, *_EFFORT)
        beta = np.log1p(bonds / (edges - bonds) / q.mean())
        if classes > 2 and is_near_transition(beta, classes, neighbourhood, 0.92, 1.3):
            found[:, knot] = run(bonds, *_EFFORT_AT_TRANSITION)
    return found


@cache
def potts_normaliser(neighbourhood: Neighbourhood, classes: int) -> Normaliser:
    sites, edges, degree = neighbourhood.size, neighbourhood.edges.first.size, neighbourhood.degree
    parts = connected_components(neighbourhood.matrix, return_labels=False)
    # Four terms to a standard deviation of B, which is at least sqrt(B (E - B) / E).
    angles = np.linspace(0, np.pi / 2, math.ceil(4 * np.pi * math.sqrt(edges)) + 1)
    bonds = np.unique(np.round(edges * np.sin(angles) ** 2))
    width = np.gradient(np.concatenate([[-1], bonds, [edges + 1]]))[1:-1]
    ways = gammaln(edges + 1) - gammaln(bonds + 1) - gammaln(edges - bonds + 1)
    base = np.log(width) + ways + sites * math.log(classes)
    if edges == sites - parts or classes == 1:  # no edge closes a loop, or all are equal
        return Normaliser(bonds, base - bonds * math.log(classes), np.zeros((1, bonds.size)))
    knots = _KNOTS / degree
    if not isinstance(neighbourhood, Lattice):
        knots = np.append(knots, _LAST_KNOTS[knots[-1] < _LAST_KNOTS])
    knots = np.unique(np.round(-edges * np.expm1(-knots)).clip(0, edges - 1)).astype(int)
    # Each phase is approached from its own end. The transition lies near one bond a site.
    ordered = knots >= min(2 * edges / degree, knots[-1])
    halves = knots[~ordered], knots[ordered][::-1]
    rising, falling = in_threads(partial(_simulate, neighbourhood, classes), halves)
    q = np.hstack([rising, falling[:, ::-1]])

    def summed_log(q: np.ndarray) -> np.ndarray:
        """Of q below each of `bonds`. In an ordered field 1 - q falls as a power of E - B."""
        curve = PchipInterpolator(-np.log(edges - knots), np.log(np.maximum(1 - q, _TINY)))
        at = -np.log(edges - np.minimum(bonds, knots[-1]))
        log_q = np.log1p(-np.exp(curve(at)))
        return cumulative_trapezoid(log_q, bonds, initial=0) + (log_q[0] - log_q) / 2

    sums = np.array([summed_log(each) for each in (q.mean(0), *q)])
    # W(E) = K^parts is known. The knots share the mismatch by their variances, and what noise can't
    # explain goes where the halves meet: there the phases coexist, and the sweeps lag.
    mismatch = (parts - sites) * math.log(classes) - sums[:, -1:]
    variance = np.log(q).var(0) / _BATCHES * np.gradient(knots) ** 2 + _TINY
    variance[ordered.argmax()] += max(mismatch[0, 0] ** 2 - 9 * variance.sum(), 0)
    sums += mismatch * np.interp(bonds, knots, variance.cumsum() - variance / 2) / variance.sum()
    return Normaliser(bonds, base + sums[0], (sums[1:] - sums[0]) / math.sqrt(len(q) - 1))


def fitted_coupling(
    equal_edges: float, shape: tuple[int, int], classes: int, neighbours: int, highest: float
) -> tuple[float, float]:
    """Beta's estimate up to `highest`, and log Z there: roughly, from a small lattice's Z."""
    small = (min(shape[0], _ROUGH_SIDE), min(shape[1], _ROUGH_SIDE))
    log_z = potts_normaliser(Lattice(small, neighbours), classes)
    scale = max(edge_count(shape, neighbours), 1) / max(edge_count(small, neighbours), 1)
    beta = log_z.matching_beta(equal_edges / scale, 1e-3 * highest, highest)
    return beta, scale * log_z(beta)
