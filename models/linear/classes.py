"""The classes' means and variances, with the priors of the paper's section 3.1, and beta.

Arrays have as many classes as the source with the most. The spare ones hold no pixel and follow
their priors.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from unbleed.models.family import Dims
from unbleed.models.linear.mixtures import Mixtures
from unbleed.models.linear.parameter import ZERO, Groups, Parameter, lower_halves, numbered
from unbleed.models.linear.spec import ModelSpec
from unbleed.models.priors import InverseGamma, InverseWishart, Normal, Uniform, given_or

CLASS_DIMS = ("source", "class_id", "channel")
PLANE_DIMS = ("source", "channel")


def _by_group(index: np.ndarray, groups: Groups, classes: int) -> np.ndarray:
    """Indices (source, label or 1, channel) as (group, source plane, label)."""
    planes = np.moveaxis(index, 1, 2).reshape(groups.sources.size, -1)
    return np.broadcast_to(planes, (len(planes), classes))[groups.sources]


def class_mean_parameter(
    data: Mixtures, spec: ModelSpec, groups: Groups, anchors: list[int]
) -> Parameter:
    """One prior for all classes of a source, so that putting them in order changes nothing."""
    low, high = data.extremes
    reach = np.maximum(high - low, np.abs(data.median)).max(1)[anchors, None, None]
    return _class_means(spec, groups, (low + high)[anchors, None] / 2, reach / 2)


def ink_mean_parameter(spec: ModelSpec, groups: Groups, depth: np.ndarray) -> Parameter:
    """Over a background, which is the paper: class 0 is then at 0. `depth` is (source, channel)."""
    reach = np.abs(depth).max(1)[:, None, None]
    means = _class_means(spec, groups, depth[:, None], reach / 2)
    paper = np.arange(means.shape[1])[:, None] == 0
    return replace(means, fixed=np.where(paper, 0, np.full(means.shape, np.nan)))


def _class_means(spec: ModelSpec, groups: Groups, centre: np.ndarray, sd: np.ndarray) -> Parameter:
    index, priors = numbered(spec.sources, max(spec.class_counts), groups.channels), spec.priors
    prior = Normal(given_or(priors.class_mean_centre, centre), given_or(priors.class_mean_sd, sd))
    index_map = _by_group(index, groups, index.shape[1])
    return Parameter("class_mean", CLASS_DIMS, index.shape, prior, index_map)


class SeparateChannels:
    """A class has a variance in each channel."""

    def __init__(self, spec: ModelSpec) -> None:
        self.spec, self.tied = spec, spec.class_variance == "tied"
        self.classes = max(spec.class_counts)
        self.variance_dims: Dims = PLANE_DIMS if self.tied else CLASS_DIMS

    def parameter(self, groups: Groups, typical: np.ndarray) -> Parameter:
        """`typical` (source, channel, channel) is a rough covariance within the classes."""
        priors, typical = self.spec.priors, typical.diagonal(0, 1, 2)
        index = numbered(len(typical), 1 if self.tied else self.classes, groups.channels)
        typical, shape = typical if self.tied else typical[:, None], priors.class_var_shape
        prior = InverseGamma(shape, given_or(priors.class_var_scale, shape * typical / 3))
        extent, index_map = (
            typical.shape if self.tied else index.shape,
            self._grouped(index, groups),
        )
        return Parameter("class_var", self.variance_dims, extent, prior, index_map)

    def _grouped(self, index: np.ndarray, groups: Groups) -> np.ndarray:
        return _by_group(index, groups, self.classes)

    def as_matrices(self, parameter: Parameter) -> Parameter:
        """With a grouped form of (group, source plane, source plane, label)."""
        diagonal = np.eye(parameter.index_map.shape[1], dtype=bool)[..., None]
        return replace(
            parameter, index_map=np.where(diagonal, parameter.index_map[:, :, None], ZERO)
        )

    def implied(self, value: Any) -> dict[str, Any]:
        """What else the trace holds, from an array or a tensor."""
        return {}

    def simulated(self, variance: np.ndarray) -> dict[str, np.ndarray]:
        return {}


class CorrelatedChannels(SeparateChannels):
    """A class has a covariance between the channels, which all lie in one group."""

    _SIMULATED_CORRELATION = 0.8

    def parameter(self, groups: Groups, typical: np.ndarray) -> Parameter:
        priors, channels = self.spec.priors, groups.channels
        typical = typical if self.tied else np.repeat(typical[:, None], self.classes, 1)
        prior = InverseWishart.like_variances(
            priors.class_var_shape, priors.class_var_scale, typical
        )
        index = lower_halves(typical.shape).reshape(len(typical), -1, channels, channels)
        own = np.eye(len(index), dtype=bool)[:, None, :, None, None]
        index_map = np.where(own, index.transpose(0, 2, 3, 1)[:, :, None], ZERO)
        index_map = np.broadcast_to(index_map, (*index_map.shape[:-1], self.classes))
        index_map = index_map.reshape(1, groups.sources.size, groups.sources.size, self.classes)
        dims = (*self.variance_dims, "other_channel")
        return Parameter("class_cov", dims, typical.shape, prior, index_map, symmetric=True)

    def as_matrices(self, parameter: Parameter) -> Parameter:
        return parameter

    def implied(self, value: Any) -> dict[str, Any]:
        return {"class_var": value.diagonal(0, value.ndim - 2, value.ndim - 1)}

    def simulated(self, variance: np.ndarray) -> dict[str, np.ndarray]:
        sd = np.sqrt(variance)
        correlation = np.where(np.eye(sd.shape[-1]), 1, self._SIMULATED_CORRELATION)
        return {"class_cov": sd[..., None] * correlation * sd[..., None, :]}


def channel_distribution(spec: ModelSpec) -> SeparateChannels:
    return (CorrelatedChannels if spec.correlated_channels else SeparateChannels)(spec)


def beta_parameter(spec: ModelSpec) -> Parameter:
    fixed = np.array([np.nan if beta == "infer" else beta for beta in spec.betas])
    prior, index_map = Uniform(0.0, spec.priors.beta_max), numbered(spec.sources)
    some_fixed = None if np.isnan(fixed).all() else fixed
    return Parameter("beta", ("source",), fixed.shape, prior, index_map, some_fixed)
