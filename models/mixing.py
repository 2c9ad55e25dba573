"""The mixing matrix: how channels share it, which entries fix the scale, and its prior."""

import numpy as np

from unbleed.models.mixtures import Mixtures
from unbleed.models.parameter import Groups, Parameter, numbered
from unbleed.models.priors import Gamma, Normal, Prior, Uniform, given_or
from unbleed.models.spec import ModelSpec


def mixing_prior(data: Mixtures, spec: ModelSpec, anchors: list[int]) -> Prior:
    # The weight at which a source alone would explain the most contrasty mixture.
    unit = float(data.sd.max() / data.sd[anchors].max(1).min())
    given = spec.priors
    if spec.mixing_prior == "flat":
        bound = given_or(given.mixing_bound, 10 * unit)
        return Uniform(-bound, bound)
    if spec.mixing_prior == "gaussian":
        return Normal(given_or(given.mixing_mean, 0.0), given_or(given.mixing_sd, unit))
    mean = given_or(given.mixing_mean, unit / 2)
    sd = given_or(given.mixing_sd, mean / np.sqrt(2))
    return Gamma((mean / sd) ** 2, mean / sd**2)


def mixing_parameter(
    data: Mixtures, spec: ModelSpec, groups: Groups, anchors: list[int]
) -> Parameter:
    """Each source appears in its anchor mixture as it is: at unit weight, in its own colours."""
    mixtures, channels, sources = data.count, data.channels, np.arange(spec.sources)
    dims: tuple[str, ...]
    if spec.channel_mixing == "cross":
        dims = ("mixture", "channel", "source", "source_channel")
        index = numbered(mixtures, channels, spec.sources, channels)
        fixed = np.full(index.shape, np.nan)
        fixed[anchors, :, sources, :] = np.eye(channels)
    else:
        leading = {"channel": channels} if spec.channel_mixing == "separate" else {}
        dims = (*leading, "mixture", "source")
        fixed = np.full((*leading.values(), mixtures, spec.sources), np.nan)
        fixed[..., anchors, sources] = 1
        index = np.broadcast_to(numbered(*fixed.shape), (channels, mixtures, spec.sources))
        index = groups.within_channels(index)
    spread = groups.matrices(index, groups.sources)
    return Parameter("mixing", dims, fixed.shape, mixing_prior(data, spec, anchors), spread, fixed)
