"""The linear family for a model that a user has changed, as long as its sources are as declared."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import chain, combinations
from typing import Any

import numpy as np
import xarray as xr

from unbleed.custom_steps.generic.changed import Changed
from unbleed.custom_steps.generic.plan import Plan
from unbleed.custom_steps.linear import changed_starts
from unbleed.custom_steps.linear.family import TUNE, LinearFamily
from unbleed.custom_steps.linear.starting import picks_a_mode
from unbleed.custom_steps.linear.sweep import linear_steps
from unbleed.custom_steps.modes import Mode
from unbleed.models.family import GIVEN_LABELS, Dims, Draw, Point, Values, mark_fixed
from unbleed.models.generic.pixel_terms import ties
from unbleed.models.generic.simulator import Simulator
from unbleed.models.generic.variables import Variables
from unbleed.models.linear.background import KNOTS
from unbleed.models.linear.pointwise import PixelLaw, PixelSample
from unbleed.models.linear.reading import LinearReading


class ChangedLinearFamily(Changed, LinearFamily):
    """`steps` are the user's own, for some of the variables."""

    declared_tune = TUNE

    def __init__(self, linear: LinearReading, steps: Sequence[Any] = ()) -> None:
        super().__init__(linear.declared)
        self.linear, self.model, self.predicts_later = linear, linear.model, False
        slots, parameters = linear.reading.slots, self.problem.parameters.values()
        self.roles = {each.name: each.variable for each in parameters if each.name in slots}
        laws = {"noise": self.problem.noise.implied, "class_var": self.problem.channels.implied}
        self.implied = {r: list(law(np.ones(self.problem[r].shape))) for r, law in laws.items()}
        ours = {*self.roles, *self.roles.values(), *chain(*self.implied.values())}
        # A variable that `pm.do` has put a function of itself in place of is no longer that role.
        displaced = {v.name for v in self.model.free_RVs if slots.get(v.name, v) is not v}
        sizes = {dim: len(values) for dim, values in self.problem.coords.items()}
        self.variables = Variables(
            self.model, sizes, {*ours, *self.problem.pixel_fields, "labels"} - displaced
        )
        self.renamed = {name: f"{name}_declared" for name in displaced}
        classes = {linear.posed.class_dim: "label"}
        theirs = {
            self.renamed.get(name, name): tuple(classes.get(dim, dim) for dim in dims)
            for name, dims in self.variables.dims.items()
        }
        self.dims, self.coords = {**theirs, **self.dims}, self.variables.coords
        self.plan = Plan(self.model, [*linear_steps(linear), *steps], self.variables.start)
        self.cautions = self.plan.cautions
        if any(ties(*pair) for pair in combinations(linear.label_terms, 2)):
            self.scored_given = GIVEN_LABELS

    @staticmethod
    def suits(linear: LinearReading) -> bool:
        return linear.owns_sources and (linear.moves_labels or linear.labels_are_fixed)

    def modes(
        self, given: Values, iterations: int, advance: Callable[[], None] = lambda: None
    ) -> list[Mode]:
        """Those of the declared model, each fitted again with what the user has changed."""
        found = []
        for mode in super().modes({}, iterations, advance):
            fit = changed_starts.mean_field(self.linear, self.variables, given, mode)
            fit.run(iterations, advance)
            found.append(mode._replace(state=fit))
        return found[:1] if picks_a_mode(given) or not self.linear.moves_labels else found

    def start(self, fitted: Point, given: Values) -> Point:
        return changed_starts.start(self.linear, self.variables, fitted, given)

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
        rest = {**self.untraced(values), **self.variables.untraced(point)}
        labels = self.problem.as_panels(values.pop("labels"))
        fields = {**self.averaged(values), **fields}
        untraced = {"sources", KNOTS} | ({"beta"} - set(self.roles))
        values = {name: value for name, value in values.items() if name not in untraced}
        values |= {self.renamed.get(name, name): value for name, value in theirs.items()}
        roles = {variable: name for name, variable in self.roles.items()}
        log_prior = {roles.get(k, k): v for k, v in self.variables.log_prior(point).items()}
        return Draw(values, labels, fields, log_prior, rest)

    def pixel_laws(self, sample: PixelSample, point: Point) -> list[PixelLaw]:
        linear, values, added = self.linear, self.values(point), []
        if linear.label_terms or not linear.moves_labels:
            # If added terms tie the panels together, only the first's labels are summed out.
            added = [
                linear.pinning(labels)
                if (panel.number and self.scored_given) or not linear.moves_labels
                else linear.added_scores(point, panel.number)
                for panel, labels in self.problem.by_panel(values["labels"])
            ]
        return sample.laws(values, sample.local_laws(values), added)

    def state(self, point: Point) -> dict[str, tuple[Dims, np.ndarray]]:
        named = {name: each for name, each in super().state(point).items() if name != "sources"}
        return named | self.variables.state(point)

    def annotated(self, posterior: xr.Dataset) -> xr.Dataset:
        posterior = self.variables.annotated(super().annotated(posterior))
        slots = self.linear.reading.slots
        for role in self.linear.given:
            name, variable = self.problem[role].name, self.problem[role].variable
            if name in {*slots} & {*posterior} and slots.get(variable) not in self.model.free_RVs:
                for each in (name, *self.implied.get(role, ())):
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
