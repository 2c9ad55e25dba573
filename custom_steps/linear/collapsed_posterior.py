"""The mixing, noise and class parameters as one vector, with the sources integrated out.

Variances stay on their own scale. There the ridge between noise and class variances is straight,
and one fixed metric fits all of it; in logarithms it is thin and curved.
"""

from itertools import repeat

import numpy as np

from unbleed.custom_steps import curvature
from unbleed.custom_steps.kernels.collapsed import (
    ParameterLayout,
    Wisharts,
    hamiltonian_move,
    log_posterior,
)
from unbleed.models.family import Point
from unbleed.models.linear.parameter import ZERO, Parameter, lower_halves
from unbleed.models.linear.problem import GAUSSIAN_ROLES, Matrices, Problem
from unbleed.models.priors import InverseWishart, Terms

_SCORING_STEPS, _LEAST_GAIN = 4, 0.5


def _wisharts(parameters: list[Parameter], firsts: np.ndarray, in_logs: bool) -> Wisharts:
    found: list[tuple[np.ndarray, np.ndarray, float]] = []
    for parameter, first in zip(parameters, firsts, strict=False):
        if isinstance(prior := parameter.prior, InverseWishart):
            square, weight = parameter.shape[-2:], prior.nu if in_logs else prior.weight
            places = first + lower_halves(parameter.shape).reshape(-1, *square)
            found += zip(places, prior.scale.reshape(places.shape), repeat(weight))
    sizes = np.array([len(each[0]) for each in found], np.intp)
    shape = (len(found), *[int(sizes.max(initial=0))] * 2)
    places, scales = np.zeros(shape, np.intp), np.zeros(shape)
    for n, ((own, scale, _), size) in enumerate(zip(found, sizes, strict=True)):
        places[n, :size, :size], scales[n, :size, :size] = own, scale
    return Wisharts(places, scales, sizes, np.array([each[2] for each in found], float))


