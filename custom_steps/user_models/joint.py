"""The collapsed move for models with priors of the user's own."""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from unbleed.custom_steps import curvature
from unbleed.custom_steps.base import Update, slice_draw
from unbleed.custom_steps.curvature import jacobian
from unbleed.custom_steps.kernels.joint import (
    Target,
    Units,
    joint_log_posterior,
    linked,
    no_u_turn_move,
)
from unbleed.custom_steps.linear.base import LinearStep
from unbleed.custom_steps.linear.collapsed_posterior import CollapsedPosterior
from unbleed.custom_steps.linear.states import LabelSums
from unbleed.custom_steps.user_models.user_priors import UserPriors, given_roles, linked_variables
from unbleed.errors import InputError
from unbleed.models.family import Point
from unbleed.models.linear.graph_match import LinearMatch
from unbleed.models.linear.problem import GAUSSIAN_ROLES

# Users' variables that are a parameter in other units, such as z in `exp(centre + scale * z)`.
#
# The data confine the parameters to a ridge that is thin and straight, and in z it is thin and
# bent. Knowing the relation allows moves in the parameters' own units, and moves of the
# hyperparameters that leave the parameters as they are (the interweaving of Yu and Meng, 2011).


class Recentring(NamedTuple):
    """Each of the given `entries` follows the variable at one of `places`, and those at `hyper`."""

    priors: UserPriors
    entries: np.ndarray
    places: np.ndarray
    in_logs: np.ndarray
    hyper: np.ndarray

    def units(self, inputs: np.ndarray, vector: np.ndarray) -> Units:
        """They depend on none of the variables at `places`."""
        vector, ends = vector.copy(), []
        for standard in (0.0, 1.0):
            vector[self.places] = standard
            ends.append(linked(self.priors.given(inputs, vector)[self.entries], self.in_logs))
        return Units(self.places, self.in_logs, ends[0], ends[1] - ends[0])

    def solved(
        self, inputs: np.ndarray, vector: np.ndarray, given: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """`vector`, changed at `places` to yield `given`, and the hyperparameters' log density.

        That is -inf wherever the relation turns out not to hold.
        """
        with np.errstate(all="ignore"):
            units = self.units(inputs, vector)
            vector = units.vector(vector, given[self.entries])
            logp = self.priors.logp(inputs, vector)[0] + log_jacobian(units)
            kept = (np.abs(self.priors.given(inputs, vector) - given) <= 1e-9 * abs(given)).all()
        return vector, logp if kept and math.isfinite(logp) else -math.inf

    def move_hyperparameters(
        self, rng: np.random.Generator, inputs: np.ndarray, vector: np.ndarray, widths: np.ndarray
    ) -> np.ndarray:
        """Slice-sample each in turn."""
        given, moved = self.priors.given(inputs, vector), vector.copy()
        if not self.hyper.size:
            return vector
        again, density = self.solved(inputs, vector, given)
        if density == -math.inf or not np.allclose(again, vector):  # as for z < 0 in `abs(z)`
            return vector
        for place in self.hyper.tolist():

            def logp(value: float, place: int = place) -> float:
                return self.solved(
                    inputs, np.where(np.arange(moved.size) == place, value, moved), given
                )[1]

            moved[place] = slice_draw(rng, logp, moved[place], widths[place])
        return self.solved(inputs, moved, given)[0]


def log_jacobian(units: Units) -> float:
    """The part that depends on the hyperparameters."""
    return -np.log(np.abs(units.scale)).sum()


def find_recentring(priors: UserPriors, inputs: np.ndarray, near: np.ndarray) -> Recentring | None:
    """With as many of the user's variables as allow it, judged at a point in general position."""
    vector = near * (1 + 1e-3 * np.sin(1 + np.arange(near.size))) + 1e-6
    affects = jacobian(lambda at: priors.given(inputs, at), vector) != 0
    given, found = priors.given(inputs, vector), None
    for place in reversed(priors.places.values()):
        for in_logs in (False, True):
            places, logs = np.unique(place), np.full(np.unique(place).size, in_logs)
            if found:
                places, logs = np.append(found.places, places), np.append(found.in_logs, logs)
            entries = affects[places].argmax(1)
            if (affects[places].sum(1) != 1).any() or np.unique(entries).size < entries.size:
                break
            hyper = np.setdiff1d(np.flatnonzero(affects[:, entries].any(1)), places)
            tried = Recentring(priors, entries, places, logs, hyper)
            if tried.solved(inputs, vector, given)[1] > -math.inf:
                found = tried
                break
    return found


_LEAPS_A_SWEEP = 1200  # shared among as many rounds as they pay for, within these limits
_FEWEST_ROUNDS, _MOST_ROUNDS = 2, 12
_STEP_OCTAVES = (-3, 0.5)  # the short steps reach into funnels and round the bends
_TARGET_ACCEPTANCE, _FIRST_STEP_SIZE = 0.85, 0.2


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
    """Step 2 with the user's variables u behind some parameters, by no-U-turn trajectories.

        p(θ, u | z, x) ∝ p(θ) p(u) Π_r p(x(r) | z(r), θ, u)

    The user's part of the graph is compiled into them. Where it can, the step alternates the user's
    units with the parameters' own: see `Recentring`.

    References
    ----------
    M. Hoffman and A. Gelman (2014), The No-U-Turn sampler, JMLR 15.
    Y. Yu and X.-L. Meng (2011), To center or not to center: that is not the question, JCGS 20.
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
    def variables(cls, linear: LinearMatch) -> list[str]:
        return super().variables(linear) + [str(each.name) for each in linked_variables(linear)]

    @classmethod
    def applies(cls, linear: LinearMatch) -> bool:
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
        return joint_log_posterior(position, gradient, *self.priors.functions, target), gradient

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
                if (held.units.scale != 0).all() and math.isfinite(self.logp(held, values)[0]):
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
        chance, leaps = no_u_turn_move(
            self.rng, moved, *self.priors.functions, target, tuning.root, size
        )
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
            slopes = held.units.scale * np.where(held.units.in_logs, values[self.own :], 1)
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
