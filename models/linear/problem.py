"""Data and a spec, resolved into parameters with priors. Needs no PyMC."""

from collections.abc import Iterable, Iterator
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from unbleed.errors import InputError
from unbleed.models.family import Point, Values
from unbleed.models.lattice import joint_classes
from unbleed.models.linear import classes
from unbleed.models.linear.independent import IndependentSources
from unbleed.models.linear.mixing import mixing_form, mixing_parameter
from unbleed.models.linear.mixtures import Mixtures
from unbleed.models.linear.noise import VARIANCE_DIMS, noise_law
from unbleed.models.linear.parameter import Parameter
from unbleed.models.linear.smooth import SmoothSources
from unbleed.models.linear.spec import ModelSpec

FAMILY = "linear"
SOURCE_DIMS = ("source", "channel", "y", "x")
GAUSSIAN_ROLES = ("mixing", "noise", "class_mean", "class_var")
_SOURCE_LAWS = {"independent": IndependentSources, "smooth": SmoothSources}


def source_law(spec: ModelSpec) -> IndependentSources:
    return _SOURCE_LAWS[spec.source_prior](spec)


class Matrices(NamedTuple):
    """The Gaussian part of the model, by group. Leading batch axes are allowed."""

    mixing: np.ndarray  # (group, data plane, source plane)
    noise: np.ndarray  # (group, data plane, data plane)
    mean: np.ndarray  # (group, source plane, label)
    variance: np.ndarray  # (group, source plane, label)

    def by_joint_class(self, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Source means and variances (group, joint class, source plane)."""
        planes = np.arange(labels.shape[1])
        return self.mean[..., planes, labels], self.variance[..., planes, labels]

    def observed(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and covariance of the data, with sources of this law integrated out."""
        mixing = self.mixing[..., None, :, :]
        covariance = (mixing * variance[..., None, :]) @ mixing.mT + self.noise[..., None, :, :]
        return mean @ self.mixing.mT, covariance


class Panel(NamedTuple):
    """The groups that share one set of label fields: all of them, or one channel's."""

    number: int
    groups: slice


def require_enough_mixtures(data: Mixtures, spec: ModelSpec) -> None:
    if spec.sources > data.count:
        raise InputError(f"{spec.sources} sources need at least as many mixtures, not {data.count}")
    if spec.anchors and max(spec.anchors) >= data.count:
        raise InputError(f"anchors {spec.anchors} count from 0; there are {data.count} mixtures")


class Problem:
    """Everything about a fit but its random state.

    `spec.anchors` must be set. `spread` (mixture, channel) is a rough variance within the classes,
    which scales the variances' priors.
    """

    def __init__(self, data: Mixtures, spec: ModelSpec, spread: np.ndarray) -> None:
        require_enough_mixtures(data, spec)
        assert spec.anchors is not None
        self.data, self.spec, self.spread = data, spec, spread
        self.mixing = mixing_form(spec, data.count, data.channels)
        self.noise, self.sources = noise_law(spec), source_law(spec)
        self.groups, anchors = self.mixing.groups, list(spec.anchors)
        self.parameters = {
            "mixing": mixing_parameter(data, spec, self.mixing, anchors),
            "noise": self.noise.parameter(self.groups, spread),
            "class_mean": classes.class_mean_parameter(data, spec, self.groups, anchors),
            "class_var": classes.class_var_parameter(spec, self.groups, spread[anchors]),
            "beta": classes.beta_parameter(spec),
            **{each.name: each for each in self.sources.parameters(self.groups, spread[anchors])},
        }

    def __getitem__(self, role: str) -> Parameter:
        return self.parameters[role]

    def with_data(self, data: Mixtures) -> Self:
        """For other data of the same shape. The priors stay as they are."""
        changed = copy(self)
        changed.data = data
        return changed

    def without_priors(self, roles: Iterable[str]) -> Self:
        """With these parameters left to others; a point then holds each whole, under its name."""
        changed = copy(self)
        given = {role: replace(self[role], prior=None, fixed=None) for role in roles}
        changed.parameters = self.parameters | given
        return changed

    def movable(self, role: str) -> bool:
        return role in self.parameters and self[role].prior is not None and self[role].free.size > 0

    @property
    def classes_differ_in_variance(self) -> bool:
        return "label" in self["class_var"].dims

    @property
    def gaussian_parameters(self) -> list[Parameter]:
        return [self[role] for role in GAUSSIAN_ROLES]

    def matrices(self, point: Point) -> Matrices:
        return Matrices(*(parameter.grouped(point) for parameter in self.gaussian_parameters))

    def matrices_of(self, values: Values) -> Matrices:
        return Matrices(*(each.group(values[each.name]) for each in self.gaussian_parameters))

    def point(self, matrices: Matrices) -> dict[str, np.ndarray]:
        """The nearest values that this variant allows."""
        point: dict[str, np.ndarray] = {}
        for parameter, grouped in zip(self.gaussian_parameters, matrices, strict=True):
            point |= parameter.entry(parameter.filled(parameter.average(grouped)))
        return point

    def values(self, point: Point) -> dict[str, np.ndarray]:
        """Every parameter under its name in the trace, fixed entries included."""
        values = {parameter.name: parameter.value(point) for parameter in self.parameters.values()}
        return values | self.noise.implied(values[self["noise"].name])

    def point_of(self, values: Values) -> dict[str, np.ndarray]:
        """The reverse of `values`, for the parameters that are there."""
        point: dict[str, np.ndarray] = {}
        for parameter in self.parameters.values():
            if parameter.name in values:
                point |= parameter.entry(values[parameter.name])
        return point

    def traced(self, point: Point) -> dict[str, np.ndarray]:
        """`values` without a beta that is only a setting."""
        values = self.values(point)
        return values if self["beta"].free.size else {k: values[k] for k in values if k != "beta"}

    @cached_property
    def dims(self) -> dict[str, tuple[str, ...]]:
        """The dims of each of `values`."""
        named = {parameter.name: parameter.dims for parameter in self.parameters.values()}
        return named | {"noise_var": VARIANCE_DIMS}

    @cached_property
    def plane_labels(self) -> np.ndarray:
        """The label of each of a group's source planes, as (joint class, source plane)."""
        owners = self.groups.sources[0] // self.data.channels
        return np.ascontiguousarray(joint_classes(self.spec.class_counts)[:, owners])

    @cached_property
    def panels(self) -> list[Panel]:
        if self.spec.channel_labels == "shared":
            return [Panel(0, slice(None))]
        return [Panel(group, slice(group, group + 1)) for group in range(self.data.channels)]

    @property
    def label_dims(self) -> tuple[str, ...]:
        leading = () if self.spec.channel_labels == "shared" else ("channel",)
        return (*leading, "source", "y", "x")

    @property
    def label_shape(self) -> tuple[int, ...]:
        return tuple(len(self.coords[dim]) for dim in self.label_dims)

    @property
    def source_shape(self) -> tuple[int, ...]:
        return (self.spec.sources, *self.data.planes.shape[1:])

    def as_panels(self, labels: np.ndarray) -> np.ndarray:
        return labels.reshape(len(self.panels), self.spec.sources, *self.data.shape)

    def by_panel(self, labels: np.ndarray) -> Iterator[tuple[Panel, np.ndarray]]:
        return zip(self.panels, self.as_panels(labels), strict=True)

    @cached_property
    def coords(self) -> dict[str, np.ndarray]:
        sizes = {
            "mixture": self.data.count,
            "source": self.spec.sources,
            "label": max(self.spec.class_counts),
            "channel": self.data.channels,
            "y": self.data.shape[0],
            "x": self.data.shape[1],
        }
        for parameter in self.parameters.values():
            sizes |= dict(zip(parameter.dims, parameter.shape, strict=True))
        return {dim: np.arange(size) for dim, size in sizes.items()}
