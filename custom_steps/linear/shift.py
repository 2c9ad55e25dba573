"""A joint move of the mixing and the sources' levels, for variants with no collapsed step."""

from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from unbleed.custom_steps.base import Update
from unbleed.custom_steps.linear.base import LinearStep
from unbleed.custom_steps.linear.mixing import Quadratic, free_entries, regression
from unbleed.models.family import Point
from unbleed.models.priors import Normal


def hastings_correction(forward: Quadratic, backward: Quadratic, change: np.ndarray) -> float:
    return backward.logp(-change) - forward.logp(change)


class LevelShiftStep(LinearStep):
    """Change the mixing while adding a constant to each source plane and to its class means.

    Paper is far from zero, so with the sources held a small change of weight moves a mixture's
    whole level. The shift takes that up and leaves the sources' prior as it was. The proposal is
    the Gauss-Newton normal at the current state, corrected by Metropolis-Hastings.
    """

    name = "level_shift"
    roles = ("mixing", "class_mean", "sources")

    @cached_property
    def selection(self) -> np.ndarray:
        return free_entries(self.problem["mixing"])

    def _moved(self, point: Point, change: np.ndarray) -> tuple[Update, np.ndarray]:
        """The parameters after a `change` (free entries, then shifts), and the shifts by group."""
        free = point["mixing_free"].size
        shift = change[free:].reshape(self.problem.groups.sources.shape)
        means = point["class_mean"] + shift.T[:, None]
        return {"mixing_free": point["mixing_free"] + change[:free], "class_mean": means}, shift

    def around(self, point: Point, change: np.ndarray) -> tuple[float, Quadratic]:
        """The log density after `change`, and the proposal from there."""
        problem, (moved, shift) = self.problem, self._moved(point, change)
        mixing, weights = problem["mixing"].grouped(moved), problem["noise"].grouped(point)
        weights, width, chosen = np.linalg.inv(weights), mixing.shape[1], self.selection
        gram = self.moments(point).gram_at(mixing, shift)
        prior, mean_prior = problem["mixing"].prior, problem["class_mean"].prior
        assert prior is not None and isinstance(mean_prior, Normal)
        logp = prior.logp(moved["mixing_free"]).sum() + mean_prior.logp(moved["class_mean"]).sum()
        logp -= (weights * gram[:, :width, :width]).sum() / 2

        # A shift c acts on the residuals as a last column A c of the matrix would.
        each = regression(weights, gram[:, :width, width:], gram[:, width:, width:])
        groups, _, depth = mixing.shape
        effect = np.zeros((groups, width, depth + 1, change.size))
        effect[:, :, :depth, : chosen.shape[2]] = chosen.reshape(groups, width, depth, -1)
        effect[:, :, depth, chosen.shape[2] :] = block_diag(*mixing).reshape(groups, width, -1)
        effect = effect.reshape(groups, -1, change.size)
        tight = np.broadcast_to(1 / mean_prior.sigma**2, moved["class_mean"].shape)
        pull = (tight * (mean_prior.mu - moved["class_mean"])).sum(1).T.ravel()
        none = np.zeros(chosen.shape[2])
        slope = (each.slope[:, None] @ effect).sum((0, 1)) + np.concatenate((none, pull))
        precision = (effect.mT @ each.precision @ effect).sum(0)
        precision += np.diag(np.concatenate((none, tight.sum(1).T.ravel())))
        return float(logp), Quadratic(slope, precision)

    def update(self, point: Point) -> Update:
        size = point["mixing_free"].size + self.problem.groups.sources.size
        before, forward = self.around(point, np.zeros(size))
        change = forward.draw(self.rng)
        after, backward = self.around(point, change)
        log_ratio = after - before + hastings_correction(forward, backward, change)
        if not log_ratio >= -self.rng.exponential():
            return {}
        moved, shift = self._moved(point, change)
        return moved | {"sources": point["sources"] + shift.T[..., None, None].astype(np.float32)}
