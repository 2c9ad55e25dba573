"""Step 2: the parameters together, with the sources integrated out."""

import math
from dataclasses import field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from pymc.step_methods.compound import StepMethodState
from pymc.step_methods.state import dataclass_state

from unbleed.custom_steps.base import Update, acceptance
from unbleed.custom_steps.linear.base import LinearStep
from unbleed.custom_steps.linear.collapsed_posterior import CollapsedPosterior
from unbleed.custom_steps.linear.states import LabelSums
from unbleed.models.family import Point
from unbleed.models.linear.graph_match import LinearMatch
from unbleed.models.linear.problem import GAUSSIAN_ROLES

_TRAJECTORIES, _MOST_LEAPS = 4, 64
_ROUND_THE_BEND = 3  # times as many and as long, where the channels mix and can be turned
_TARGET_ACCEPTANCE, _FIRST_STEP_SIZE = 0.8, 0.4


@dataclass_state
class CollapsedStepState(StepMethodState):
    tune: bool
    tuned: int
    step_size: float
    root: np.ndarray | None
    window: list[np.ndarray] = field(default_factory=list)


class CollapsedStep(LinearStep):
    """Move the mixing, noise and class parameters θ by Hamiltonian Monte Carlo, given the labels.

        p(θ | z, x) ∝ p(θ) Π_r N(x(r); A μ_z, A V_z A' + R)

    The paper has no such step. Given the sources, noise and class variances barely move along the
    ridge that joins them. Without the sources the data reduce to sums for each joint class, so
    `kernels.collapsed.log_posterior` costs nothing for each pixel. The metric is the Fisher
    information, fixed with the step size when tuning ends. `SourceStep` must follow.

    References
    ----------
    J. S. Liu (1994), The collapsed Gibbs sampler in Bayesian computations, JASA 89.
    R. M. Neal (2011), MCMC using Hamiltonian dynamics, Handbook of Markov Chain Monte Carlo.
    """

    name = "collapsed"
    roles = GAUSSIAN_ROLES
    integrates = ("sources",)
    stats_dtypes_shapes: ClassVar[Any] = {
        "collapsed_acceptance": (np.float64, []),
        "collapsed_step_size": (np.float64, []),
    }
    _state_class = CollapsedStepState

    @classmethod
    def applies(cls, linear: LinearMatch) -> bool:
        return linear.owns_sources and bool(cls.variables(linear))

    @cached_property
    def posterior(self) -> CollapsedPosterior:
        return CollapsedPosterior(self.problem)

    def reset(self) -> None:
        self.tune, self.tuned, self.step_size = True, 0, _FIRST_STEP_SIZE
        self.root: np.ndarray | None = None
        self.window: list[np.ndarray] = []
        self.acceptance = 0.0
        self.sums = LabelSums(self.problem)

    def update(self, point: Point) -> Update:
        posterior, rng = self.posterior, self.rng
        table, gram = posterior.table(point), self.sums.gram(point)
        if self.root is None:
            self.root = posterior.covariance_root(table, gram)
        self.acceptance = 0.0
        effort = _ROUND_THE_BEND if self.problem.mixing.couples_channels else 1
        trajectories = effort * _TRAJECTORIES
        for momentum in rng.standard_normal((trajectories, posterior.free.size)):
            # Mixed step sizes: the short ones reach into the priors' steep walls, and round the
            # bends of a ridge that a small tuned size betrays as curved.
            size = self.step_size * 2 ** rng.uniform(min(-1.5, math.log2(self.step_size)), 0.5)
            leaps = effort * min(math.ceil(rng.uniform(1, 2.2) / size), _MOST_LEAPS)
            moved, log_ratio = posterior.propose(table, gram, self.root, momentum, size, leaps)
            chance = acceptance(log_ratio)
            self.acceptance += chance / trajectories
            table = moved if rng.random() < chance else table
        if self.tune:
            self._adapt(table, gram)
        return posterior.point(table)

    def _adapt(self, table: np.ndarray, gram: np.ndarray) -> None:
        self.tuned += 1
        change = (self.acceptance - _TARGET_ACCEPTANCE) / math.sqrt(self.tuned)
        self.step_size = min(max(self.step_size * math.exp(change), 0.02), 1.0)
        self.window.append(table)
        if len(self.window) * 2 >= self.tuned:  # windows of doubling length
            self.root = self.posterior.covariance_root(np.mean(self.window, axis=0), gram)
            self.window = []

    def stats(self) -> dict[str, Any]:
        return {"collapsed_acceptance": self.acceptance, "collapsed_step_size": self.step_size}
