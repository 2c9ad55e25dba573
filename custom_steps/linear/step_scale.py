"""A non-centred move of the variance inside regions."""

import math

import numpy as np

from unbleed.custom_steps.base import Update
from unbleed.custom_steps.linear.base import LinearStep
from unbleed.custom_steps.slicing import slice_draw
from unbleed.models.family import Point
from unbleed.models.lattice import inside_region
from unbleed.models.linear.smooth_field import follow_neighbours, neighbour_mean
from unbleed.models.priors import InverseGamma


class StepScaleStep(LinearStep):
    """Scale all of a plane's steps inside regions together with their standard deviation.

    When those steps are much smaller than the noise, the sources pin `smooth_var` far more tightly
    than the data do. With the standardised steps held instead, it is free to move.
    """

    name = "step_scale"
    roles = ("smooth_var", "sources")

    def update(self, point: Point) -> Update:
        problem, prior = self.problem, self.problem["smooth_var"].prior
        assert isinstance(prior, InverseGamma)
        mixing, noise = problem["mixing"].grouped(point), problem["noise"].grouped(point)
        weighted = np.linalg.solve(noise, mixing).mT
        coupling = weighted @ mixing
        sources, variance = point["sources"].astype(np.float32), point["smooth_var"].copy()
        scale = np.broadcast_to(prior.beta, variance.shape) / variance
        for panel, labels in problem.by_panel(point["labels"]):
            inside = inside_region(labels, problem.spec.neighbours)
            for c in range(len(mixing))[panel.groups]:
                for j, plane in enumerate(sources[:, c]):
                    # The part of the plane that its steps add up to.
                    part = np.zeros_like(plane)
                    part[1:, 1:] = (plane[1:, 1:] - neighbour_mean(plane)) * inside[j, 1:, 1:]
                    follow_neighbours(part, inside[j])
                    seen = part * problem.data.seen if problem.data.missing.size else part
                    pull = weighted[c, j] @ _dots(problem.data.planes[:, c], seen)
                    pull -= coupling[c, j] @ _dots(sources[:, c], seen)
                    weight = coupling[c, j, j] * _dots(part[None], seen)[0]
                    factor = self._draw_factor(pull, weight, prior.alpha, scale[j, c])
                    plane += (factor - 1) * part
                    variance[j, c] *= factor**2
        return {"sources": sources, "smooth_var": variance}

    def _draw_factor(self, pull: float, weight: float, shape: float, scale: float) -> float:
        def logp(log_factor: float) -> float:
            change = math.expm1(log_factor)
            prior = -2 * shape * log_factor - scale * math.exp(-2 * log_factor)
            return change * (pull - weight * change / 2) + prior

        # The width must not depend on where along the scaling the chain is.
        return math.exp(slice_draw(self.rng, logp, 0.0, 0.2))


def _dots(planes: np.ndarray, plane: np.ndarray) -> np.ndarray:
    """Row sums in float32 and the rest in float64, in an order that no thread count changes."""
    return np.einsum("iyx,yx->iy", planes, plane).sum(1, dtype=float)
