"""The continuous distributions that PyMC lacks: inverse Wishart, and smooth sources."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous, _support_point
from pymc.logprob.abstract import _logprob
from pytensor.tensor.random.op import RandomVariable
from scipy import stats

from unbleed.models.lattice import neighbour_offsets
from unbleed.models.smooth import draw_smooth, neighbour_mean


class InverseWishartRV(RandomVariable):
    name = "inverse_wishart"
    signature = "(),(p,p)->(p,p)"
    dtype = "float64"
    _print_name = ("InverseWishart", "\\operatorname{InverseWishart}")

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, nu: Any, scale: Any, size: Any) -> np.ndarray:
        batch = np.broadcast_shapes(nu.shape, scale.shape[:-2]) if size is None else tuple(size)
        nu, scale = np.broadcast_to(nu, batch), np.broadcast_to(scale, batch + scale.shape[-2:])
        draws = [stats.invwishart(float(nu[at]), scale[at]).rvs(1, rng) for at in np.ndindex(batch)]
        return np.reshape(draws, scale.shape)


class InverseWishart(Continuous):
    """Covariance matrices with `nu` degrees of freedom and mean `scale / (nu - p - 1)`."""

    rv_op = InverseWishartRV()

    @classmethod
    def dist(cls, nu: Any, scale: Any, **kwargs: Any) -> Any:
        return super().dist([pt.as_tensor(nu, dtype="float64"), pt.as_tensor(scale)], **kwargs)

    def support_point(rv: Any, size: Any, nu: Any, scale: Any) -> Any:
        return pt.zeros_like(rv) + scale / (nu + scale.shape[-1] + 1)[..., None, None]

    def logp(value: Any, nu: Any, scale: Any) -> Any:
        size = scale.shape[-1]
        halves = (nu[..., None] - pt.arange(size)) / 2
        log_gamma = pt.gammaln(halves).sum(-1) + size * (size - 1) * np.log(np.pi) / 4
        root = pt.linalg.cholesky(value)
        log_det = 2 * pt.log(pt.diagonal(root, axis1=-2, axis2=-1)).sum(-1)
        spread = pt.trace(pt.linalg.solve(value, scale), axis1=-2, axis2=-1)
        logp = nu * pt.linalg.slogdet(scale / 2)[1] - (nu + size + 1) * log_det - spread
        logp = pt.switch(pt.isnan(log_det), -np.inf, logp / 2 - log_gamma)
        return check_parameters(logp, nu > size - 1, msg="nu > p - 1")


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


class SmoothSources(Continuous):
    """Fields (y, x) that follow their class on contours and their neighbours inside regions.

    `labels`, `mean` and `sd` are given for each pixel; see `unbleed.models.smooth`.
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
