"""The smooth source law as a PyMC distribution."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous, _support_point
from pymc.logprob.abstract import _logprob
from pytensor.tensor.random.op import RandomVariable

from unbleed.models.lattice import neighbour_offsets
from unbleed.models.linear.smooth_field import draw_smooth, neighbour_mean


class SmoothSourcesRV(RandomVariable):
    name = "smooth_sources"
    signature = "(y,x),(y,x),(y,x),(),()->(y,x)"
    dtype = "floatX"
    _print_name = ("SmoothSources", "\\operatorname{SmoothSources}")

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, *arguments: Any) -> np.ndarray:
        labels, mean, sd, smooth_sd, neighbours, size = arguments
        if size is not None:
            mean = np.broadcast_to(mean, (*size, *mean.shape[-2:]))
        return draw_smooth(rng, labels, mean, sd, smooth_sd, int(neighbours.item(0)))


class SmoothField(Continuous):
    """Fields (y, x) that follow their class on contours and their neighbours inside regions.

    `labels`, `mean` and `sd` are given for each pixel; see `unbleed.models.linear.smooth_field`.
    """

    rv_op = SmoothSourcesRV()

    @classmethod
    def dist(
        cls, labels: Any, mean: Any, sd: Any, smooth_sd: Any, neighbours: int = 4, **kwargs: Any
    ) -> Any:
        return super().dist([labels, mean, sd, smooth_sd, neighbours], **kwargs)


@_support_point.register(SmoothSourcesRV)
def _smooth_support_point(op: Any, rv: Any, rng: Any, size: Any, *parameters: Any) -> Any:
    return pt.zeros_like(rv) + parameters[1]


@_logprob.register(SmoothSourcesRV)
def _smooth_logp(op: Any, values: Any, rng: Any, size: Any, *parameters: Any, **kwargs: Any) -> Any:
    (value,), (labels, mean, sd, smooth_sd, neighbours) = values, parameters
    middle = (..., slice(1, -1), slice(1, -1))
    shifted = {-1: slice(None, -2), 0: slice(1, -1), 1: slice(2, None)}
    inside = pt.ones_like(labels[middle], bool)
    for dy, dx in neighbour_offsets(8):
        same = pt.eq(labels[..., shifted[dy], shifted[dx]], labels[middle])
        inside &= same | pt.eq(neighbours, 4)[..., None, None] if dy and dx else same
    as_class = pm.logp(pm.Normal.dist(mean, sd), value)
    followed = pm.Normal.dist(neighbour_mean(value)[..., :-1, :-1], smooth_sd[..., None, None])
    change = pt.switch(inside, pm.logp(followed, value[middle]) - as_class[middle], 0)
    return as_class.sum((-2, -1)) + change.sum((-2, -1))
