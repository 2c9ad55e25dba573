"""The noise of the paper's equation 1: a variance for each plane, a covariance, or known."""

from typing import Any

import numpy as np

from unbleed.errors import InputError
from unbleed.models.family import Dims, Values
from unbleed.models.linear.parameter import ZERO, Groups, Parameter, lower_halves, numbered
from unbleed.models.linear.spec import ModelSpec, extensions
from unbleed.models.priors import InverseGamma, InverseWishart, given_or

VARIANCE_DIMS = ("mixture", "channel")
_SIMULATED_CORRELATION = 0.6


class DiagonalNoise:
    """Independent in each plane. The other distributions say how they differ."""

    # If not, nothing is integrated out, and the normal of the same variance only makes proposals.
    is_normal = True

    def __init__(self, spec: ModelSpec, mixtures: int, channels: int) -> None:
        self.spec, self.shape = spec, (mixtures, channels)

    @staticmethod
    def _on_diagonal(groups: Groups) -> np.ndarray:
        planes = numbered(groups.data.size)
        return groups.matrices(np.where(planes == planes[:, None], planes, ZERO), groups.data)

    def parameter(self, groups: Groups, typical: np.ndarray) -> Parameter:
        """`typical` (plane, plane) is a rough covariance within the classes."""
        shape, scale = self.spec.priors.noise_shape, self.spec.priors.noise_scale
        usual = typical.diagonal().reshape(self.shape)
        prior = InverseGamma(shape, given_or(scale, shape * usual / 3) * np.ones(self.shape))
        return Parameter("noise_var", VARIANCE_DIMS, self.shape, prior, self._on_diagonal(groups))

    def implied(self, noise: Any) -> dict[str, Any]:
        """What else the trace holds, by mixture and channel, from an array or a tensor."""
        return {}

    def observe(
        self, name: str, mixed: Any, noise: Any, planes: Any, pixel_dims: Dims, weight: Any
    ) -> Any:
        """Declare the likelihood of `planes` (mixture, channel, *pixel_dims).

        A `weight` for each pixel, unless it is None, divides the variances.
        """
        import pymc as pm

        sd = pm.math.sqrt(noise)[..., *(None,) * len(pixel_dims)]
        sd = sd if weight is None else sd / pm.math.sqrt(weight)
        return self.declare(name, mixed, sd, observed=planes, dims=(*VARIANCE_DIMS, *pixel_dims))

    def declare(self, name: str, mean: Any, sd: Any, **options: Any) -> Any:
        """The PyMC variable with this mean and standard deviation."""
        import pymc as pm

        return pm.Normal(name, mean, sd, **options)

    def standard(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        """Draws with a mean of 0 and a variance of 1."""
        return rng.standard_normal(shape, np.float32)

    def as_planes(self, observed: np.ndarray) -> np.ndarray:
        """From the layout that `observe` declared."""
        return observed

    def add(self, rng: np.random.Generator, values: Values, mixed: np.ndarray) -> np.ndarray:
        white = self.standard(rng, mixed.shape)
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
        known, index_map = self._variance(self.shape), self._on_diagonal(groups)
        return Parameter("noise_var", VARIANCE_DIMS, known.shape, None, index_map, known)

    def simulated(self, variance: np.ndarray) -> dict[str, np.ndarray]:
        return {"noise_var": self._variance(variance.shape)}


class FullNoise(DiagonalNoise):
    """Correlated between the mixtures of each channel. Subclasses choose other `blocks`."""

    dims: Dims = ("channel", "mixture", "other_mixture")

    @property
    def blocks(self) -> np.ndarray:
        """The planes of each covariance matrix, as (..., row)."""
        return numbered(*self.shape).T

    def _within_blocks(self) -> tuple[np.ndarray, np.ndarray]:
        return self.blocks[..., None], self.blocks[..., None, :]

    def parameter(self, groups: Groups, typical: np.ndarray) -> Parameter:
        priors, usual = self.spec.priors, typical[self._within_blocks()]
        prior = InverseWishart.like_variances(priors.noise_shape, priors.noise_scale, usual)
        index = np.full(typical.shape, ZERO)
        index[self._within_blocks()] = lower_halves(usual.shape)
        index_map = groups.matrices(index, groups.data)
        return Parameter("noise_cov", self.dims, usual.shape, prior, index_map, symmetric=True)

    def _by_plane(self, blocked: Any) -> Any:
        """From (plane in the order of `blocks`, ...) to (mixture, channel, ...)."""
        return blocked[np.argsort(self.blocks, axis=None).reshape(self.shape)]

    def implied(self, noise: Any) -> dict[str, Any]:
        variances = noise.diagonal(0, noise.ndim - 2, noise.ndim - 1)
        return {"noise_var": self._by_plane(variances.ravel())}

    def _blocked(self, planes: Any) -> Any:
        """From (mixture, channel, *pixels) to (*block, *pixels, row)."""
        return planes.transpose(*range(1, planes.ndim), 0)

    def observe(
        self, name: str, mixed: Any, noise: Any, planes: Any, pixel_dims: Dims, weight: Any
    ) -> Any:
        import pymc as pm

        covariance = noise[..., *(None,) * len(pixel_dims), :, :]
        covariance = covariance if weight is None else covariance / weight[..., None, None]
        dims, data = (*self.dims[:-2], *pixel_dims, self.dims[-2]), self._blocked(planes)
        return pm.MvNormal(name, self._blocked(mixed), covariance, observed=data, dims=dims)

    def as_planes(self, observed: np.ndarray) -> np.ndarray:
        return np.moveaxis(observed, -1, 0)

    def add(self, rng: np.random.Generator, values: Values, mixed: np.ndarray) -> np.ndarray:
        white = rng.standard_normal(mixed.shape, np.float32).reshape(self.blocks.size, -1)
        noise = np.linalg.cholesky(values["noise_cov"]) @ white[self.blocks]
        return mixed + self._by_plane(noise.reshape(white.shape)).reshape(mixed.shape)

    def simulated(self, variance: np.ndarray) -> dict[str, np.ndarray]:
        sd = np.sqrt(variance.ravel()[self.blocks])
        correlation = np.where(np.eye(sd.shape[-1]), 1, _SIMULATED_CORRELATION)
        covariance = sd[..., None] * correlation * sd[..., None, :]
        return {"noise_var": variance, "noise_cov": covariance}


class ChannelNoise(FullNoise):
    """Correlated between the channels of each mixture."""

    dims = ("mixture", "channel", "other_channel")

    @property
    def blocks(self) -> np.ndarray:
        return numbered(*self.shape)

    def _blocked(self, planes: Any) -> Any:
        return planes.transpose(0, *range(2, planes.ndim), 1)

    def as_planes(self, observed: np.ndarray) -> np.ndarray:
        return np.moveaxis(observed, -1, 1)


class JointNoise(FullNoise):
    """Correlated between all planes."""

    dims = ("plane", "other_plane")

    @property
    def blocks(self) -> np.ndarray:
        return numbered(*self.shape).ravel()

    def _blocked(self, planes: Any) -> Any:
        flat = planes[*np.divmod(self.blocks, self.shape[1])]
        return flat.transpose(*range(1, flat.ndim), 0)

    def as_planes(self, observed: np.ndarray) -> np.ndarray:
        return np.moveaxis(observed, -1, 0).reshape(-1, self.shape[1], *observed.shape[:-1])


# For each name in `spec.Noise`: without correlated channels, and with them if that is possible.
NOISES: dict[str, tuple[type[DiagonalNoise], type[DiagonalNoise] | None]] = {
    "diagonal": (DiagonalNoise, ChannelNoise),
    "known": (KnownNoise, KnownNoise),
    "full": (FullNoise, JointNoise),
}


def noise_distribution(spec: ModelSpec, mixtures: int, channels: int) -> DiagonalNoise:
    kind = NOISES[spec.noise][spec.correlated_channels]
    if not kind or (not kind.is_normal and (extensions(spec) or spec.source_prior == "smooth")):
        raise InputError(
            f"noise={spec.noise!r} is not normal, so it needs independent sources, and no "
            "background, tails, edges or correlated channels"
        )
    return kind(spec, mixtures, channels)
