"""The step for an inferred Potts coupling."""

import math
from collections.abc import Callable

import numpy as np

from unbleed.custom_steps.base import Update
from unbleed.custom_steps.linear.base import LinearStep
from unbleed.custom_steps.slicing import slice_draw
from unbleed.models.family import Point
from unbleed.models.lattice import agreement
from unbleed.models.normaliser import potts_normaliser


class BetaStep(LinearStep):
    r"""Slice-sample each inferred beta from :math:`\exp(\beta S(z)) / Z(\beta)`, where S counts
    the edges with equal labels. Exact for the model's Z, which is itself an estimate."""

    name = "beta"
    roles = ("beta",)

    def conditional(self, point: Point, source: int) -> Callable[[float], float]:
        spec, fields = self.problem.spec, len(self.problem.panels)
        agreed = int(agreement(point["labels"][..., source, :, :], spec.neighbours).sum())
        log_z = potts_normaliser(
            self.problem.data.shape, spec.class_counts[source], spec.neighbours
        )

        def logp(beta: float) -> float:
            inside = 0 < beta < spec.priors.beta_max
            return beta * agreed - fields * log_z(beta) if inside else -math.inf

        return logp

    def update(self, point: Point) -> Update:
        parameter = self.problem["beta"]
        beta, width = parameter.value(point).copy(), 8 / np.sqrt(np.prod(self.problem.data.shape))
        for source in parameter.free:
            beta[source] = slice_draw(
                self.rng, self.conditional(point, source), beta[source], width
            )
        return parameter.entry(beta)
