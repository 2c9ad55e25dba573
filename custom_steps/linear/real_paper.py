"""The steps that the variants for real paper add: the ink's depth, and the background."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from unbleed.custom_steps.base import Update, slice_draw
from unbleed.custom_steps.kernels import states as kernels
from unbleed.custom_steps.label_fields import frozen
from unbleed.custom_steps.linear.base import LinearStep
from unbleed.custom_steps.linear.conditionals import KnotConditional, knot_conditional
from unbleed.custom_steps.linear.states import StateLikelihood, drawn_sums, joint_at, residuals_at
from unbleed.models.family import Point
from unbleed.models.linear.background import KNOTS
from unbleed.models.linear.graph_match import LinearMatch

_SLICE_WIDTH = 1.5  # of the log of the factor, for one pixel


class InkDepthStep(LinearStep):
    """Slice-sample a factor f on each ink's distance from the paper, given the labels alone.

        μ_k(f) = μ_0 + f (μ_k - μ_0),  p(log f) ∝ f^channels p(μ_k(f)) Π_r p(x(r) | z(r), μ_k(f))

    The likelihood has the edges and weights integrated out: once drawn, they hold μ where it was.
    `PottsLabelStep` must follow.
    """

    name = "ink_depth"
    roles = ("class_mean",)
    integrates = ("sources",)

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.integrates = tuple(self.problem.pixel_fields)

    @classmethod
    def applies(cls, linear: LinearMatch) -> bool:
        return super().applies(linear) and len(linear.problem.pixel_fields) > 1

    def update(self, point: Point) -> Update:
        mean, inked = self.problem["class_mean"], self.inked(point)
        for source, classes in enumerate(self.problem.spec.class_counts):
            for label in range(1, classes):
                logp, count = self.conditional(point, inked, source, label)
                factor = math.exp(
                    slice_draw(self.rng, logp, 0.0, _SLICE_WIDTH / (count + 1) ** 0.5)
                )
                point = {**point, **mean.entry(self.scaled(point, source, label, factor))}
        return {mean.variable: point[mean.variable]}

    def scaled(self, point: Point, source: int, label: int, factor: float) -> np.ndarray:
        means = self.problem["class_mean"].value(point).copy()
        means[source, label] += (factor - 1) * (means[source, label] - means[source, 0])
        return means

    def inked(self, point: Point) -> dict[int, kernels.ImageData]:
        """The pixels of each joint class but bare paper, as a page of one row."""
        problem = self.problem
        joint = joint_at(problem, point["labels"]).ravel() * problem.data.seen.ravel()
        pixels = np.flatnonzero(joint)
        data, joint = np.concatenate(residuals_at(problem, point, pixels)), joint[pixels]
        return {
            each: _as_row(data.compress(joint == each, 1))
            for each in range(1, problem.states.joint[-1] + 1)
        }

    def conditional(
        self, point: Point, inked: dict[int, kernels.ImageData], source: int, label: int
    ) -> tuple[Callable[[float], float], int]:
        """The log density of the factor's log, and the number of pixels that tell of it."""
        problem, mean, states = self.problem, self.problem["class_mean"], self.problem.states
        now, doubled = (
            StateLikelihood(
                problem, {**point, **mean.entry(self.scaled(point, source, label, by))}
            ).packed()
            for by in (1, 2)
        )
        parts = [
            (image, now.only(own), (doubled.mean - now.mean)[own])
            for joint, image in inked.items()
            if (states.labels[own := states.joint == joint, source] == label).all()
        ]

        def logp(step: float) -> float:
            assert mean.prior is not None
            factor = math.exp(step)
            prior = mean.prior.logp(self.scaled(point, source, label, factor))[source, label]
            total = prior.sum() + prior.size * step  # the second is the Jacobian
            for image, likelihood, slope in parts:
                scores = np.empty((1, *image.seen.shape), np.float32)
                moved = likelihood._replace(mean=likelihood.mean + np.float32(factor - 1) * slope)
                kernels.score_classes(0, 1, image, moved, scores)
                total += scores.sum(dtype=float)
            return float(total)

        return logp, sum(image.seen.size for image, *_ in parts)


def _as_row(residuals: np.ndarray) -> kernels.ImageData:
    planes, count = residuals.shape
    seen, paper = frozen(np.ones((1, count)), np.int8), np.zeros((planes, 2, count), np.float32)
    row = np.zeros(1, np.intp), np.zeros(1, np.float32)
    return kernels.ImageData(frozen(residuals, np.float32), np.arange(planes), seen, paper, *row)


class BackgroundStep(LinearStep):
    """Draw all knots in one block from their normal conditional, whose precision is banded.

        p(knots | z, w, x) ∝ p(knots) Π_r N(x(r) - b(r); A μ_z, (A V_z A' + R) / w(r))

    See `knot_conditional`.
    """

    name = "background"
    roles = (KNOTS,)
    integrates = ("sources",)

    def conditional(self, point: Point) -> KnotConditional:
        likelihood = StateLikelihood(self.problem, point)
        return knot_conditional(likelihood, point, drawn_sums(likelihood, point, knots=True))

    def update(self, point: Point) -> Update:
        return {KNOTS: self.conditional(point).draw(self.rng)}
