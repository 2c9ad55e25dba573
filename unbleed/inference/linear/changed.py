"""The linear family for a model that a user has changed, as long as its sources are as declared."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import copy
from functools import cached_property, partial
from itertools import chain, combinations, permutations
from typing import Any

import numpy as np
import xarray as xr

from unbleed.custom_steps.linear.sweep import linear_steps
from unbleed.custom_steps.user_models.assignment import Plan
from unbleed.errors import InputError
from unbleed.inference.graph_family import Changed
from unbleed.inference.linear import starts as starting
from unbleed.inference.linear.family import TUNE, LinearFamily
from unbleed.inference.linear.mean_field import MeanField
from unbleed.inference.linear.starts import picks_a_mode
from unbleed.inference.modes import Mode
from unbleed.models.family import GIVEN_LABELS, Dims, Draw, Point, Values, mark_fixed, require_known
from unbleed.models.graph.observations import PriorDraws, prior_draws
from unbleed.models.graph.pixel_terms import ties
from unbleed.models.graph.queries import variables_in
from unbleed.models.graph.variables import Variables
from unbleed.models.linear.background import KNOTS
from unbleed.models.linear.graph_match import LinearMatch
from unbleed.models.linear.pointwise import PixelPredictive, PixelSample
from unbleed.models.linear.problem import Problem

_MOST_CLASSES_PERMUTED = 4
_WORST_SCORE = -20.0  # one mislabelled pin must not rule an order out


def changed_mean_field(
    linear: LinearMatch, variables: Variables, given: Values, mode: Mode
) -> MeanField:
    """From a `mode` of the model as it was declared, but for what the user has fixed or started."""
    (ours, theirs), model, slots = _split(linear, given), linear.model, linear.matched.slots
    start, stated = variables.started(theirs), {model[name] for name in theirs}
    fixed = {
        role: name
        for role in linear.given
        if (name := linear.problem[role].name) in slots
        and variables_in(model, [slots[name]]) <= stated
    }
    known = linear.known(start)
    point = {name: known[name] for name in fixed.values()}
    point |= starting.checked_point(linear.problem, ours)
    if "labels" not in point:
        point["labels"] = (
            _ordered_labels(linear, start, mode) if linear.moves_labels else known["labels"]
        )
    return starting.mean_field_from(linear.declared.without_priors(fixed), None, point)


def changed_start(linear: LinearMatch, variables: Variables, fitted: Point, given: Values) -> Point:
    """A point of the model: the user's values, else the `fitted` ones, else PyMC's."""
    (ours, theirs), matched = _split(linear, given), linear.matched
    for name in (linear.declared[role].variable for role in linear.given):
        # A variable of the user's that is a parameter itself starts as fitted, if its prior allows.
        variable = matched.slots.get(name)
        if variable is None or variable not in linear.model.free_RVs:
            continue
        if name in fitted and variable.name not in theirs:
            with suppress(InputError):
                variables.started(tried := {**theirs, str(variable.name): fitted[name]})
                theirs = tried
    own = {
        name: value for name, value in fitted.items() if matched.is_own(name) or name == "labels"
    }
    own |= starting.checked_point(linear.problem, ours)
    point = variables.started(theirs)
    return {name: np.asarray(own.get(name, value), value.dtype) for name, value in point.items()}


def _split(linear: LinearMatch, given: Values) -> tuple[Values, Values]:
    """The user's starting values for our variables, and for theirs."""
    ours = starting.start_names(linear.problem)
    ours = [name for name in ours if name != "labels" or linear.moves_labels]
    require_known(given, dict.fromkeys([*ours, *(each.name for each in linear.model.free_RVs)]))
    theirs = {name: value for name, value in given.items() if name not in ours}
    return {name: value for name, value in given.items() if name in ours}, theirs


def _ordered_labels(linear: LinearMatch, start: Point, mode: Mode) -> np.ndarray:
    """The mode's labels, with the classes numbered as the user's priors and terms mean them.

    Chains don't cross from one numbering to another, and would all agree on the wrong one.
    """
    problem, classes = linear.declared, linear.declared.spec.class_counts
    labels = np.broadcast_to(mode.labels, problem.label_shape).copy()
    fields, found = problem.as_panels(labels), problem["class_mean"].value(mode.state.point)
    wanted = linear.known(start)["class_mean"] if "class_mean" in linear.given else None
    for source, count in enumerate(classes):
        if wanted is not None or not problem.paper_comes_first:
            by_lightness = np.argsort(-found[source, :count].mean(-1)).argsort()
            fields[:, source] = by_lightness[fields[:, source]]
        if wanted is not None:
            order = np.argsort(-wanted[source, :count].mean(-1), kind="stable")
            fields[:, source] = order[fields[:, source]]
    if not linear.label_terms:
        return labels
    scores = linear.added_scores({**start, "labels": labels}, 0)
    with np.errstate(invalid="ignore"):
        scores = np.fmax(scores - scores.max(0), _WORST_SCORE)

    def score(source: int, order: Sequence[int]) -> float:
        panel = [np.take(order, each) if j == source else each for j, each in enumerate(fields[0])]
        return np.take_along_axis(
            scores, np.ravel_multi_index(tuple(panel), classes)[None], 0
        ).sum()

    for source, count in enumerate(classes):
        if count <= _MOST_CLASSES_PERMUTED:
            best = max(permutations(range(count)), key=partial(score, source))
            fields[:, source] = np.take(best, fields[:, source])
    return labels


