"""Predict blocks of pixels from a fit's chains, run on for a while without those blocks."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.special import softmax
from threadpoolctl import threadpool_limits

from unbleed.models.family import Point
from unbleed.models.linear.forward import paint
from unbleed.models.linear.pointwise import PixelLaw
from unbleed.models.linear.problem import Problem

CHAINS = 2
_FORGETTING, _DRAWS = 25, 35  # sweeps of each chain


def blanked(problem: Problem, point: Point, hidden: np.ndarray) -> Point:
    """With bare paper in the `hidden` pixels, so that nothing is left of what they held."""
    labels = point["labels"].copy()
    for field in labels.reshape(-1, *hidden.shape):
        field[hidden] = np.bincount(field.ravel()).argmax()
    if "sources" not in point:
        return {**point, "labels": labels}
    means = paint(problem["class_mean"].value(point), labels)
    sources = np.where(hidden, means, point["sources"]).astype(np.float32)
    return {**point, "labels": labels, "sources": sources}


def later_points(steps: Sequence[Any], point: Point, rng: np.random.Generator) -> Iterator[Point]:
    for step, stream in zip(steps, rng.spawn(len(steps)), strict=True):
        step.setup_chain(stream, _FORGETTING, _DRAWS)
    with threadpool_limits(1, "blas"):
        for sweep in range(_FORGETTING + _DRAWS):
            for step in steps:
                if sweep == _FORGETTING:
                    step.stop_tuning()
                point = step.step(point)[0]
            if sweep >= _FORGETTING:
                yield point


class PooledLaw:
    """A panel's laws over many draws, with each state's matched in mean and covariance.

    Their plain average would be unfair to smooth sources, whose law at each draw is narrow.
    """

    def __init__(self) -> None:
        self.weight: Any = 0.0
        self.first: Any = 0.0
        self.second: Any = 0.0

    def add(self, law: PixelLaw) -> None:
        share, mean = softmax(law.log_weight, 0)[:, None] + 1e-100, law.mean
        covariance = np.einsum("gqikp,gqjkp->gqijp", law.root, law.root)
        self.weight = self.weight + share
        self.first = self.first + share * mean
        self.second = self.second + share[:, None] * (
            covariance + mean[:, :, None] * mean[:, :, :, None]
        )

    def law(self) -> PixelLaw:
        mean = self.first / self.weight
        covariance = self.second / self.weight[:, None] - mean[:, :, None] * mean[:, :, :, None]
        root = np.moveaxis(np.linalg.cholesky(np.moveaxis(covariance, -1, 0)), 0, -1)
        return PixelLaw(np.log(self.weight[:, 0]), mean, root)
