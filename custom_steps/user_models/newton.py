"""NUTS that gives way to one Newton proposal a draw, where that does as well."""

import math
from typing import Any

import numpy as np
import pymc as pm

from unbleed.custom_steps import curvature
from unbleed.custom_steps.base import acceptance

# Negative, as the labels pull each draw back towards the last. Much beyond this, squares mix
# slowly.
_CORRELATION = -0.6
_TRIAL = range(20, 50)  # the tuning draws that take both moves
_LEAST_ACCEPTANCE = 0.8
_NUTS_EVERY = 16


def newton_move(
    rng: np.random.Generator, density: curvature.Density, position: np.ndarray, root: np.ndarray
) -> tuple[np.ndarray, float]:
    """The next position, and the chance that the proposal had. With C = `root` @ `root`.T,

        θ' = θ + (1 - ρ) C ∇logp(θ) + sqrt(1 - ρ²) C^½ ε

    A normal distribution of covariance C always accepts that, and ρ is the correlation of its
    draws.
    """
    drift, scale = 1 - _CORRELATION, math.sqrt(1 - _CORRELATION**2)
    (logp, gradient), noise = density(position), rng.standard_normal(position.size)
    step = drift * (gradient @ root) + scale * noise
    moved = position + root @ step
    with np.errstate(all="ignore"):
        new_logp, new_gradient = density(moved)
        back = (step + drift * (new_gradient @ root)) / scale
        chance = acceptance(new_logp - logp + (noise @ noise - back @ back) / 2)
    return moved if rng.random() < chance else position, chance


class NewtonNUTS(pm.NUTS):
    """Given thousands of labels, the parameters are all but normal, and their curvature hardly
    changes. Then `newton_move` needs two gradients where a trajectory needs eight.

    Tuning tries it. If it is mostly accepted, it takes every draw, and NUTS follows in one of
    sixteen, for the tails. NUTS's statistics are NaN in the others.

    References
    ----------
    D. Gamerman (1997), Sampling from the posterior distribution in generalized linear mixed models,
    Statistics and Computing 7.
    """

    def reset_tuning(self, start: Any = None) -> None:
        super().reset_tuning(start)
        self.draws, self.root = 0, np.empty((0, 0))
        self.chances: list[float] = []

    def _density(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        logp, gradient = self._logp_dlogp_func(position)
        return float(logp), gradient.copy()

    def astep(self, q0: Any) -> Any:
        self.draws += 1
        on_trial = self.tune and self.draws in _TRIAL
        passed = len(self.chances) == len(_TRIAL) and np.mean(self.chances) > _LEAST_ACCEPTANCE
        stats: dict[str, Any] = {}
        if on_trial and not self.chances:
            self.root = curvature.measured_root(self._density, q0.data)
        if on_trial or passed:
            moved, chance = newton_move(self.rng, self._density, q0.data, self.root)
            self.chances += [chance] * on_trial
            q0, stats = q0._replace(data=moved.astype(q0.data.dtype)), {"newton_acceptance": chance}
        if passed and self.draws % _NUTS_EVERY:
            return q0, [stats | {"diverging": False}]
        q, (own,) = super().astep(q0)
        return q, [own | stats]
