"""What is left of the linear model in a PyMC model that may have been changed."""

from functools import cached_property

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from unbleed.errors import InputError
from unbleed.models.family import Point
from unbleed.models.graph.blueprint import GraphMatch, blueprint_of, require_match
from unbleed.models.graph.ownership import Untraceable
from unbleed.models.graph.pixel_terms import LabelStack, PixelTerms, refusal
from unbleed.models.graph.queries import parents, variables_in
from unbleed.models.lattice import joint_classes
from unbleed.models.linear.mixtures import Mixtures
from unbleed.models.linear.problem import FAMILY, Problem


class LinearMatch:
    """The fast steps' view of a model.

    Attributes
    ----------
    declared
        The problem as it was declared, with the data that the model now has.
    given
        The roles that are no longer ours: the model gives their values.
    problem
        `declared`, in which those roles have no prior.
    """

    def __init__(self, matched: GraphMatch) -> None:
        self.matched, self.model = matched, matched.model
        self.initialised = matched.blueprint.initialised
        initialised, self.start = self.initialised.problem, self.initialised.start
        self.declared: Problem = initialised.with_data(_data_of(matched, initialised))
        conjugate = self.declared.noise.is_normal
        self.given = [
            role
            for role, each in initialised.parameters.items()
            if each.free.size
            and not (
                matched.is_own(each.variable)
                and each.name in matched.intact
                and (conjugate or role not in ("mixing", "noise"))
            )
        ]
        self.problem = self.declared.without_priors(self.given)
        fields = ["labels", *initialised.pixel_fields]
        self._reader = matched.reader([*(initialised[role].name for role in self.given), *fields])
        self._check_shapes()

    def _check_shapes(self) -> None:
        """PyMC lets a table be too large, or broadcast, but the steps would misread it."""
        problem = self.problem
        wanted = {each.name: each.shape for each in problem.parameters.values()}
        wanted |= {"labels": problem.label_shape} | {
            name: problem.shape_of(dims) for name, dims in problem.pixel_fields.items()
        }
        found = self._reader(self.model.initial_point(0)) if self._reader.names else {}
        for name, value in found.items():
            if value.shape != wanted[name]:
                raise InputError(f"{name} was given the shape {value.shape}, not {wanted[name]}")

    @classmethod
    def of(cls, model: pm.Model) -> "LinearMatch":
        return cls(require_match(model, FAMILY, "build_model"))

    def known(self, point: Point) -> Point:
        """`point` with the given roles and the fields under their own names."""
        return {**self._unused, **point, **self._reader(point)}

    @cached_property
    def _unused(self) -> dict[str, np.ndarray]:
        """Stand-ins for what `pm.do` has cut off from the data."""
        given = [self.declared[role] for role in self.given]
        found = {each.name: each.value(self.start) for each in given}
        found["labels"] = np.broadcast_to(np.int8(0), self.declared.label_shape)
        return {name: value for name, value in found.items() if name not in self.matched.slots}

    @property
    def is_plain(self) -> bool:
        """Whether the spec and the data say all that there is to say of the model."""
        named = set(self.model.named_vars) - set(self.matched.intact) - set(self.declared.dims)
        fields_free = self.owns_sources and self.moves_labels
        same_data = self.declared.data is self.initialised.problem.data
        return fields_free and same_data and not (self.given or self.matched.added or named)

    @property
    def owns_sources(self) -> bool:
        """With any edges and weights, which are integrated out together with them."""
        fields = self.problem.pixel_fields
        return self.problem.noise.is_normal and all(map(self.matched.is_own, fields))

    @property
    def moves_labels(self) -> bool:
        """Whether the labels are free, and no parameter is computed from them."""
        return self.matched.keeps_its_place("labels")

    @property
    def labels_are_fixed(self) -> bool:
        labels = self.matched.slots.get("labels")
        return labels is not None and not variables_in(self.model, [labels])

    @cached_property
    def orphans(self) -> list[Variable]:
        """Our parameters on which nothing depends any more."""
        matched, names = self.matched, {p.variable for p in self.declared.parameters.values()}
        return [
            variable
            for variable in self.model.free_RVs
            if blueprint_of(variable) is matched.blueprint
            and variable.name in names
            and variable in matched.added
            and variable not in matched.touched
            and self.model.rvs_to_transforms[variable] is None
        ]

    @cached_property
    def label_terms(self) -> list[PixelTerms]:
        """For each panel, the added terms that depend on the labels; empty if there are none."""
        if not self.moves_labels:
            return []
        labels = self.matched.slots["labels"]
        terms = [term for term in self.matched.added if labels in parents(self.model, term)]
        if not terms:
            return []
        stack, point = LabelStack(self.model, [labels]), self.model.initial_point(0)
        blocks = np.arange(len(stack.classes)).reshape(len(self.problem.panels), -1).tolist()
        try:
            return [PixelTerms(self.model, terms, stack, block, point) for block in blocks]
        except Untraceable as reason:
            raise refusal(stack, reason) from None

    def added_scores(self, point: Point, panel: int) -> np.ndarray:
        """What `label_terms` give each of a panel's joint classes, as (joint class, y, x)."""
        return self.label_terms[panel].scores(point).total()

    def pinning(self, labels: np.ndarray) -> np.ndarray:
        """Scores (joint class, y, x) that allow only a panel's `labels` (source, y, x)."""
        joint = joint_classes(self.problem.spec.class_counts)
        return np.where((joint[..., None, None] == labels).all(1), 0.0, -np.inf)


def _data_of(matched: GraphMatch, initialised: Problem) -> Mixtures:
    data, planes = initialised.data, initialised.noise.as_planes(matched.data())
    declared = data.observed[1] if data.missing.size else data.flat
    wanted = (data.count, data.channels, *(declared.shape[1:] if data.missing.size else data.shape))
    if planes.shape != wanted:
        raise InputError(f"the observed planes have the shape {planes.shape}, not {wanted}")
    if np.array_equal(planes.reshape(declared.shape), declared):
        return data
    whole = np.zeros_like(data.flat)
    whole[:, data.seen.ravel()] = planes.reshape(declared.shape)
    return Mixtures.of(np.moveaxis(whole.reshape(data.planes.shape), 1, 3), mask=data.seen)
