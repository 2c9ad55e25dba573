"""The mixing, noise and class parameters as one vector, with the sources integrated out.

Variances stay on their own scale. There the ridge between noise and class variances is straight,
and one fixed metric fits all of it; in logarithms it is thin and curved.
"""

import numpy as np

from unbleed.custom_steps import curvature
from unbleed.custom_steps.kernels.collapsed import hamiltonian_move, log_posterior
from unbleed.models.family import Point
from unbleed.models.linear.parameter import ZERO
from unbleed.models.linear.problem import GAUSSIAN_ROLES, Matrices, Problem
from unbleed.models.priors import InverseWishart, Terms

_SCORING_STEPS, _LEAST_GAIN = 4, 0.5


class CollapsedPosterior:
    """With `in_logs`, the density is that of the logarithms of the positive parameters. Its mode
    lies nearer the posterior mean, and never on a bound."""

    def __init__(self, problem: Problem, *, in_logs: bool = False) -> None:
        self.problem, self.parameters = problem, problem.gaussian_parameters
        self.ends = np.cumsum([0, *(np.prod(p.shape) for p in self.parameters)])
        spans = map(np.arange, self.ends, self.ends[1:])
        self.entries = dict(zip(GAUSSIAN_ROLES, spans, strict=True))  # of the table, by role
        spreads, free, terms = [], [], []
        for parameter, first in zip(self.parameters, self.ends, strict=False):
            spreads.append(
                np.where(parameter.spread == ZERO, self.ends[-1], parameter.spread + first)
            )
        mixing, noise, *by_class = spreads
        by_class = list(Matrices(*spreads).by_joint_class(problem.plane_labels))
        used = np.concatenate([index.ravel() for index in (mixing, noise, *by_class)])
        for parameter, first in zip(self.parameters, self.ends, strict=False):
            if parameter.prior is not None:
                moving = parameter.free[np.isin(parameter.free + first, used)]
                free.append(moving + first)
                each = [np.broadcast_to(t, parameter.shape) for t in parameter.prior.terms()]
                terms.append(np.reshape(each, (len(each), -1))[:, moving])
        self.free = np.concatenate([np.empty(0, np.intp), *free])
        self.terms = Terms(*np.hstack([np.empty((len(Terms._fields), 0)), *terms]))
        if in_logs:
            self.terms = self.terms._replace(log=self.terms.log + (self.terms.low == 0))
        self.spreads = Matrices(*spreads)
        centre = problem.data.median.ravel()[problem.groups.data].astype(float)
        arrays = (mixing, noise, *by_class, centre, self.free, np.array(self.terms))
        self.layout = tuple(np.ascontiguousarray(array) for array in arrays)
        self.noise_prior_gram = self._noise_prior_gram(in_logs)

    def _noise_prior_gram(self, in_logs: bool) -> np.ndarray:
        """An inverse Wishart prior as one more class; otherwise no class at all."""
        noise, (groups, width) = self.problem["noise"], self.problem.groups.data.shape
        if not isinstance(noise.prior, InverseWishart):
            return np.zeros((groups, 0, width + 1, width + 1))
        gram = np.zeros((groups, 1, width + 1, width + 1))
        gram[:, 0, :-1, :-1] = noise.grouped({noise.name: noise.prior.scale})
        gram[:, 0, -1, -1] = noise.prior.nu if in_logs else noise.prior.weight
        return gram

    def with_prior(self, gram: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(np.concatenate((gram, self.noise_prior_gram), axis=1))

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

    def _class_laws(self, tables: np.ndarray, classes: int) -> tuple[np.ndarray, np.ndarray]:
        matrices = Matrices(*(tables[..., spread] for spread in self.spreads))
        mean, variance = matrices.by_joint_class(self.problem.plane_labels)
        if classes > mean.shape[-2]:
            none = np.zeros_like(mean[..., :1, :])
            mean, variance = np.concatenate((mean, none), -2), np.concatenate((variance, none), -2)
        return matrices.observed(mean, variance)

    def information(self, table: np.ndarray, gram: np.ndarray, entries: np.ndarray) -> np.ndarray:
        """The likelihood's Fisher information on some `entries` of the table."""
        value, size = table[entries], entries.size
        # Means and covariances are at most quadratic in each entry: central differences are exact.
        steps = np.zeros((size, table.size))
        steps[np.arange(size), entries] = np.abs(value) + (value == 0)
        ahead, behind = (self._class_laws(table + way * steps, gram.shape[1]) for way in (1, -1))
        whiten = np.linalg.inv(np.linalg.cholesky(self._class_laws(table, gram.shape[1])[1]))
        weight = np.sqrt(np.maximum(gram[:, :, -1:, -1:], 0))
        by_mean = weight * (whiten @ (ahead[0] - behind[0])[..., None])
        by_covariance = weight * np.sqrt(0.5) * (whiten @ (ahead[1] - behind[1]) @ whiten.mT)
        slopes = np.hstack((by_mean.reshape(size, -1), by_covariance.reshape(size, -1)))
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
