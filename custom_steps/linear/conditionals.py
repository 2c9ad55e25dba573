"""The normal conditionals of the sources and of a background, which both engines use."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.linalg.lapack import dtbtrs

from unbleed.custom_steps.linear.states import StateLikelihood, StateSums
from unbleed.models.family import Point
from unbleed.models.linear.background import KNOTS
from unbleed.models.linear.problem import Matrices, Problem
from unbleed.models.priors import Normal


class SourceConditional(NamedTuple):
    """Sources given data x and a state: normal about `offset + gain @ x`.

    Each array begins with (group, state, source plane).
    """

    offset: np.ndarray
    gain: np.ndarray
    covariance: np.ndarray


def source_conditional(problem: Problem, matrices: Matrices) -> SourceConditional:
    """The m and C of `SourceStep`, for each state."""
    mean, prior = problem.by_state(matrices)
    weighted, prior_precision = (
        np.linalg.solve(matrices.noise, matrices.mixing).mT,
        np.linalg.inv(prior),
    )
    covariance = np.linalg.inv((weighted @ matrices.mixing)[:, None] + prior_precision)
    offset = (covariance @ prior_precision @ mean[..., None])[..., 0]
    return SourceConditional(offset, covariance @ weighted[:, None], covariance)


# The normal distribution of a background's knots, given the pixels' states and weights.
#
# Its precision is Σ_kind (the hats' overlaps ⊗ the kind's precision) + the prior's, which is
# banded. With one kind, one basis makes both of the planes' matrices diagonal, and the planes fall
# apart.

_LATER_KNOTS = ((0, 0), (0, 1), (1, -1), (1, 0), (1, 1))  # that share a cell with one, itself first


class KnotConditional(NamedTuple):
    """The knots are `centre + basis @ u`, and u falls into blocks that are independent."""

    places: np.ndarray  # (group, knot, plane): flat indices of the knots
    centre: np.ndarray  # of the knots' own shape
    basis: np.ndarray  # (group, block, plane, plane of the block)
    shift: np.ndarray  # (group * block, knot * plane of the block): the mean of u
    roots: list[np.ndarray]  # the lower Cholesky factor of each block's precision, in bands

    def _as_knots(self, basis: np.ndarray, values: np.ndarray) -> np.ndarray:
        knots, by_block = np.empty_like(self.centre), (*basis.shape[:2], -1, basis.shape[3])
        knots.flat[self.places] = (values.reshape(by_block) @ basis.mT).sum(1)
        return knots

    def mean(self) -> np.ndarray:
        return self.centre + self._as_knots(self.basis, self.shift)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        pairs = zip(self.roots, rng.standard_normal(self.shift.shape), strict=True)
        noise = np.array([dtbtrs(root, white, uplo="L", trans="T")[0] for root, white in pairs])
        return self.centre + self._as_knots(self.basis, self.shift + noise)

    def least_sd(self) -> np.ndarray:
        """Of each knot, were the later ones known."""
        variances = np.array([root[0] ** -2 for root in self.roots])
        return np.sqrt(self._as_knots(self.basis**2, variances))


def knot_conditional(likelihood: StateLikelihood, point: Point, sums: StateSums) -> KnotConditional:
    """`sums` were taken over the knots of `point`."""
    problem, (mass, deviations) = likelihood.problem, sums.under_knots(likelihood)
    prior, now = problem[KNOTS].prior, np.array(point[KNOTS], float)
    assert isinstance(prior, Normal)
    index = problem[KNOTS].index_map.transpose(0, 3, 1, 2)
    places = index.reshape(problem.groups.data.size, -1)[problem.groups.data].mT
    gap, sd = (np.broadcast_to(a, now.shape).ravel()[places] for a in (prior.mu - now, prior.sigma))
    precision = likelihood.whiten.mT @ likelihood.whiten  # (group, kind, plane, plane)
    slope = np.einsum("gkab,kgbij->gija", precision, deviations).reshape(gap.shape) + gap / sd**2

    basis = (sd[:, 0, :, None] * np.eye(sd.shape[2]))[:, None]  # the prior's precision is then 1
    if len(mass) == 1:
        basis = (basis @ np.linalg.eigh(basis @ precision @ basis)[1]).swapaxes(1, 3)
    roots, shift = [], []
    for g, block in np.ndindex(basis.shape[:2]):
        bands = _bands(mass, basis[g, block].T @ precision[g] @ basis[g, block])
        bands[0] += 1
        roots.append(cholesky_banded(bands, True, lower=True, check_finite=False))
        own = (slope[g] @ basis[g, block]).ravel()
        shift.append(cho_solve_banded((roots[-1], True), own, check_finite=False))
    return KnotConditional(places, now, basis, np.array(shift), roots)


def _bands(mass: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """The likelihood's precision of one block, in LAPACK's lower form."""
    (_, rows, _, columns, _), planes = mass.shape, precision.shape[-1]
    bands = np.zeros(((columns + 2) * planes, rows, columns, planes))
    for dy, dx in _LATER_KNOTS:
        shared = mass[:, :, dy, :, abs(dx)]
        if dx < 0:  # a cell's two diagonals have the same product of hats
            shared = np.roll(shared, 1, 2)
        blocks = np.einsum("kij,kab->aijb", shared, precision)
        for plane in range(planes):
            first = (dy * columns + dx) * planes - plane
            bands[max(first, 0) : first + planes, ..., plane] += blocks[
                max(-first, 0) :, ..., plane
            ]
    return bands.reshape(len(bands), -1)
