"""Data and a spec, resolved into parameters with priors. Needs no PyMC."""

from collections.abc import Iterable, Iterator
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from unbleed.errors import InputError, counted
from unbleed.models.family import Point, Values
from unbleed.models.linear import classes
from unbleed.models.linear.background import KNOTS, Background
from unbleed.models.linear.edges import EDGE_DIMS, States, covered_mean
from unbleed.models.linear.ghost_blur import without_halo
from unbleed.models.linear.mixing import mixing_form, mixing_parameter
from unbleed.models.linear.mixtures import Mixtures
from unbleed.models.linear.noise import VARIANCE_DIMS, noise_distribution
from unbleed.models.linear.parameter import Parameter
from unbleed.models.linear.scale import scale_for, untied
from unbleed.models.linear.smooth import SmoothSources
from unbleed.models.linear.sources import CorrelatedSources, IndependentSources
from unbleed.models.linear.spec import ModelSpec, extensions
from unbleed.models.linear.stray_hue import without_stray_hue
from unbleed.models.linear.tails import tails_of
from unbleed.models.neighbourhood import Lattice
from unbleed.models.priors import given_or

FAMILY = "linear"
SOURCE_DIMS = ("source", "channel", "y", "x")
GAUSSIAN_ROLES = ("mixing", "noise", "class_mean", "class_var")
_SOURCE_DISTRIBUTIONS = {"independent": IndependentSources, "smooth": SmoothSources}


def source_distribution(spec: ModelSpec) -> IndependentSources:
    return (
        CorrelatedSources if spec.correlated_channels else _SOURCE_DISTRIBUTIONS[spec.source_prior]
    )(spec)


