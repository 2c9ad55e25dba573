"""Equation 4 of the paper: smooth sources, without PyMC. `distributions.SmoothField` is its logp.

A pixel on a contour follows its class; `lattice.inside_region` is the paper's flag q. A pixel
inside a region is the mean of the pixels above it and to its left, plus noise of variance
`smooth_var`. Looking only backwards makes this a proper joint distribution that needs no
normaliser, which the paper's mean of all neighbours is not.
"""

from typing import Any

import numpy as np

from unbleed.models.family import Values
from unbleed.models.lattice import Surroundings, inside_region, neighbour_offsets
from unbleed.models.linear.classes import PLANE_DIMS
from unbleed.models.linear.parameter import Groups, Parameter
from unbleed.models.linear.source_draws import draw_smooth
from unbleed.models.linear.sources import IndependentSources, LocalPrior
from unbleed.models.priors import InverseGamma, given_or

_SIMULATED_SPREAD = 0.15  # of a step inside a region, against the class


class SmoothSources(IndependentSources):
    """They follow their class on contours, and their neighbours inside regions."""

    not_integrable = "smooth sources depend on their neighbours"

    def parameters(self, groups: Groups, typical: np.ndarray) -> list[Parameter]:
        shape, scale = self.spec.priors.smooth_var_shape, self.spec.priors.smooth_var_scale
        prior = InverseGamma(shape, given_or(scale, shape * typical / 20))
        return [Parameter("smooth_var", PLANE_DIMS, typical.shape, prior, groups.sources)]

    def start(self, class_var: np.ndarray) -> dict[str, np.ndarray]:
        return {"smooth_var": class_var / 4}

    def simulated(self, class_var: np.ndarray) -> dict[str, np.ndarray]:
        return {"smooth_var": class_var * _SIMULATED_SPREAD**2}

    def declare(
        self, name: str, labels: Any, mean: Any, sd: Any, values: Any, **options: Any
    ) -> Any:
        import pytensor.tensor as pt

        from unbleed.models.linear.distributions import SmoothField

        sd, smooth_sd = pt.broadcast_to(sd, mean.shape), pt.sqrt(values["smooth_var"])
        return SmoothField(name, labels, mean, sd, smooth_sd, self.spec.neighbours, **options)

    def draw(
        self,
        rng: np.random.Generator,
        labels: np.ndarray,
        mean: np.ndarray,
        sd: np.ndarray,
        values: Values,
    ) -> np.ndarray:
        smooth_sd = np.sqrt(values["smooth_var"])
        return draw_smooth(rng, labels, mean, sd, smooth_sd, self.spec.neighbours)

    def members(self, labels: np.ndarray) -> np.ndarray:
        return np.where(inside_region(labels, self.spec.neighbours), -1, labels)

    def local_prior(
        self, around: Surroundings, values: Values, labels: np.ndarray, channels: slice
    ) -> LocalPrior:
        at, offsets = around.at, neighbour_offsets(self.spec.neighbours)
        mean, variance, step_var = (
            _by_channel(values[name])[channels]
            for name in ("class_mean", "class_var", "smooth_var")
        )
        sources = values["sources"].swapaxes(0, 1)[channels, :, None]
        classes = np.arange(mean.shape[2])[:, None]
        alike = around.alike(labels, len(classes), len(offsets))
        inside = alike == len(offsets)
        centre = np.where(inside, (at(sources, -1, 0) + at(sources, 0, -1)) / 2, mean)
        local_variance = np.where(inside, step_var, variance)
        log_weight = values["beta"][:, None, None] * alike
        for dy, dx in offsets:
            # With this label, is that neighbour inside a region instead of on a contour?
            others = [(dy + a, dx + b) for a, b in [(0, 0), *offsets] if (a, b) != (-dy, -dx)]
            freed = np.all([at(labels, *step)[:, None] == classes for step in others], axis=0)
            value, parents = at(sources, dy, dx), [(dy - 1, dx), (dy, dx - 1)]
            share = parents.count((0, 0)) / 2
            deviation = value - sum(at(sources, *step) / 2 for step in parents if step != (0, 0))
            deviation, width = deviation - share * centre, step_var + share**2 * local_variance
            gain = _log_normal(deviation, width) - _log_normal(value - mean, variance)
            log_weight = log_weight + np.where(freed, gain, 0).sum(0)
            pull = freed * share * local_variance / width
            centre, local_variance = centre + pull * deviation, local_variance * (1 - pull * share)
        return LocalPrior(log_weight, centre, local_variance)


def _by_channel(table: np.ndarray) -> np.ndarray:
    """From (source, [label,] channel) to (channel, source, label or 1, 1)."""
    return np.moveaxis(table.reshape(len(table), -1, table.shape[-1]), 2, 0)[..., None]


def _log_normal(deviation: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return -0.5 * (deviation**2 / variance + np.log(variance))
