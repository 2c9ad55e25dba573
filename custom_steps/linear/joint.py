"""The collapsed move for models with priors of the user's own."""

import math
from functools import partial
from typing import Any, ClassVar

import numpy as np

from unbleed.custom_steps import curvature
from unbleed.custom_steps.base import Update, acceptance
from unbleed.custom_steps.kernels.joint import joint_log_posterior, joint_move, written_by
from unbleed.custom_steps.linear.base import LinearStep
from unbleed.custom_steps.linear.collapsed_posterior import CollapsedPosterior
from unbleed.custom_steps.linear.label_sums import LabelSums
from unbleed.custom_steps.linear.user_priors import UserPriors, given_roles, linked_variables
from unbleed.errors import InputError
from unbleed.models.family import Point
from unbleed.models.linear.problem import GAUSSIAN_ROLES
from unbleed.models.linear.reading import LinearReading

_TRAJECTORIES, _WHILE_TUNING, _MOST_LEAPS = 3, 8, 1000
_TARGET_ACCEPTANCE, _FIRST_STEP_SIZE = 0.8, 0.2


class JointStep(LinearStep):
    """Move our parameters and the user's variables behind the others together, given the labels.

    It is `CollapsedStep` with the user's part of the graph compiled into the trajectory. In the
    user's coordinates the ridge is bent, so the trajectories are long and the metric is learnt.
    """

    name = "joint"
    roles = GAUSSIAN_ROLES
    integrates = ("sources",)
    stats_dtypes_shapes: ClassVar[Any] = {
        "joint_acceptance": (np.float64, []),
        "joint_step_size": (np.float64, []),
    }

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.posterior = CollapsedPosterior(self.problem)
        self.priors = UserPriors(self.linear, linked_variables(self.linear))
        self.given = np.concatenate([self.posterior.entries[r] for r in given_roles(self.linear)])
        _ = self.priors.functions  # compiled now, so that forked chains share them

    @classmethod
    def variables(cls, linear: LinearReading) -> list[str]:
        return super().variables(linear) + [str(each.name) for each in linked_variables(linear)]

    @classmethod
    def applies(cls, linear: LinearReading) -> bool:
        if not (linear.owns_sources and given_roles(linear)):
            return False
        variables = linked_variables(linear)
        return bool(variables) and UserPriors(linear, variables).is_differentiable()

    def reset(self) -> None:
        self.tune, self.step_size, self.accepted = True, _FIRST_STEP_SIZE, 0.0
        self.sums = LabelSums(self.problem)
        self.root: np.ndarray | None = None
        self.history: list[np.ndarray] = []
        self.since_change = 0

    def known(self, point: Point) -> Point:
        return point  # the user's variables, and not what they give

    def target(self, point: Point) -> tuple[np.ndarray, tuple]:
        """The position at `point`, and all else that the kernels need."""
        known, posterior = self.linear.known(point), self.posterior
        table, gram = posterior.table(known), posterior.with_prior(self.sums.gram(known["labels"]))
        position = np.concatenate([table[posterior.free], self.priors.vector(point)])
        return position, (table, posterior.layout, gram, self.given, self.priors.inputs(point))

    def logp(self, target: tuple, position: np.ndarray) -> tuple[float, np.ndarray]:
        gradient = np.full(position.size, np.nan)
        return joint_log_posterior(position, gradient, *self.priors.functions, target), gradient

    def propose(
        self, target: tuple, position: np.ndarray, step_size: float, leaps: int
    ) -> tuple[np.ndarray, float]:
        """The end of a Hamiltonian trajectory, and the log of its acceptance ratio."""
        moved, momentum = position.copy(), self.rng.standard_normal(position.size)
        given = (*self.priors.functions, target, self.root, step_size, leaps)
        return moved, joint_move(moved, momentum, *given)

    def update(self, point: Point) -> Update:
        (position, target), rng = self.target(point), self.rng
        if self.root is None:
            position = self._begin(target, position)
        count, self.accepted = _WHILE_TUNING if self.tune else _TRAJECTORIES, 0.0
        for _ in range(count):
            # Mixed step sizes: the short ones reach into funnels and round the bends.
            size = self.step_size * 2 ** rng.uniform(-2, 0.5)
            leaps = min(math.ceil(rng.uniform(1, 2.5) / size), _MOST_LEAPS)
            moved, log_ratio = self.propose(target, position, size, leaps)
            chance = acceptance(log_ratio)
            self.accepted += chance / count
            position = moved if rng.random() < chance else position
            if self.tune:
                self._adapt(position, chance)
        table, own = target[0], self.posterior.free
        table[own] = position[: own.size]
        return self.posterior.point(table) | self.priors.point(position[own.size :])

    def _begin(self, target: tuple, position: np.ndarray) -> np.ndarray:
        """The user's variables start where PyMC puts them, which may be far from the data."""
        if not math.isfinite(self.logp(target, position)[0]):
            names = ", ".join(self.priors.places)
            raise InputError(f"the model is impossible at the start of {names}; give initvals")
        root_at = partial(self._root_at, target)
        if self.tune:
            position = curvature.reach_bulk(partial(self.logp, target), root_at, position)
        self.root = root_at(position)
        return position

    def _root_at(self, target: tuple, position: np.ndarray) -> np.ndarray:
        """From the likelihood's Fisher information, and the curvature of the priors."""
        (table, _, gram, given, inputs), posterior = target, self.posterior
        own, (forward, backward) = posterior.free.size, self.priors.functions
        theirs = position[own:]

        def written(function: Any, size: int, at: np.ndarray) -> np.ndarray:
            packed = np.concatenate([at, np.zeros(given.size), inputs[at.size + given.size :]])
            return written_by(function, packed, size)

        self.logp(target, position)  # which fills the table
        slopes = np.zeros((own + given.size, position.size))
        slopes[:own, :own] = np.eye(own)
        slopes[own:, own:] = curvature.jacobian(partial(written, forward, given.size), theirs).T
        entries = np.concatenate([posterior.free, given])
        information = slopes.T @ posterior.information(table, gram, entries) @ slopes
        information[:own, :own] += np.diag(posterior.prior_curvature(table))
        information[own:, own:] += curvature.measured_curvature(
            lambda at: written(backward, at.size + 1, at)[1:], theirs
        )
        return curvature.covariance_root(information)

    def _adapt(self, position: np.ndarray, chance: float) -> None:
        assert self.root is not None
        self.since_change += 1
        change = (chance - _TARGET_ACCEPTANCE) / math.sqrt(self.since_change)
        self.step_size = min(max(self.step_size * math.exp(change), 1e-4), 1.0)
        self.history.append(position)
        if (root := curvature.learnt_root(self.root, self.history)) is not self.root:
            self.root, self.since_change = root, 4

    def stats(self) -> dict[str, Any]:
        return {"joint_acceptance": self.accepted, "joint_step_size": self.step_size}
