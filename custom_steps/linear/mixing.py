"""Gibbs steps for the free entries of the mixing matrix."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from unbleed.custom_steps.base import Update
from unbleed.custom_steps.linear.base import LinearStep
from unbleed.custom_steps.slicing import slice_draw
from unbleed.models.family import Point
from unbleed.models.linear.parameter import Parameter
from unbleed.models.linear.reading import LinearReading
from unbleed.models.priors import Gamma, Terms


class Quadratic(NamedTuple):
    """The log density `slope @ d - d @ precision @ d / 2` of a change `d`."""

    slope: np.ndarray
    precision: np.ndarray

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        noise = np.linalg.cholesky(self.precision) @ rng.standard_normal(self.slope.size)
        return np.linalg.solve(self.precision, self.slope + noise)

    def logp(self, change: np.ndarray) -> float:
        """Normalised, but for a power of 2 pi."""
        miss = change - np.linalg.solve(self.precision, self.slope)
        return float(np.linalg.slogdet(self.precision)[1] - miss @ self.precision @ miss) / 2


def free_entries(mixing: Parameter) -> np.ndarray:
    """Ones where each entry of each group's matrix is each free entry: (group, entry, free)."""
    return (mixing.spread.reshape(len(mixing.spread), -1, 1) == mixing.free).astype(float)


def regression(weights: np.ndarray, crossed: np.ndarray, scatter: np.ndarray) -> Quadratic:
    """For each group, the likelihood of a change to a matrix, flattened by rows.

    `weights` is the inverse noise, `crossed` the sum of residual times source, and `scatter`
    that of source times source.
    """
    slope = (weights @ crossed).reshape(len(weights), -1)
    precision = weights[:, :, None, :, None] * scatter[:, None, :, None, :]
    return Quadratic(slope, precision.reshape(*slope.shape, -1))


def _has_gamma_prior(linear: LinearReading) -> bool:
    return isinstance(linear.problem["mixing"].prior, Gamma)


class MixingStep(LinearStep):
    """Draw the free entries in one block from their normal conditional, a regression of the
    mixtures on the sources. Under the flat prior a draw past its bounds is rejected."""

    name = "mixing"
    roles = ("mixing",)

    @classmethod
    def applies(cls, linear: LinearReading) -> bool:
        return super().applies(linear) and not _has_gamma_prior(linear)

    @cached_property
    def selection(self) -> np.ndarray:
        return free_entries(self.problem["mixing"])

    @cached_property
    def terms(self) -> Terms:
        prior = self.problem["mixing"].prior
        assert prior is not None
        return prior.terms()

    def conditional(self, point: Point) -> Quadratic:
        """Of a change from the current value: the likelihood, and the prior's quadratic terms."""
        mixing, noise = (self.problem[role].grouped(point) for role in ("mixing", "noise"))
        gram, width, chosen = self.moments(point).gram_at(mixing), noise.shape[1], self.selection
        each = regression(
            np.linalg.inv(noise), gram[:, :width, width:-1], gram[:, width:-1, width:-1]
        )
        slope = (each.slope[:, None] @ chosen).sum((0, 1))
        precision = (chosen.mT @ each.precision @ chosen).sum(0)
        value, terms = point["mixing_free"], self.terms
        slope += terms.linear + 2 * terms.square * value
        return Quadratic(slope, precision - 2 * terms.square * np.eye(value.size))

    def update(self, point: Point) -> Update:
        drawn = point["mixing_free"] + self.conditional(point).draw(self.rng)
        inside = self.terms.low < drawn.min() and drawn.max() < self.terms.high
        return {"mixing_free": drawn} if inside else {}


class PositiveMixingStep(MixingStep):
    """Slice-sample each entry under its gamma prior. A block of normal proposals would never be
    accepted when the data ask for a negative weight."""

    name = "positive_mixing"

    @classmethod
    def applies(cls, linear: LinearReading) -> bool:
        return linear.problem.movable("mixing") and _has_gamma_prior(linear)

    def update(self, point: Point) -> Update:
        (slope, precision), value = self.conditional(point), point["mixing_free"].copy()
        for entry, old in enumerate(value.tolist()):
            pull, weight = float(slope[entry]), float(precision[entry, entry])

            def logp(new: float, old: float = old, pull: float = pull, w: float = weight) -> float:
                if new <= 0:
                    return -math.inf
                return (new - old) * (pull - w * (new - old) / 2) + self.terms.log * math.log(new)

            value[entry] = slice_draw(self.rng, logp, old, 2 / math.sqrt(weight))
            slope -= precision[entry] * (value[entry] - old)
        return {"mixing_free": value}
