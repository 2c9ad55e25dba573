"""The inverse Wishart distribution, which PyMC lacks."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous
from pytensor.tensor.random.op import RandomVariable
from scipy import stats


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
        # A step that moved the two halves apart would otherwise sample some other law.
        lopsided = ~pt.isclose(value, value.mT, rtol=1e-9, atol=0).all((-2, -1))
        logp = pt.switch(pt.isnan(log_det) | lopsided, -np.inf, logp / 2 - log_gamma)
        return check_parameters(logp, nu > size - 1, msg="nu > p - 1")


def _log_det(root: Any) -> Any:
    return 2 * pt.log(pt.diagonal(root, axis1=-2, axis2=-1)).sum(-1)