class CollapsedPosterior:
    """Given a `gram` (group, state, plane + 1, plane + 1). Its lower halves hold the weighted sums
    over (data - centre, 1), and its upper corners the numbers of pixels.

    With `in_logs`, the density is that of the logarithms of the positive parameters. Its mode
    lies nearer the posterior mean, and never on a bound.
    """

    def __init__(self, problem: Problem, *, in_logs: bool = False) -> None:
        self.problem, self.parameters = problem, problem.gaussian_parameters
        self.ends = np.cumsum([0, *(np.prod(p.shape) for p in self.parameters)])
        spans = map(np.arange, self.ends, self.ends[1:])
        self.entries = dict(zip(GAUSSIAN_ROLES, spans, strict=True))  # of the table, by role
        placed, zero = list(zip(self.parameters, self.ends, strict=False)), self.ends[-1]
        self.index_maps = Matrices(
            *(
                np.where(each.index_map == ZERO, zero, each.index_map + first)
                for each, first in placed
            )
        )
        places = (*self.index_maps[:2], *self.index_maps.by_labels(problem.plane_labels))
        # Spare classes are left to the conjugate steps, where there are such.
        used = np.concatenate(
            [a.ravel() for a in (self.index_maps if problem.extended else places)]
        )
        free, terms = [], []
        for parameter, first in placed:
            if parameter.prior is not None:
                moving = parameter.free[np.isin(parameter.free + first, used)]
                free.append(moving + first)
                each = [np.broadcast_to(t, parameter.shape) for t in parameter.prior.terms()]
                terms.append(np.reshape(each, (len(each), -1))[:, moving])
        self.free = np.concatenate([np.empty(0, np.intp), *free])
        self.terms = Terms(*np.hstack([np.empty((len(Terms._fields), 0)), *terms]))
        if in_logs:
            self.terms = self.terms._replace(log=self.terms.log + (self.terms.low == 0))
        self.wisharts = _wisharts(self.parameters, self.ends, in_logs)
        contiguous = np.ascontiguousarray
        mixing, noise, mean, covariance = map(contiguous, places)
        self.layout = ParameterLayout(
            mixing,
            noise,
            mean,
            covariance,
            centre=contiguous(problem.centre, float),
            cover=contiguous(1 - problem.plane_bare),
            pairs=contiguous(np.argwhere(covariance[0, 0] != zero)),
            free=self.free,
            prior=Terms(*map(contiguous, self.terms)),
            wisharts=self.wisharts,
        )

    def table(self, point: Point) -> np.ndarray:
        return np.concatenate([*(p.value(point).ravel() for p in self.parameters), (0.0,)])

    def point(self, table: np.ndarray) -> dict[str, np.ndarray]:
        point: dict[str, np.ndarray] = {}
        for parameter, first, end in zip(self.parameters, self.ends, self.ends[1:], strict=False):
            if parameter.prior is not None:
                value = table[first:end].reshape(parameter.shape)
                point |= parameter.entry(parameter.filled(value))
        return point

    def logp(self, table: np.ndarray, gram: np.ndarray) -> tuple[float, np.ndarray]:
        """The log density, less a constant, and its gradient in the free entries."""
        gradient = np.empty(table.size)
        return log_posterior(table, self.layout, gram, gradient), gradient[self.free]

    def propose(
        self,
        table: np.ndarray,
        gram: np.ndarray,
        root: np.ndarray,
        momentum: np.ndarray,
        step_size: float,
        steps: int,
    ) -> tuple[np.ndarray, float]:
        """The end of a Hamiltonian trajectory, and the log of its acceptance ratio."""
        moved = table.copy()
        return moved, hamiltonian_move(moved, self.layout, gram, root, momentum, step_size, steps)

    def _state_moments(self, tables: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        matrices = Matrices(*(tables[..., index_map] for index_map in self.index_maps))
        return matrices.observed(*self.problem.by_state(matrices))

    def information(self, table: np.ndarray, gram: np.ndarray, entries: np.ndarray) -> np.ndarray:
        """Fisher's, of the likelihood and the Wishart priors, on some `entries` of the table."""
        value, size = table[entries], entries.size
        # Means and covariances are at most quadratic in each entry: central differences are exact.
        steps = np.zeros((size, table.size))
        steps[np.arange(size), entries] = np.abs(value) + (value == 0)
        ahead, behind = (self._state_moments(table + way * steps) for way in (1, -1))
        whiten = _whitening(self._state_moments(table)[1])
        count, weight = (np.maximum(gram[:, :, row, -1, None, None], 0) for row in (0, -1))
        parts = [
            np.sqrt(weight) * (whiten @ (ahead[0] - behind[0])[..., None]),
            np.sqrt(count / 2) * (whiten @ (ahead[1] - behind[1]) @ whiten.mT),
        ]
        for padded, _, side, worth in zip(*self.wisharts, strict=True):
            places = padded[:side, :side]
            whiten = _whitening(table[places])
            parts.append(np.sqrt(worth / 2) * (whiten @ (2 * steps[:, places]) @ whiten.T))
        slopes = np.hstack([part.reshape(size, -1) for part in parts])
        slopes /= 2 * steps.sum(1, keepdims=True)
        return slopes @ slopes.T

    def prior_curvature(self, table: np.ndarray) -> np.ndarray:
        """For each free entry; where its prior is flat or straight, from the prior's width."""
        value = table[self.free]
        terms, positive = self.terms, np.where(value > 0, value, np.inf)
        wall = np.maximum(np.abs(terms.log), terms.log - 2 * terms.inverse / positive) / positive**2
        broad = np.maximum(12 / (terms.high - terms.low) ** 2, terms.linear**2 * (terms.low == 0))
        return wall + broad - 2 * terms.square

    def covariance_root(self, table: np.ndarray, gram: np.ndarray) -> np.ndarray:
        """A square root of the inverse of the Fisher information plus the priors' curvature."""
        if not self.free.size:
            return np.empty((0, 0))
        information = self.information(table, gram, self.free)
        return curvature.covariance_root(information + np.diag(self.prior_curvature(table)))

    def climb(self, table: np.ndarray, gram: np.ndarray) -> np.ndarray:
        """A few steps of Fisher scoring towards the mode, none of them downhill."""

        def table_at(position: np.ndarray) -> np.ndarray:
            moved = table.copy()
            moved[self.free] = position
            return moved

        reached = curvature.climb(
            lambda position: self.logp(table_at(position), gram),
            lambda position: self.covariance_root(table_at(position), gram),
            table[self.free],
            _SCORING_STEPS,
            _LEAST_GAIN,
        )
        return table_at(reached)


def _whitening(covariance: np.ndarray) -> np.ndarray:
    return np.linalg.inv(np.linalg.cholesky(covariance))
