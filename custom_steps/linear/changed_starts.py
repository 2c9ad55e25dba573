"""Where the chains of a changed linear model start."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from itertools import permutations

import numpy as np

from unbleed.custom_steps.linear import starting
from unbleed.custom_steps.linear.mean_field import MeanField
from unbleed.custom_steps.modes import Mode
from unbleed.errors import InputError
from unbleed.models.family import Point, Values
from unbleed.models.generic.variables import Variables
from unbleed.models.graph import variables_in
from unbleed.models.initvals import require_known
from unbleed.models.linear.reading import LinearReading

_MOST_CLASSES_PERMUTED = 4
_WORST_SCORE = -20.0  # one mislabelled pin must not rule an order out


def mean_field(linear: LinearReading, variables: Variables, given: Values, mode: Mode) -> MeanField:
    """From a `mode` of the model as it was declared, but for what the user has fixed or started."""
    (ours, theirs), model, slots = _split(linear, given), linear.model, linear.reading.slots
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


def start(linear: LinearReading, variables: Variables, fitted: Point, given: Values) -> Point:
    """A point of the model: the user's values, else the `fitted` ones, else PyMC's."""
    (ours, theirs), reading = _split(linear, given), linear.reading
    for name in (linear.declared[role].variable for role in linear.given):
        # A variable of the user's that is a parameter itself starts as fitted, if its prior allows.
        variable = reading.slots.get(name)
        if variable is None or variable not in linear.model.free_RVs:
            continue
        if name in fitted and variable.name not in theirs:
            with suppress(InputError):
                variables.started(tried := {**theirs, str(variable.name): fitted[name]})
                theirs = tried
    own = {
        name: value for name, value in fitted.items() if reading.is_own(name) or name == "labels"
    }
    own |= starting.checked_point(linear.problem, ours)
    point = variables.started(theirs)
    return {name: np.asarray(own.get(name, value), value.dtype) for name, value in point.items()}


def _split(linear: LinearReading, given: Values) -> tuple[Values, Values]:
    """The user's starting values for our variables, and for theirs."""
    ours = starting.start_names(linear.problem)
    ours = [name for name in ours if name != "labels" or linear.moves_labels]
    require_known(given, dict.fromkeys([*ours, *(each.name for each in linear.model.free_RVs)]))
    theirs = {name: value for name, value in given.items() if name not in ours}
    return {name: value for name, value in given.items() if name in ours}, theirs


def _ordered_labels(linear: LinearReading, start: Point, mode: Mode) -> np.ndarray:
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
