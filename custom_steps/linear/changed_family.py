"""The linear family for a model that a user has changed, as long as its sources are as declared."""

from collections.abc import Sequence
from functools import cached_property, partial
from itertools import permutations
from typing import Any

import numpy as np
import xarray as xr

from unbleed.custom_steps.generic.plan import Plan
from unbleed.custom_steps.linear import starting
from unbleed.custom_steps.linear.family import TUNE, LinearFamily
from unbleed.custom_steps.linear.mean_field import MeanField
from unbleed.custom_steps.linear.sweep import linear_steps
from unbleed.errors import InputError
from unbleed.models.family import Dims, Draw, Point, Values, mark_fixed
from unbleed.models.generic.simulator import Simulator
from unbleed.models.generic.variables import Variables
from unbleed.models.graph import variables_in
from unbleed.models.initvals import require_known
from unbleed.models.linear.pointwise import PixelLaw, PixelSample
from unbleed.models.linear.reading import LinearReading
from unbleed.models.linear.starts import guess_for, nearest_labels, rough_point

_MOST_CLASSES_PERMUTED = 4
_WORST_SCORE = -20.0  # one mislabelled pin must not rule an order out


class ChangedLinearFamily(LinearFamily):
    """`steps` are the user's own, for some of the variables."""

    def __init__(self, linear: LinearReading, steps: Sequence[Any] = ()) -> None:
        super().__init__(linear.declared)
        self.linear, self.model, self.predicts_later = linear, linear.model, False
        slots, parameters = linear.reading.slots, self.problem.parameters.values()
        self.roles = {each.name: each.variable for each in parameters if each.name in slots}
        self.implied = list(self.problem.noise.implied(np.ones(self.problem["noise"].shape)))
        ours = {*self.roles, *self.roles.values(), *self.implied}
        # A variable that `pm.do` has put a function of itself in place of is no longer that role.
        displaced = {v.name for v in self.model.free_RVs if slots.get(v.name, v) is not v}
        sizes = {dim: len(values) for dim, values in self.problem.coords.items()}
        self.variables = Variables(self.model, sizes, {*ours, "sources"} - displaced)
        self.renamed = {name: f"{name}_declared" for name in displaced}
        theirs = {self.renamed.get(name, name): dims for name, dims in self.variables.dims.items()}
        self.dims, self.coords = {**theirs, **self.dims}, self.variables.coords
        self.plan = Plan(self.model, [*linear_steps(linear), *steps], self.variables.start)
        self.cautions = self.plan.cautions

    @staticmethod
    def suits(linear: LinearReading) -> bool:
        return linear.owns_sources and (linear.moves_labels or linear.labels_are_fixed)

    def attrs(self) -> dict[str, Any]:
        return super().attrs() | {"needs_model": 1}

    @property
    def default_tune(self) -> int:
        return self.plan.tune(TUNE)

    def steps(self, point: Point) -> Sequence[Any]:
        return self.plan.steps(point)

    def _split(self, given: Values) -> tuple[Values, Values]:
        """The user's starting values for our variables, and for theirs."""
        ours = starting.start_names(self.linear.problem)
        ours = [name for name in ours if name != "labels" or self.linear.moves_labels]
        require_known(given, dict.fromkeys([*ours, *(v.name for v in self.model.free_RVs)]))
        theirs = {name: value for name, value in given.items() if name not in ours}
        return {name: value for name, value in given.items() if name in ours}, theirs

    def mean_field(self, given: Values) -> MeanField:
        """Of the model as it was declared, but for what the user has fixed or started."""
        (ours, theirs), linear = self._split(given), self.linear
        start, slots = self.variables.started(theirs), linear.reading.slots
        stated = {self.model[name] for name in theirs}
        roles = [role for role in linear.given if self.problem[role].name in slots]
        fixed = [
            r for r in roles if variables_in(self.model, [slots[self.problem[r].name]]) <= stated
        ]
        known, problem = linear.known(start), self.problem.without_priors(fixed)
        point = {problem[role].name: known[problem[role].name] for role in fixed}
        point |= starting.checked_point(linear.problem, ours)
        if "labels" not in point:
            point["labels"] = (
                self._ordered_labels(start) if linear.moves_labels else known["labels"]
            )
        return starting.mean_field_from(problem, None, point)

    def _ordered_labels(self, start: Point) -> np.ndarray:
        """Rough labels, with the classes numbered as the user's priors and terms mean them.

        Chains don't cross from one numbering to another, and would all agree on the wrong one.
        """
        problem, linear = self.problem, self.linear
        labels = nearest_labels(problem, rough_point(problem, guess_for(problem)))
        fields = labels.reshape(len(problem.panels), -1, *problem.data.shape)
        if "class_mean" in linear.given:
            for source, means in enumerate(linear.known(start)["class_mean"].mean(-1)):
                order = np.argsort(-means[: self.classes[source]], kind="stable")
                fields[:, source] = order[fields[:, source]]
        if linear.label_terms:
            scores = np.nan_to_num(linear.added_scores({**start, "labels": labels}, 0), nan=-np.inf)
            scores = np.maximum(scores - scores.max(0), _WORST_SCORE)

            def score(source: int, order: Sequence[int]) -> float:
                panel = [np.take(order, f) if j == source else f for j, f in enumerate(fields[0])]
                joint = np.ravel_multi_index(tuple(panel), self.classes)
                return np.take_along_axis(scores, joint[None], 0).sum()

            for source, count in enumerate(self.classes):
                if count <= _MOST_CLASSES_PERMUTED:
                    best = max(permutations(range(count)), key=partial(score, source))
                    fields[:, source] = np.take(best, fields[:, source])
        return labels

    def start(self, fitted: Point, given: Values) -> Point:
        (ours, theirs), slots = self._split(given), self.linear.reading.slots
        # A variable of the user's that is a parameter itself starts as fitted, if its prior allows.
        for name in {variable.name for variable in self.model.free_RVs} - set(theirs):
            is_role = name in self.roles.values() and slots.get(name) is self.model[name]
            if is_role and name in fitted and not self.linear.reading.is_own(name):
                try:
                    self.variables.started({**theirs, name: fitted[name]})
                except InputError:
                    continue
                theirs = {**theirs, name: fitted[name]}
        point, reading = self.variables.started(theirs), self.linear.reading
        own = {k: v for k, v in fitted.items() if reading.is_own(k) or k == "labels"}
        own |= starting.checked_point(self.linear.problem, ours)
        return {
            name: np.asarray(own.get(name, value), value.dtype) for name, value in point.items()
        }

    def kept(self, point: Point) -> Point:
        return point

    def completed(self, kept: Point) -> Point:
        return kept

    def values(self, point: Point) -> dict[str, np.ndarray]:
        known = self.linear.known(point)
        fields = {"labels": np.asarray(known["labels"], np.int8), "sources": known["sources"]}
        return self.linear.problem.values(known) | fields

    def read(self, point: Point) -> Draw:
        values, (theirs, fields) = self.values(point), self.variables.read(point)
        labels = values.pop("labels").reshape(
            len(self.problem.panels), -1, *self.problem.data.shape
        )
        fields = {"sources": values.pop("sources"), **fields}
        if "beta" not in self.roles:
            del values["beta"]
        values |= {self.renamed.get(name, name): value for name, value in theirs.items()}
        roles = {variable: name for name, variable in self.roles.items()}
        log_prior = {roles.get(k, k): v for k, v in self.variables.log_prior(point).items()}
        return Draw(values, labels, fields, log_prior)

    def probed(self, fields: Values, probes: np.ndarray) -> Values:
        return {**super().probed(fields, probes), **self.variables.probed(fields, probes)}

    def pixel_laws(self, sample: PixelSample, point: Point) -> list[PixelLaw]:
        linear, values, added = self.linear, self.values(point), []
        if linear.label_terms or not linear.moves_labels:
            # Added terms may tie the panels together, so only the first's labels are summed out.
            added = [
                linear.pinning(labels)
                if panel.number or not linear.moves_labels
                else np.nan_to_num(linear.added_scores(point, 0), nan=-np.inf, neginf=-np.inf)
                for panel, labels in self.problem.by_panel(values["labels"])
            ]
        return sample.laws(values, sample.local_laws(values), added)

    def state(self, point: Point) -> dict[str, tuple[Dims, np.ndarray]]:
        named = {name: each for name, each in super().state(point).items() if name != "sources"}
        return named | self.variables.state(point)

    def point(self, state: Values) -> Point:
        return self.variables.point(state)

    def verify(self, states: Sequence[Values]) -> None:
        self.variables.verify(states)

    def annotated(self, posterior: xr.Dataset) -> xr.Dataset:
        posterior, slots = (
            self.variables.annotated(super().annotated(posterior)),
            self.linear.reading.slots,
        )
        for role in self.linear.given:
            name, variable = self.problem[role].name, self.problem[role].variable
            if name in slots and slots.get(variable) not in self.model.free_RVs:
                for each in (name, *self.implied) if role == "noise" else (name,):
                    mark_fixed(posterior[each])
        return posterior

    def label_order(self, posterior: xr.Dataset, probability: np.ndarray) -> None:
        """The user's priors and terms may tell the classes apart, so their numbers stay."""

    @cached_property
    def _from_priors(self) -> Simulator:
        return Simulator(self.model, [self.linear.reading.slots[name] for name in self.roles], [])

    def prior_values(self, rng: np.random.Generator) -> Values:
        drawn = dict(zip(self.roles, self._from_priors(rng, {}), strict=True))
        whole = self.problem.without_priors(
            r for r, p in self.problem.parameters.items() if p.free.size
        )
        return whole.values({**self.linear.known(self.variables.start), **drawn})
