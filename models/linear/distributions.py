"""The distributions of the linear model that PyMC lacks."""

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
from unbleed.models.linear.source_draws import correlated_noise, draw_smooth, neighbour_mean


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
        log_det = _log_det(root)
        # Only triangular solves: numba takes over a minute to compile a general one's gradient.
        scale_root = pt.linalg.cholesky(scale)
        spread = (pt.linalg.solve_triangular(root, scale_root, lower=True) ** 2).sum((-2, -1))
        logp = nu * _log_det(scale_root / np.sqrt(2)) - (nu + size + 1) * log_det - spread
        # A step that moved the two halves apart would otherwise sample some other distribution.
        lopsided = ~pt.isclose(value, value.mT, rtol=1e-9, atol=0).all((-2, -1))
        logp = pt.switch(pt.isnan(log_det) | lopsided, -np.inf, logp / 2 - log_gamma)
        return check_parameters(logp, nu > size - 1, msg="nu > p - 1")


def _log_det(root: Any) -> Any:
    return 2 * pt.log(pt.diagonal(root, axis1=-2, axis2=-1)).sum(-1)


# Sources whose channels are correlated, as a PyMC distribution.
#
# `pm.MvNormal` would put the channel last, and take a covariance matrix for every pixel.


class ChannelNormalRV(RandomVariable):
    name = "channel_normal"
    signature = "(c,y,x),(k,c,c),(y,x),(v,u)->(c,y,x)"
    dtype = "floatX"
    _print_name = ("ChannelNormal", "\\operatorname{ChannelNormal}")

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, *arguments: Any) -> np.ndarray:
        mean, covariance, labels, weight, size = arguments
        batch = np.broadcast_shapes(mean.shape[:-3], covariance.shape[:-3], labels.shape[:-2])
        batch = batch if size is None else tuple(size)
        covariance, labels = (
            np.broadcast_to(each, batch + each.shape[-core:]).reshape(-1, *each.shape[-core:])
            for each, core in ((covariance, 3), (labels, 2))
        )
        noise = correlated_noise(rng, covariance, labels).reshape(batch + mean.shape[-3:])
        return mean + noise / np.sqrt(weight[..., None, :, :])


class ChannelNormal(Continuous):
    """Fields (source, channel, y, x), normal at each pixel about `mean`.

    `covariance` (source, [label,] channel, channel) is looked up by the pixel's `labels`
    (source, y, x), and divided by its `weight` (y, x).
    """

    rv_op = ChannelNormalRV()

    @classmethod
    def dist(cls, mean: Any, covariance: Any, labels: Any, weight: Any, **kwargs: Any) -> Any:
        by_label = covariance if covariance.ndim == 4 else covariance[:, None]
        return super().dist([mean, by_label, labels, pt.as_tensor(weight)], **kwargs)

    def support_point(rv: Any, size: Any, mean: Any, *others: Any) -> Any:
        return pt.zeros_like(rv) + mean

    def logp(value: Any, mean: Any, covariance: Any, labels: Any, weight: Any) -> Any:
        root, channels = pt.linalg.cholesky(covariance), covariance.shape[-1]
        whiten = pt.linalg.solve_triangular(root, pt.eye(channels), lower=True)
        deviation = (value - mean)[..., None, None, :, :, :]
        distance = ((whiten[..., None, None] * deviation).sum(-3) ** 2).sum(-3)
        log_det = pt.log(pt.diagonal(root, axis1=-2, axis2=-1)).sum(-1)[..., None, None]
        classes = pt.arange(covariance.shape[-3])[:, None, None]
        own = pt.eq(pt.minimum(labels, classes.max())[..., None, :, :], classes)
        logp = pt.switch(own, -weight[..., None, :, :] * distance / 2 - log_det, 0).sum(-3)
        return (logp + channels * pt.log(weight / (2 * np.pi)) / 2).sum((-2, -1))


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

    `labels`, `mean` and `sd` are given for each pixel; see `unbleed.models.linear.smooth`.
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
