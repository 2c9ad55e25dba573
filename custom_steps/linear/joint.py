"""The collapsed move for models with priors of the user's own."""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from unbleed.custom_steps import curvature
from unbleed.custom_steps.base import Update
from unbleed.custom_steps.kernels.joint import joint_log_posterior, no_u_turn_move
from unbleed.custom_steps.linear.base import LinearStep
from unbleed.custom_steps.linear.collapsed_posterior import CollapsedPosterior
from unbleed.custom_steps.linear.label_sums import LabelSums
from unbleed.custom_steps.linear.recentred import Recentring, Units, find_recentring
from unbleed.custom_steps.linear.user_priors import UserPriors, given_roles, linked_variables
from unbleed.errors import InputError
from unbleed.models.family import Point
from unbleed.models.linear.problem import GAUSSIAN_ROLES
from unbleed.models.linear.reading import LinearReading

_LEAPS_A_SWEEP = 1200  # shared among as many rounds as they pay for, within these limits
_FEWEST_ROUNDS, _MOST_ROUNDS = 2, 12
_STEP_OCTAVES = (-3, 0.5)  # the short steps reach into funnels and round the bends
_TARGET_ACCEPTANCE, _FIRST_STEP_SIZE = 0.85, 0.2


class Target(NamedTuple):
    """All that the kernels need besides a position: see `kernels.joint`."""

    table: np.ndarray
    layout: tuple
    gram: np.ndarray
    given: np.ndarray
    inputs: np.ndarray
    units: Units


@dataclass
class Tuning:
    """Of the trajectories in one set of units."""

    root: np.ndarray
    step_size: float = _FIRST_STEP_SIZE
    mean_leaps: float = 50.0
    history: list[np.ndarray] = field(default_factory=list)

    def learn(self, position: np.ndarray, chance: float, leaps: int) -> None:
        self.history.append(position)
        gain = len(self.history) ** -0.6
        change = gain * (chance - _TARGET_ACCEPTANCE)
        self.step_size = min(max(self.step_size * math.exp(change), 1e-4), 1.0)
        self.mean_leaps += gain * (leaps - self.mean_leaps)
        self.root = curvature.learnt_root(self.root, self.history)


