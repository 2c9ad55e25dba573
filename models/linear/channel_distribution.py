"""Sources whose channels are correlated, as a PyMC distribution.

`pm.MvNormal` would put the channel last, and take a covariance matrix for every pixel.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pytensor.tensor.random.op import RandomVariable

from unbleed.models.linear.channel_draws import correlated_noise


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
        miss = (value - mean)[..., None, None, :, :, :]
        distance = ((whiten[..., None, None] * miss).sum(-3) ** 2).sum(-3)
        log_det = pt.log(pt.diagonal(root, axis1=-2, axis2=-1)).sum(-1)[..., None, None]
        classes = pt.arange(covariance.shape[-3])[:, None, None]
        own = pt.eq(pt.minimum(labels, classes.max())[..., None, :, :], classes)
        logp = pt.switch(own, -weight[..., None, :, :] * distance / 2 - log_det, 0).sum(-3)
        return (logp + channels * pt.log(weight / (2 * np.pi)) / 2).sum((-2, -1))
