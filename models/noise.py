"""The noise: a variance for each plane, a covariance between mixtures, or a known level."""

import numpy as np

from unbleed.errors import InputError
from unbleed.models.parameter import ZERO, Groups, Parameter, numbered
from unbleed.models.priors import InverseGamma, InverseWishart, given_or
from unbleed.models.spec import ModelSpec


def known_variance(spec: ModelSpec, mixtures: int, channels: int) -> np.ndarray:
    try:
        sd = np.array(spec.noise_sd, float)
        return np.broadcast_to(sd[:, None] if sd.ndim == 1 else sd, (mixtures, channels)) ** 2
    except ValueError:
        raise InputError(
            f"noise_sd must be one number, one for each of {mixtures} mixtures, or "
            f"{mixtures} x {channels} for mixtures and channels, not {spec.noise_sd}"
        ) from None


def noise_parameter(spec: ModelSpec, groups: Groups, typical: np.ndarray) -> Parameter:
    (mixtures, channels), shape = typical.shape, spec.priors.noise_shape
    scale = given_or(spec.priors.noise_scale, shape * typical / 3) * np.ones(typical.shape)
    if spec.noise == "full":
        index = numbered(channels, mixtures, mixtures)
        lower = np.maximum(index, index.mT)  # both halves are one parameter
        prior = InverseWishart(2 * shape + mixtures - 1, 2 * scale.T[..., None] * np.eye(mixtures))
        spread = groups.matrices(groups.within_channels(lower), groups.data)
        return Parameter(
            "noise_cov", ("channel", "mixture", "other_mixture"), index.shape, prior, spread
        )
    planes = numbered(mixtures * channels)
    spread = groups.matrices(np.where(planes == planes[:, None], planes, ZERO), groups.data)
    dims = ("mixture", "channel")
    if spec.noise == "known":
        known = known_variance(spec, mixtures, channels)
        return Parameter("noise_var", dims, known.shape, None, spread, known)
    return Parameter("noise_var", dims, scale.shape, InverseGamma(shape, scale), spread)
