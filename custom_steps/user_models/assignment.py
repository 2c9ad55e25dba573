"""Which steps a model's variables get."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import pymc as pm
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep, Competence, CompoundStep
from pytensor.graph.basic import Variable

from unbleed.custom_steps.base import ModelStep
from unbleed.custom_steps.user_models.nuts import Conditional
from unbleed.custom_steps.user_models.potts_exchange import (
    WITHOUT_NORMALISER,
    PottsExchange,
    exchanged_variables,
)
from unbleed.custom_steps.user_models.potts_gibbs import PottsGibbs
from unbleed.errors import InputError
from unbleed.models.family import Point
from unbleed.models.graph.blueprint import GraphMatch, blueprint_of
from unbleed.models.linear.distributions import InverseWishartRV
from unbleed.models.potts import PottsRV, is_potts


def _linear_steps(matched: GraphMatch) -> Sequence[ModelStep]:
    from unbleed.custom_steps.linear.sweep import linear_steps
    from unbleed.models.linear.graph_match import LinearMatch

    return linear_steps(LinearMatch(matched))


def _sheet_steps(matched: GraphMatch) -> Sequence[ModelStep]:
    from unbleed.custom_steps.sheet.steps import steps_for

    return steps_for(matched)


_FAST_STEPS: dict[str, Callable[[GraphMatch], Sequence[ModelStep]]] = {
    "linear": _linear_steps,
    "sheet": _sheet_steps,
}


def fast_steps(model: pm.Model) -> Sequence[ModelStep]:
    """Those of its family that are still exact for `model`; none if it has no family."""
    matched = GraphMatch.of(model)
    return _FAST_STEPS[matched.blueprint.family](matched) if matched else []


def stock_choice(model: pm.Model, values: Iterable[Variable]) -> dict[type, list[Variable]]:
    """The value variables that each of PyMC's steps, or of our two for any model, would take."""
    if not (wanted := set(values)):
        return {}
    for value in wanted:
        if isinstance(model.values_to_rvs[value].owner.op, InverseWishartRV):
            raise InputError(
                f"{value.name!r} can't be sampled in this model, as PyMC's steps would not keep it "
                "symmetric; declare it through priors=, for example with pm.LKJCholeskyCov"
            )
    methods = [method for method in STEP_METHODS if method is not FamilySteps]
    chosen = assign_step_methods(model, methods=methods)[1]
    exchanged = [model.rvs_to_values[each] for each in exchanged_variables(model)]
    chosen = {kind: [v for v in all_ if v not in exchanged] for kind, all_ in chosen.items()}
    chosen[PottsExchange] = exchanged
    return {kind: own for kind, all_ in chosen.items() if (own := [v for v in all_ if v in wanted])}


def stock_steps(model: pm.Model, choice: dict[type, list[Variable]], **options: Any) -> list[Any]:
    steps = instantiate_steppers(model, [], choice, **options)
    return steps if isinstance(steps, list) else [steps]


class FamilySteps(BlockedStep):
    """Claims in `pm.sample` the variables whose steps depend on the whole model, and stands for
    those steps: a family's variables, and any that may lie behind a Potts prior's field.

    Options for those of PyMC's among them go as `pm.sample(family={"nuts": {...}})`.
    """

    name = "family"

    def __new__(
        cls,
        vars: Sequence[Variable],
        model: pm.Model,
        initial_point: Any = None,
        compile_kwargs: Any = None,
        **step_kwargs: Any,
    ) -> Any:
        options = {"initial_point": initial_point, "compile_kwargs": compile_kwargs}
        options["step_kwargs"] = step_kwargs
        names = {value.name for value in vars}
        steps: list[Any] = [
            step
            for step in fast_steps(model)
            if names.intersection(step.dtypes) and names.issuperset(step.integrates)
        ]
        left = set(vars).difference(*(step.vars for step in steps))
        return CompoundStep(steps + stock_steps(model, stock_choice(model, left), **options))

    @staticmethod
    def competence(var: Variable, has_grad: bool = False) -> Competence:
        # A variable doesn't know what depends on it, but one behind a field has no gradient.
        behind_field = PottsRV.any_lacks_normaliser and not (has_grad or is_potts(var))
        return Competence.IDEAL if blueprint_of(var) or behind_field else Competence.INCOMPATIBLE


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
                f"{names[0]!r} lies behind {WITHOUT_NORMALISER}, whose normaliser is not in "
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
