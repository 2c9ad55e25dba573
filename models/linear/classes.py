"""What each source looks like: its classes and its Potts coupling.

Arrays have as many classes as the source with the most. The spare ones hold no pixel and follow
their priors.
"""

import numpy as np

from unbleed.models.linear.mixtures import Mixtures
from unbleed.models.linear.parameter import Groups, Parameter, numbered
from unbleed.models.linear.spec import ModelSpec
from unbleed.models.priors import InverseGamma, Normal, Uniform, given_or

CLASS_DIMS = ("source", "label", "channel")
PLANE_DIMS = ("source", "channel")


def _by_group(index: np.ndarray, groups: Groups, classes: int) -> np.ndarray:
    """Indices (source, label or 1, channel) as (group, source plane, label)."""
    planes = np.moveaxis(index, 1, 2).reshape(groups.sources.size, -1)
    return np.broadcast_to(planes, (len(planes), classes))[groups.sources]


def class_mean_parameter(
    data: Mixtures, spec: ModelSpec, groups: Groups, anchors: list[int]
) -> Parameter:
    """One prior for all classes of a source, so that putting them in order changes nothing."""
    index = numbered(spec.sources, max(spec.class_counts), data.channels)
    low, high = data.extremes
    reach = np.maximum(high - low, np.abs(data.median)).max(1)[anchors, None, None]
    centre = given_or(spec.priors.class_mean_centre, (low + high)[anchors, None] / 2)
    prior = Normal(centre, given_or(spec.priors.class_mean_sd, reach / 2))
    spread = _by_group(index, groups, index.shape[1])
    return Parameter("class_mean", CLASS_DIMS, index.shape, prior, spread)


def class_var_parameter(spec: ModelSpec, groups: Groups, typical: np.ndarray) -> Parameter:
    classes, shape = max(spec.class_counts), spec.priors.class_var_shape
    tied = spec.class_variance == "tied"
    index = numbered(spec.sources, 1 if tied else classes, groups.channels)
    typical = typical if tied else typical[:, None]
    prior = InverseGamma(shape, given_or(spec.priors.class_var_scale, shape * typical / 3))
    dims, extent = (PLANE_DIMS, typical.shape) if tied else (CLASS_DIMS, index.shape)
    return Parameter("class_var", dims, extent, prior, _by_group(index, groups, classes))


def beta_parameter(spec: ModelSpec) -> Parameter:
    fixed = np.array([np.nan if beta == "infer" else beta for beta in spec.betas])
    prior, spread = Uniform(0.0, spec.priors.beta_max), numbered(spec.sources)
    some_fixed = None if np.isnan(fixed).all() else fixed
    return Parameter("beta", ("source",), fixed.shape, prior, spread, some_fixed)
