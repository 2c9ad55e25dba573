"""A step for every free variable of a model: the fast ones first, and PyMC's for the rest."""

from collections.abc import Sequence
from typing import Any

import pymc as pm

from unbleed.custom_steps.assignment import stock_choice, stock_steps
from unbleed.custom_steps.base import ModelStep
from unbleed.custom_steps.generic.nuts import Conditional
from unbleed.custom_steps.potts_exchange import PottsExchange, exchanged_variables
from unbleed.custom_steps.potts_gibbs import PottsGibbs
from unbleed.errors import InputError
from unbleed.models.family import Point

_TUNE_WITH_STOCK_STEPS = 250


class Plan:
    """`first` are the steps that are settled already: the family's, then the user's."""

    def __init__(self, model: pm.Model, first: Sequence[Any], point: Point) -> None:
        left = set(model.value_vars).difference(*(step.vars for step in first))
        choice, self.first = stock_choice(model, left), list(first)
        labels, continuous = choice.pop(PottsGibbs, None), choice.pop(pm.NUTS, None)
        self.labels = PottsGibbs(labels, model=model, initial_point=point) if labels else None
        self.continuous = Conditional(model, continuous, point) if continuous else None
        self.others = stock_steps(model, choice, initial_point=dict(point))
        theirs = [v for step in first if not isinstance(step, ModelStep) for v in step.vars]
        also = stock_choice(model, theirs).get(pm.NUTS, [])
        also += [model.rvs_to_values[each] for each in exchanged_variables(model)]
        # What a search for modes can move, whoever samples it.
        self.smooth = (
            Conditional(model, also + (continuous or []), point) if also else self.continuous
        )
        _require_redraws(self.first)
        _require_exchange(model, self.first)
        ours = [step for step in (*first, self.labels) if isinstance(step, ModelStep)]
        self.cautions = [message for step in ours for message in step.cautions]

    def tune(self, of_fast_steps: int) -> int:
        return _TUNE_WITH_STOCK_STEPS if self.continuous or self.others else of_fast_steps

    def steps(self, point: Point) -> list[Any]:
        labels = [self.labels] if self.labels else []
        nuts = [self.continuous.nuts(point)] if self.continuous else []
        return [*self.first, *labels, *nuts, *self.others]


def _require_exchange(model: pm.Model, steps: Sequence[Any]) -> None:
    exchanged = {model.rvs_to_values[each]: each.name for each in exchanged_variables(model)}
    for step in steps:
        names = [exchanged[value] for value in step.vars if value in exchanged]
        if names and not isinstance(step, PottsExchange):
            raise InputError(
                f"{names[0]!r} lies behind a Potts prior with a field, whose normaliser is not in "
                "the logp, so only PottsExchange can sample it; leave it out of step="
            )


def _require_redraws(steps: Sequence[Any]) -> None:
    """What a step integrates out must be drawn afresh before anything else uses it."""
    stale: set[str] = set()
    for step in steps:
        integrates = set(getattr(step, "integrates", ()))
        stale -= {value.name for value in step.vars}
        if stale - integrates:
            break
        stale |= integrates
    if stale:
        raise InputError(f"a step integrates {', '.join(stale)} out, and the next must redraw that")
