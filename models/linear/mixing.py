"""The mixing matrix A of the paper's equation 1: its forms, its fixed entries and its prior."""

from collections.abc import Callable
from typing import Any

import numpy as np

from unbleed.models.family import Dims
from unbleed.models.linear.mixtures import Mixtures
from unbleed.models.linear.parameter import Groups, Parameter, numbered
from unbleed.models.linear.spec import ModelSpec, Priors
from unbleed.models.priors import Gamma, Normal, Prior, Uniform, given_or


class SeparateMixing:
    """A matrix for each channel: the paper's section 2.3 b. The other forms say how they differ."""

    dims: Dims = ("channel", "mixture", "source")
    couples_channels = False

    def __init__(self, mixtures: int, sources: int, channels: int, one_group: bool) -> None:
        sizes = {"mixture": mixtures, "source": sources}
        self.shape = tuple(sizes.get(dim, channels) for dim in self.dims)
        self.groups = Groups.of(mixtures, sources, channels, one_group or self.couples_channels)

    def anchored(self, mixing: np.ndarray, anchors: Any) -> np.ndarray:
        """Each source shows in its anchor mixture as it is: at unit weight, in its own colours."""
        mixing[..., anchors, np.arange(len(anchors))] = 1
        return mixing

    def index(self) -> np.ndarray:
        """Each weight's flat index, as (mixture, channel, source, channel)."""
        shape = (self.groups.channels, *self.shape[-2:])
        return self.groups.within_channels(np.broadcast_to(numbered(*self.shape), shape))

    def declared(self, mixing: Any, sources: Any) -> Any:
        """The tensor (mixture, channel, y, x) that `mix` computes for arrays."""
        weights = mixing if mixing.ndim == 3 else mixing[None]
        return (weights.transpose(1, 2, 0)[..., None, None] * sources).sum(1)

    def simulated(self, rng: np.random.Generator, crosstalk: tuple[float, float]) -> np.ndarray:
        return rng.uniform(*crosstalk, self.shape)


class SharedMixing(SeparateMixing):
    """One matrix for all channels: section 2.3 a."""

    dims = ("mixture", "source")


class CrossMixing(SeparateMixing):
    """One matrix from all the sources' channels to all the mixtures': section 2.3 c."""

    dims = ("mixture", "channel", "source", "source_channel")
    couples_channels = True

    def anchored(self, mixing: np.ndarray, anchors: Any) -> np.ndarray:
        mixing[anchors, :, np.arange(len(anchors)), :] = np.eye(self.groups.channels)
        return mixing

    def index(self) -> np.ndarray:
        return numbered(*self.shape)

    def declared(self, mixing: Any, sources: Any) -> Any:
        return (mixing[..., None, None] * sources).sum((2, 3))

    def simulated(self, rng: np.random.Generator, crosstalk: tuple[float, float]) -> np.ndarray:
        # Each channel of a ghost is a blend of all the channels of its source.
        blend = rng.dirichlet(np.ones(self.groups.channels), self.shape[:3])
        return blend * rng.uniform(*crosstalk, (*self.shape[:3], 1))


_FORMS = {"separate": SeparateMixing, "shared": SharedMixing, "cross": CrossMixing}


def mixing_form(spec: ModelSpec, mixtures: int, channels: int) -> SeparateMixing:
    return _FORMS[spec.channel_mixing](mixtures, spec.sources, channels, spec.correlated_channels)


def _flat(given: Priors, unit: float) -> Prior:
    bound = given_or(given.mixing_bound, 10 * unit)
    return Uniform(-bound, bound)


def _gaussian(given: Priors, unit: float) -> Prior:
    return Normal(given_or(given.mixing_mean, 0.0), given_or(given.mixing_sd, unit))


def _positive(given: Priors, unit: float) -> Prior:
    mean = given_or(given.mixing_mean, unit / 2)
    sd = given_or(given.mixing_sd, mean / np.sqrt(2))
    return Gamma((mean / sd) ** 2, mean / sd**2)


_PRIORS: dict[str, Callable[[Priors, float], Prior]] = {
    "flat": _flat,
    "gaussian": _gaussian,
    "positive": _positive,
}


def mixing_parameter(
    data: Mixtures, spec: ModelSpec, form: SeparateMixing, anchors: list[int]
) -> Parameter:
    # The weight at which a source alone would explain the most contrasty mixture.
    unit = float(data.sd.max() / data.sd[anchors].max(1).min())
    prior = _PRIORS[spec.mixing_prior](spec.priors, unit)
    fixed = form.anchored(np.full(form.shape, np.nan), anchors)
    index_map = form.groups.matrices(form.index(), form.groups.sources)
    return Parameter("mixing", form.dims, form.shape, prior, index_map, fixed)


def mix(mixing: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """Noise-free mixtures (mixture, channel, y, x), for any of the three shapes of `mixing`."""
    return np.tensordot(mixing, sources, 2) if mixing.ndim == 4 else by_channel(mixing, sources)


def by_channel(matrices: np.ndarray, images: np.ndarray) -> np.ndarray:
    count, channels, *shape = images.shape
    product = matrices @ images.reshape(count, channels, -1).swapaxes(0, 1)
    return product.swapaxes(0, 1).reshape(-1, channels, *shape)
