"""Noise laws: a variance for each plane, a covariance between mixtures, or a known level."""

from typing import Any

import numpy as np

from unbleed.errors import InputError
from unbleed.models.family import Dims, Values
from unbleed.models.linear.mixing import by_channel
from unbleed.models.linear.parameter import ZERO, Groups, Parameter, numbered
from unbleed.models.linear.spec import ModelSpec
from unbleed.models.priors import InverseGamma, InverseWishart, given_or

VARIANCE_DIMS = ("mixture", "channel")
_SIMULATED_CORRELATION = 0.6


class DiagonalNoise:
    """Independent in each plane. The other laws say how they differ."""

    def __init__(self, spec: ModelSpec) -> None:
        self.spec = spec

    def _prior_scale(self, typical: np.ndarray) -> np.ndarray:
        priors = self.spec.priors
        return given_or(priors.noise_scale, priors.noise_shape * typical / 3) * np.ones_like(
            typical
        )

    @staticmethod
    def _on_diagonal(groups: Groups) -> np.ndarray:
        planes = numbered(groups.data.size)
        return groups.matrices(np.where(planes == planes[:, None], planes, ZERO), groups.data)

    def parameter(self, groups: Groups, typical: np.ndarray) -> Parameter:
        """`typical` (mixture, channel) is a rough variance within the classes."""
        prior = InverseGamma(self.spec.priors.noise_shape, self._prior_scale(typical))
        return Parameter(
            "noise_var", VARIANCE_DIMS, typical.shape, prior, self._on_diagonal(groups)
        )

    def implied(self, noise: Any) -> dict[str, Any]:
        """What else the trace holds, by mixture and channel, from an array or a tensor."""
        return {}

    def observe(self, name: str, mixed: Any, noise: Any, planes: Any, pixel_dims: Dims) -> Any:
        """Declare the likelihood of `planes` (mixture, channel, *pixel_dims)."""
        import pymc as pm

        sd = pm.math.sqrt(noise)[..., *(None,) * len(pixel_dims)]
        return pm.Normal(name, mixed, sd, observed=planes, dims=(*VARIANCE_DIMS, *pixel_dims))

    def as_planes(self, observed: np.ndarray) -> np.ndarray:
        """From the layout that `observe` declared."""
        return observed

    def add(self, rng: np.random.Generator, values: Values, mixed: np.ndarray) -> np.ndarray:
        white = rng.standard_normal(mixed.shape, np.float32)
        return mixed + np.sqrt(values["noise_var"])[..., None, None] * white

    def simulated(self, variance: np.ndarray) -> dict[str, np.ndarray]:
        """True values for a simulation that asks for this `variance` (mixture, channel)."""
        return {"noise_var": variance}


class KnownNoise(DiagonalNoise):
    def _variance(self, shape: tuple[int, ...]) -> np.ndarray:
        try:
            sd = np.array(self.spec.noise_sd, float)
            return np.broadcast_to(sd[:, None] if sd.ndim == 1 else sd, shape) ** 2
        except ValueError:
            raise InputError(
                f"noise_sd must be one number, one for each of {shape[0]} mixtures, or "
                f"{shape[0]} x {shape[1]} for mixtures and channels, not {self.spec.noise_sd}"
            ) from None

    def parameter(self, groups: Groups, typical: np.ndarray) -> Parameter:
        known, spread = self._variance(typical.shape), self._on_diagonal(groups)
        return Parameter("noise_var", VARIANCE_DIMS, known.shape, None, spread, known)

    def simulated(self, variance: np.ndarray) -> dict[str, np.ndarray]:
        return {"noise_var": self._variance(variance.shape)}


class FullNoise(DiagonalNoise):
    """Correlated between the mixtures of each channel."""

    def parameter(self, groups: Groups, typical: np.ndarray) -> Parameter:
        (mixtures, channels), shape = typical.shape, self.spec.priors.noise_shape
        index = numbered(channels, mixtures, mixtures)
        lower = np.maximum(index, index.mT)  # both halves are one parameter
        scale = 2 * self._prior_scale(typical).T[..., None] * np.eye(mixtures)
        prior = InverseWishart(2 * shape + mixtures - 1, scale)
        spread = groups.matrices(groups.within_channels(lower), groups.data)
        dims = ("channel", "mixture", "other_mixture")
        return Parameter("noise_cov", dims, index.shape, prior, spread, symmetric=True)

    def implied(self, noise: Any) -> dict[str, Any]:
        return {"noise_var": noise.diagonal(0, 1, 2).T}

    def observe(self, name: str, mixed: Any, noise: Any, planes: Any, pixel_dims: Dims) -> Any:
        import pymc as pm

        order, dims = (*range(1, mixed.ndim), 0), ("channel", *pixel_dims, "mixture")
        covariance = noise[:, *(None,) * len(pixel_dims)]
        data = planes.transpose(order)
        return pm.MvNormal(name, mixed.transpose(order), covariance, observed=data, dims=dims)

    def as_planes(self, observed: np.ndarray) -> np.ndarray:
        return np.moveaxis(observed, -1, 0)

    def add(self, rng: np.random.Generator, values: Values, mixed: np.ndarray) -> np.ndarray:
        white = rng.standard_normal(mixed.shape, np.float32)
        return mixed + by_channel(np.linalg.cholesky(values["noise_cov"]), white)

    def simulated(self, variance: np.ndarray) -> dict[str, np.ndarray]:
        sd = np.sqrt(variance.T)
        correlation = np.where(np.eye(len(variance)), 1, _SIMULATED_CORRELATION)
        return {"noise_var": variance, "noise_cov": sd[:, :, None] * correlation * sd[:, None]}


_LAWS = {"diagonal": DiagonalNoise, "known": KnownNoise, "full": FullNoise}


def noise_law(spec: ModelSpec) -> DiagonalNoise:
    return _LAWS[spec.noise](spec)