class Matrices(NamedTuple):
    """The Gaussian part of the model, by group. Leading batch axes are allowed."""

    mixing: np.ndarray  # (group, data plane, source plane)
    noise: np.ndarray  # (group, data plane, data plane)
    mean: np.ndarray  # (group, source plane, label)
    covariance: np.ndarray  # (group, source plane, source plane, label)

    @property
    def variance(self) -> np.ndarray:
        """(group, source plane, label)"""
        return np.einsum("...jjk->...jk", self.covariance)

    def by_labels(self, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For `labels` (state, source plane): the sources' means (group, state, source plane)
        and covariances (group, state, source plane, source plane)."""
        planes = np.arange(labels.shape[1])
        covariance = self.covariance[..., planes[:, None], planes, labels[..., None]]
        return self.mean[..., planes, labels], covariance

    def observed(self, mean: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A m and A V A' + R: the data's mean and covariance, for sources that are N(m, V)."""
        mixing = self.mixing[..., None, :, :]
        return mean @ self.mixing.mT, mixing @ covariance @ mixing.mT + self.noise[..., None, :, :]


class PriorScales(NamedTuple):
    """Rough measures of the data, to which the priors are scaled. Only some variants have all."""

    within_variance: np.ndarray  # (mixture, channel): the variance within the classes
    white: float = 1.0
    noise: np.ndarray | None = None  # (plane, plane): the covariance within the classes
    classes: np.ndarray | None = None  # (source, channel, channel): the same, unmixed
    paper: np.ndarray | None = None  # (mean or sd, mixture, channel) of the background
    ink: np.ndarray | None = None  # (source, channel): over the background
    step: float = 0.0  # to which the data were rounded; see `scale.untied`
    clipped: bool = False  # whether much of them is pure white
    blur: np.ndarray | None = None  # see `ghost_blur`
    shades: np.ndarray | None = None  # and the depth: see `stray_hue`
    depth: float = 0.0


class Panel(NamedTuple):
    """The groups that share one set of label fields: all of them, or one channel's."""

    number: int
    groups: slice


def require_enough_mixtures(data: Mixtures, spec: ModelSpec) -> None:
    if spec.sources > data.count:
        raise InputError(f"{spec.sources} sources need at least as many mixtures, not {data.count}")
    if spec.anchors and max(spec.anchors) >= data.count:
        held = counted(data.count, "mixture")
        raise InputError(f"anchors {spec.anchors} count from 0; the data have {held}")


class Problem:
    """Everything about a fit but its random state.

    `spec.anchors` must be set. `given` are the data as they came, and `data` the same on the scale
    on which they mix.
    """

    def __init__(self, given: Mixtures, spec: ModelSpec, sizes: PriorScales) -> None:
        require_enough_mixtures(given, spec)
        assert spec.anchors is not None
        self.scale = scale_for(spec, sizes.white)
        data = without_halo(self.scale.of(untied(given, sizes.step, sizes.clipped)), sizes.blur)
        self.background = Background(data.shape, spec.background) if spec.background else None
        self.stray = None
        if self.background and sizes.shades is not None:
            data, self.stray = without_stray_hue(data, self.background, sizes.shades, sizes.depth)
        anchors = list(spec.anchors)
        self.given, self.data, self.spec, self.sizes = given, data, spec, sizes
        self.mixing = mixing_form(spec, data.count, data.channels)
        self.noise, self.sources = (
            noise_distribution(spec, data.count, data.channels),
            source_distribution(spec),
        )
        self.channels, self.tails = classes.channel_distribution(spec), tails_of(spec)
        self.states, self.extended = States.of(spec), bool(extensions(spec))
        self.groups = groups = self.mixing.groups
        typical = sizes.within_variance[anchors]
        in_classes = given_or(sizes.classes, typical[..., None] * np.eye(data.channels))
        self.parameters = {
            "mixing": mixing_parameter(data, spec, self.mixing, anchors),
            "noise": self.noise.parameter(
                groups, given_or(sizes.noise, np.diag(sizes.within_variance.ravel()))
            ),
            "class_mean": classes.class_mean_parameter(data, spec, groups, anchors),
            "class_var": self.channels.parameter(groups, in_classes),
            "beta": classes.beta_parameter(spec),
            **{each.name: each for each in self.sources.parameters(groups, typical)},
        }
        if self.background:
            assert sizes.paper is not None and sizes.ink is not None
            level, sd = sizes.paper
            sd = given_or(spec.priors.background_sd, sd) * np.ones_like(sd)
            self.parameters["class_mean"] = classes.ink_mean_parameter(spec, groups, sizes.ink)
            self.parameters[KNOTS] = self.background.parameter(level, sd)

    def __getitem__(self, role: str) -> Parameter:
        return self.parameters[role]

    def with_data(self, data: Mixtures) -> Self:
        """For other `data` of the same shape. The priors stay as they are."""
        changed = copy(self)
        changed.data, changed.given = data, Mixtures.from_gaps(self.scale.back(data.with_gaps()))
        changed.stray = None
        return changed

    def with_edges(self, spec: ModelSpec) -> Self:
        """For a `spec` that differs only in its edges."""
        changed = copy(self)
        changed.spec, changed.states = spec, States.of(spec)
        vars(changed).pop("plane_bare", None)
        return changed

    def without_priors(self, roles: Iterable[str]) -> Self:
        """With these parameters left to others; a point then holds each whole, under its name."""
        changed = copy(self)
        given = {role: replace(self[role], prior=None, fixed=None) for role in roles}
        changed.parameters = self.parameters | given
        vars(changed).pop("gaussian_parameters", None)
        return changed

    def movable(self, role: str) -> bool:
        return role in self.parameters and self[role].prior is not None and self[role].free.size > 0

    @property
    def lattice(self) -> Lattice:
        return Lattice(self.data.shape, self.spec.neighbours)

    @property
    def anchored_mixing(self) -> np.ndarray:
        """The entries of A that fix the sources' scale, and NaN for the free ones."""
        return np.asarray(self["mixing"].fixed)

    @property
    def classes_differ_in_variance(self) -> bool:
        return "class_id" in self["class_var"].dims

    @cached_property
    def gaussian_parameters(self) -> list[Parameter]:
        """Those of `Matrices`, each with that grouped form."""
        *others, variance = (self[role] for role in GAUSSIAN_ROLES)
        return [*others, self.channels.as_matrices(variance)]

    @property
    def pixel_fields(self) -> dict[str, tuple[str, ...]]:
        """The dims of the fields that the label step integrates out."""
        chosen = {"edge": self.spec.edges, "weight": self.spec.tails, "sources": True}
        dims = {"edge": EDGE_DIMS, "weight": ("y", "x"), "sources": SOURCE_DIMS}
        return {name: dims[name] for name in dims if chosen[name]}

    @property
    def paper_comes_first(self) -> bool:
        """Whether class 0 is the paper, and so not like the other classes."""
        return bool(self.background or self.spec.edges)

    @property
    def centre(self) -> np.ndarray:
        """Where the paper lies in each plane of each group, once any background is off."""
        return self.data.median.ravel()[self.groups.data] * (not self.background)

    def by_state(self, matrices: Matrices) -> tuple[np.ndarray, np.ndarray]:
        """The sources' distribution in each state: see `Matrices.by_labels`."""
        mean, covariance = matrices.by_labels(self.plane_labels)
        if self.spec.edges:
            mean = covered_mean(mean, mean[..., :1, :], self.plane_bare)
        return mean, covariance

    def coloured(self, sources: np.ndarray, point: Point) -> np.ndarray:
        """The `sources` (source, channel, y, x), with any stray hue unmixed and put back."""
        if not (self.stray and self.stray.pixels.size):
            return sources
        unmix, found = np.linalg.pinv(self["mixing"].grouped(point), 1e-3), sources.copy()
        flat, at = found.reshape(self.groups.sources.size, -1), self.groups.sources[..., None]
        flat[at, self.stray.pixels] += np.float32(unmix) @ self.stray.values[self.groups.data]
        return found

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
        return values | self.implied(values[self["noise"].name], values[self["class_var"].name])

    def implied(self, noise: Any, class_var: Any) -> dict[str, Any]:
        """The variances, where a role is a covariance. For arrays or tensors."""
        return self.noise.implied(noise) | self.channels.implied(class_var)

    def point_of(self, values: Values) -> dict[str, np.ndarray]:
        """The reverse of `values`, for the parameters that are there."""
        point: dict[str, np.ndarray] = {}
        for parameter in self.parameters.values():
            if parameter.name in values:
                point |= parameter.entry(values[parameter.name])
        return point

    def traced(self, point: Point) -> dict[str, np.ndarray]:
        """`values` without the background, which is a field, or a beta that is only a setting."""
        untraced = (KNOTS,) if self["beta"].free.size else (KNOTS, "beta")
        return {name: value for name, value in self.values(point).items() if name not in untraced}

    @cached_property
    def dims(self) -> dict[str, tuple[str, ...]]:
        """The dims of each of `values`."""
        named = {parameter.name: parameter.dims for parameter in self.parameters.values()}
        return named | {"noise_var": VARIANCE_DIMS, "class_var": self.channels.variance_dims}

    @cached_property
    def plane_labels(self) -> np.ndarray:
        """The label of each of a group's source planes, as (state, source plane)."""
        return self.states.labels.take(self.groups.sources[0] // self.data.channels, 1)

    @cached_property
    def plane_bare(self) -> np.ndarray:
        """The share of each that is paper, as it lies on an edge."""
        bare = self.states.edge * (1 - np.array(self.spec.edge_covers))
        return bare.take(self.groups.sources[0] // self.data.channels, 1)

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
        return self.shape_of(self.label_dims)

    def shape_of(self, dims: Iterable[str]) -> tuple[int, ...]:
        return tuple(len(self.coords[dim]) for dim in dims)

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
            "class_id": max(self.spec.class_counts),
            "channel": self.data.channels,
            "y": self.data.shape[0],
            "x": self.data.shape[1],
        }
        for parameter in self.parameters.values():
            sizes |= dict(zip(parameter.dims, parameter.shape, strict=True))
        return {dim: np.arange(size) for dim, size in sizes.items()}