class JointStep(LinearStep):
    """Move our parameters and the user's variables behind the others together, given the labels.

    It is `CollapsedStep` with the user's part of the graph compiled into no-U-turn trajectories.
    Where it can, it alternates the user's units with the parameters' own: see `recentred`.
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
        self.own = self.posterior.free.size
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
        self.tune, self.sums = True, LabelSums(self.problem)
        self.tunings: list[Tuning] = []  # in the user's units, and in the parameters'
        self.recentring: Recentring | None = None
        self.chances: list[float] = []

    def known(self, point: Point) -> Point:
        return point  # the user's variables, and not what they give

    def target(self, point: Point) -> tuple[np.ndarray, Target]:
        """The position at `point`, in the user's units."""
        known, posterior, units = (
            self.linear.known(point),
            self.posterior,
            Units.theirs(self.priors.size),
        )
        table, gram = posterior.table(known), self.sums.gram(known)
        position = np.concatenate([table[posterior.free], self.priors.vector(point)])
        return position, Target(
            table, posterior.layout, gram, self.given, self.priors.inputs(point), units
        )

    def logp(self, target: Target, position: np.ndarray) -> tuple[float, np.ndarray]:
        gradient = np.full(position.size, np.nan)
        return joint_log_posterior(
            position, gradient, *self.priors.functions, _plain(target)
        ), gradient

    def recentred(self, target: Target, position: np.ndarray) -> tuple[np.ndarray, Target]:
        """The same, in the parameters' units and with the other variables held."""
        assert self.recentring
        theirs, inputs = position[self.own :], target.inputs.copy()
        units, inputs[: theirs.size] = self.recentring.units(inputs, theirs), theirs
        values = np.concatenate([position[: self.own], units.values(theirs)])
        return values, target._replace(inputs=inputs, units=units)

    def update(self, point: Point) -> Update:
        (position, target), own, self.chances = self.target(point), self.own, []
        if not self.tunings:
            position = self._begin(target, position)
        rounds = round(_LEAPS_A_SWEEP / sum(each.mean_leaps for each in self.tunings))
        for _ in range(min(max(rounds, _FEWEST_ROUNDS), _MOST_ROUNDS)):
            position = self._trajectory(self.tunings[0], position, target)
            if self.recentring:
                values, held = self.recentred(target, position)
                if (held.units.spread != 0).all() and math.isfinite(self.logp(held, values)[0]):
                    values = self._trajectory(self.tunings[1], values, held)
                    position = np.append(
                        values[:own], held.units.vector(position[own:], values[own:])
                    )
        target.table[self.posterior.free], theirs = position[:own], position[own:]
        if self.recentring:
            widths = 3 * np.linalg.norm(self.tunings[0].root[own:], axis=1)
            theirs = self.recentring.move_hyperparameters(self.rng, target.inputs, theirs, widths)
        return self.posterior.point(target.table) | self.priors.point(theirs)

    def _trajectory(self, tuning: Tuning, position: np.ndarray, target: Target) -> np.ndarray:
        moved, size = position.copy(), tuning.step_size * 2 ** self.rng.uniform(*_STEP_OCTAVES)
        law = (*self.priors.functions, _plain(target), tuning.root)
        chance, leaps = no_u_turn_move(self.rng, moved, *law, size)
        self.chances.append(chance)
        if self.tune:
            tuning.learn(moved, chance, leaps)
        return moved

    def _begin(self, target: Target, position: np.ndarray) -> np.ndarray:
        """The user's variables start where PyMC puts them, which may be far from the data."""
        if not math.isfinite(self.logp(target, position)[0]):
            names = ", ".join(self.priors.places)
            raise InputError(f"the model is impossible at the start of {names}; give initvals")
        root_at = partial(self._root_at, target)
        if self.tune:
            position = curvature.reach_bulk(partial(self.logp, target), root_at, position)
        self.tunings = [Tuning(root_at(position))]
        self.recentring = find_recentring(self.priors, target.inputs, position[self.own :])
        if self.recentring:
            values, held = self.recentred(target, position)
            moving = np.append(np.arange(self.own), self.own + held.units.places)
            slopes = held.units.spread * np.where(held.units.in_logs, values[self.own :], 1)
            scale = np.append(np.ones(self.own), slopes)
            information = self._information(target, position)[np.ix_(moving, moving)]
            self.tunings += [
                Tuning(curvature.covariance_root(information / scale / scale[:, None]))
            ]
        return position

    def _root_at(self, target: Target, position: np.ndarray) -> np.ndarray:
        return curvature.covariance_root(self._information(target, position))

    def _information(self, target: Target, position: np.ndarray) -> np.ndarray:
        """The likelihood's Fisher information plus the curvature of the priors."""
        posterior, own, inputs, table = self.posterior, self.own, target.inputs, target.table.copy()
        theirs = position[own:]
        table[posterior.free], table[self.given] = position[:own], self.priors.given(inputs, theirs)
        slopes = np.zeros((own + self.given.size, position.size))
        slopes[:own, :own] = np.eye(own)
        slopes[own:, own:] = curvature.jacobian(partial(self.priors.given, inputs), theirs).T
        entries = np.concatenate([posterior.free, self.given])
        information = slopes.T @ posterior.information(table, target.gram, entries) @ slopes
        information[:own, :own] += np.diag(posterior.prior_curvature(table))
        information[own:, own:] += curvature.measured_curvature(
            lambda at: self.priors.logp(inputs, at)[1], theirs
        )
        return information

    def stats(self) -> dict[str, Any]:
        step_size = self.tunings[0].step_size
        return {"joint_acceptance": np.mean(self.chances), "joint_step_size": step_size}


def _plain(target: Target) -> tuple:
    """numba takes plain tuples several times faster than named ones."""
    return (*target[:-1], *target.units)
