"""The normal law of a background's knots, given the pixels' states and weights."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.linalg.lapack import dtbtrs

from unbleed.custom_steps.linear.extended.pixels import StateLaws, Weighted
from unbleed.models.family import Point
from unbleed.models.linear.background import KNOTS
from unbleed.models.linear.problem import Problem
from unbleed.models.priors import Normal

_LATER_KNOTS = ((0, 0), (0, 1), (1, -1), (1, 0), (1, 1))  # that share a cell with one, itself first


class KnotLaw(NamedTuple):
    """Each group's knots lie in one vector, by row, column and plane."""

    mean: np.ndarray  # (group, entry)
    roots: list[np.ndarray]  # the lower Cholesky factor of each precision, in bands

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        white = rng.standard_normal(self.mean.shape)
        pairs = zip(self.roots, white, strict=True)
        return self.mean + [dtbtrs(root, each, uplo="L", trans="T")[0] for root, each in pairs]

    def least_sd(self) -> np.ndarray:
        """Of each entry, were the later ones known."""
        return np.array([1 / root[0] for root in self.roots])


def knot_places(problem: Problem) -> np.ndarray:
    """The flat index of each of a `KnotLaw`'s entries, as (group, entry)."""
    index = problem[KNOTS].spread.transpose(0, 3, 1, 2)
    planes = index.reshape(problem.groups.data.size, -1)[problem.groups.data]
    return planes.mT.reshape(len(planes), -1)


def as_knots(problem: Problem, entries: np.ndarray) -> np.ndarray:
    knots = np.empty(problem[KNOTS].shape)
    knots.flat[knot_places(problem)] = entries
    return knots


def knot_law(laws: StateLaws, point: Point, mass: np.ndarray, misses: np.ndarray) -> KnotLaw:
    """From sums such as `soft_sums`."""
    problem = laws.problem
    prior, places = problem[KNOTS].prior, knot_places(problem)
    assert isinstance(prior, Normal)
    precision = laws.whiten.mT @ laws.whiten
    now, centre, sd = (
        np.broadcast_to(each, problem[KNOTS].shape).ravel()[places]
        for each in (point[KNOTS], prior.mu, prior.sigma)
    )
    slope = np.einsum("gkab,kgbij->gija", precision, misses).reshape(now.shape)
    slope += (centre - now) / sd**2
    roots = []
    for own, prior_sd in zip(precision, sd, strict=True):
        bands = _bands(mass, own)
        bands[0] += prior_sd**-2
        roots.append(cholesky_banded(bands, True, lower=True, check_finite=False))
    pairs = zip(roots, slope, strict=True)
    change = [cho_solve_banded((root, True), each, check_finite=False) for root, each in pairs]
    return KnotLaw(now + change, roots)


def soft_sums(
    problem: Problem, laws: StateLaws, parts: Iterable[Weighted]
) -> tuple[np.ndarray, np.ndarray]:
    """For each kind: the weight under each pair of hats (kind, row, 2, column, 2), and the
    weighted residuals under each hat (kind, group, plane, row, column)."""
    background, width = problem.background, problem.data.shape[1]
    assert background is not None
    (rows, columns), (down, across) = background.shape, background.overlaps
    mass = np.zeros((len(laws.members), 2 * rows, 2 * columns))
    misses = np.zeros((len(laws.members), *problem.groups.data.shape, rows, columns))
    for strip, _, weights in parts:
        for kind, members in enumerate(laws.members):
            own = weights[members]
            weight = own.sum(0)
            mass[kind] += down[strip.rows].T @ (weight.reshape(-1, width) @ across)
            miss = strip.data * weight - laws.mean[:, members].mT.astype(np.float32) @ own
            by_row = (miss.reshape(-1, width) @ background.across).reshape(
                *miss.shape[:2], -1, columns
            )
            misses[kind] += background.down[strip.rows].T @ by_row
    return mass.reshape(-1, rows, 2, columns, 2), misses


def _bands(mass: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """The likelihood's precision of one group's knots, in LAPACK's lower form."""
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
