"""Data and a spec, resolved into parameters with priors. Needs no PyMC."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from unbleed.errors import InputError
from unbleed.models import classes
from unbleed.models.lattice import joint_classes
from unbleed.models.mixing import mixing_parameter
from unbleed.models.mixtures import Mixtures
from unbleed.models.noise import noise_parameter
from unbleed.models.parameter import Groups, Parameter, Point
from unbleed.models.spec import ModelSpec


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
        crossed = spec.channel_mixing == "cross"
        self.groups = Groups.of(data.count, spec.sources, data.channels, crossed)
        given = (data, spec, self.groups, list(spec.anchors))
        of_sources = spread[list(spec.anchors)]
        self.parameters = {
            "mixing": mixing_parameter(*given),
            "noise": noise_parameter(spec, self.groups, spread),
            "class_mean": classes.class_mean_parameter(*given),
            "class_var": classes.class_var_parameter(spec, self.groups, of_sources),
            "beta": classes.beta_parameter(spec),
        }
        if self.smooth:
            self.parameters["smooth_var"] = classes.smooth_var_parameter(
                spec, self.groups, of_sources
            )

    def __getitem__(self, role: str) -> Parameter:
        return self.parameters[role]

    def release(self, role: str) -> None:
        """Leave a parameter, whose prior is no longer ours, to someone else's step."""
        self.parameters[role] = replace(self[role], prior=None)

    def movable(self, role: str) -> bool:
        return role in self.parameters and self[role].prior is not None and self[role].free.size > 0

    @property
    def smooth(self) -> bool:
        return self.spec.source_prior == "smooth"

    @property
    def gaussian_parameters(self) -> list[Parameter]:
        return [self[role] for role in ("mixing", "noise", "class_mean", "class_var")]

    def matrices(self, point: Point) -> Matrices:
        return Matrices(*(parameter.grouped(point) for parameter in self.gaussian_parameters))

    def point(self, matrices: Matrices) -> dict[str, np.ndarray]:
        """The nearest values that this variant allows."""
        point: dict[str, np.ndarray] = {}
        for parameter, grouped in zip(self.gaussian_parameters, matrices, strict=True):
            point |= parameter.entry(symmetric(parameter, parameter.average(grouped)))
        return point

    def values(self, point: Point) -> dict[str, np.ndarray]:
        """Every parameter under its name in the trace, fixed entries included."""
        values = {parameter.name: parameter.value(point) for parameter in self.parameters.values()}
        if "noise_cov" in values:
            values["noise_var"] = np.diagonal(values["noise_cov"], axis1=1, axis2=2).T
        return values

    def traced(self, point: Point) -> dict[str, np.ndarray]:
        """`values` without a beta that is only a setting."""
        values = self.values(point)
        return values if self["beta"].free.size else {k: values[k] for k in values if k != "beta"}

    @cached_property
    def dims(self) -> dict[str, tuple[str, ...]]:
        """The dims of each of `values`."""
        named = {parameter.name: parameter.dims for parameter in self.parameters.values()}
        return named | {"noise_var": ("mixture", "channel")}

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

    def by_panel(self, labels: np.ndarray) -> Iterator[tuple[Panel, np.ndarray]]:
        fields = labels.reshape(len(self.panels), self.spec.sources, *self.data.shape)
        return zip(self.panels, fields, strict=True)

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


def symmetric(parameter: Parameter, value: np.ndarray) -> np.ndarray:
    """Fill in the upper half of a covariance, whose grouped form uses only the lower."""
    return np.tril(value) + np.tril(value, -1).mT if parameter.name == "noise_cov" else value