class ChangedLinearFamily(Changed, LinearFamily):
    """`steps` are the user's own, for some of the variables."""

    def __init__(self, linear: LinearMatch, steps: Sequence[Any] = ()) -> None:
        super().__init__(linear.declared)
        self.linear, self.model, self.predicts_later = linear, linear.model, False
        slots, parameters = linear.matched.slots, self.problem.parameters.values()
        self.roles = {each.name: each.variable for each in parameters if each.name in slots}
        dists = {"noise": self.problem.noise.implied, "class_var": self.problem.channels.implied}
        self.implied = {r: list(dist(np.ones(self.problem[r].shape))) for r, dist in dists.items()}
        ours = {*self.roles, *self.roles.values(), *chain(*self.implied.values())}
        # A variable that `pm.do` has put a function of itself in place of is no longer that role.
        displaced = {v.name for v in self.model.free_RVs if slots.get(v.name, v) is not v}
        sizes = {dim: len(values) for dim, values in self.problem.coords.items()}
        self.variables = Variables(
            self.model, sizes, {*ours, *self.problem.pixel_fields, "labels"} - displaced
        )
        self.renamed = {name: f"{name}_declared" for name in displaced}
        theirs = {self.renamed.get(k, k): dims for k, dims in self.variables.dims.items()}
        self.dims, self.coords = {**theirs, **self.dims}, self.variables.coords
        self.plan = Plan(self.model, [*linear_steps(linear), *steps], self.variables.start)
        self.cautions, self.default_tune = self.plan.cautions, self.plan.tune(TUNE)
        if any(ties(*pair) for pair in combinations(linear.label_terms, 2)):
            self.scored_given = GIVEN_LABELS

    @staticmethod
    def suits(linear: LinearMatch) -> bool:
        return linear.owns_sources and (linear.moves_labels or linear.labels_are_fixed)

    def modes(
        self, given: Values, iterations: int, advance: Callable[[], None] = lambda: None
    ) -> list[Mode]:
        """Those of the declared model, each fitted again with what the user has changed."""
        found = []
        for mode in super().modes({}, iterations, advance):
            fit = changed_mean_field(self.linear, self.variables, given, mode)
            fit.run(iterations, advance)
            found.append(mode._replace(state=fit))
        return found[:1] if picks_a_mode(given) or not self.linear.moves_labels else found

    def start(self, fitted: Point, given: Values) -> Point:
        return changed_start(self.linear, self.variables, fitted, given)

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
        return Draw(values, labels, fields, log_prior, rest, {k: point[k] for k in self.redrawn})

    def predictives(self, sample: PixelSample, point: Point) -> list[PixelPredictive]:
        linear, values, added = self.linear, self.values(point), []
        if linear.label_terms or not linear.moves_labels:
            # If added terms tie the panels together, only the first's labels are summed out.
            added = [
                linear.pinning(labels)
                if (panel.number and self.scored_given) or not linear.moves_labels
                else linear.added_scores(point, panel.number)
                for panel, labels in self.problem.by_panel(values["labels"])
            ]
        return sample.dists(values, sample.local_priors(values), added)

    def state(self, point: Point) -> dict[str, tuple[Dims, np.ndarray]]:
        named = {name: each for name, each in super().state(point).items() if name != "sources"}
        return named | self.variables.state(point)

    def annotated(self, posterior: xr.Dataset) -> xr.Dataset:
        posterior = self.variables.annotated(super().annotated(posterior))
        slots = self.linear.matched.slots
        for role in self.linear.given:
            name, variable = self.problem[role].name, self.problem[role].variable
            if name in {*slots} & {*posterior} and slots.get(variable) not in self.model.free_RVs:
                for each in (name, *self.implied.get(role, ())):
                    mark_fixed(posterior[each])
        return posterior

    def label_order(self, posterior: xr.Dataset, probability: np.ndarray) -> None:
        """The user's priors and terms may tell the classes apart, so their numbers stay."""

    @cached_property
    def _from_priors(self) -> PriorDraws:
        slots = self.linear.matched.slots
        theirs = {self.renamed.get(k, k): each for k, each in self.variables.drawable().items()}
        return prior_draws(self.model, theirs | {name: slots[name] for name in self.roles})

    def prior_draw(self, rng: np.random.Generator) -> Values:
        drawn = self._from_priors(rng)
        whole = self.problem.without_priors(
            r for r, p in self.problem.parameters.items() if p.free.size
        )
        return drawn | whole.values({**self.linear.known(self.variables.start), **drawn})

    def steps_on(self, problem: Problem) -> Sequence[Any]:
        """The fast ones. PyMC's would see all the data, so their variables stay as they are."""
        linear = copy(self.linear)
        linear.declared, linear.problem = problem, problem.without_priors(linear.given)
        return linear_steps(linear)
