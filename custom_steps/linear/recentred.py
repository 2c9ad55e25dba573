"""Users' variables that are a parameter in other units, such as z in `exp(centre + spread * z)`.

The data confine the parameters to a ridge that is thin and straight, and in z it is thin and bent.
Knowing the relation allows moves in the parameters' own units, and moves of the hyperparameters
that leave the parameters as they are (the interweaving of Yu and Meng, 2011).
"""

import math
from typing import NamedTuple

import numpy as np

from unbleed.custom_steps.curvature import jacobian
from unbleed.custom_steps.linear.user_priors import UserPriors
from unbleed.custom_steps.slicing import slice_draw


class Units(NamedTuple):
    """The user's variables at `places` are `(link(value) - centre) / spread`."""

    places: np.ndarray
    in_logs: np.ndarray  # whether the link is the logarithm
    centre: np.ndarray
    spread: np.ndarray

    @classmethod
    def theirs(cls, size: int) -> "Units":
        """All the variables, as they are."""
        return cls(np.arange(size), np.zeros(size, bool), np.zeros(size), np.ones(size))

    def values(self, vector: np.ndarray) -> np.ndarray:
        linked = self.centre + self.spread * vector[self.places]
        return np.exp(linked, out=linked, where=self.in_logs)

    def vector(self, vector: np.ndarray, values: np.ndarray) -> np.ndarray:
        """`vector`, with these `values` in it."""
        changed = vector.copy()
        changed[self.places] = (_linked(values, self.in_logs) - self.centre) / self.spread
        return changed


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
            ends.append(_linked(self.priors.given(inputs, vector)[self.entries], self.in_logs))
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
    return -np.log(np.abs(units.spread)).sum()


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


def _linked(values: np.ndarray, in_logs: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.log(values, out=values.copy(), where=in_logs)
