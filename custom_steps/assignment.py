"""Which steps a model's variables get. Importing this offers ours to `pm.sample`."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import pymc as pm
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep, Competence, CompoundStep
from pytensor.graph.basic import Variable

from unbleed.custom_steps.base import ModelStep
from unbleed.custom_steps.potts_exchange import PottsExchange, exchanged_variables
from unbleed.custom_steps.potts_gibbs import PottsGibbs
from unbleed.errors import InputError
from unbleed.models.blueprint import blueprint_of
from unbleed.models.distributions import InverseWishartRV
from unbleed.models.potts import PottsRV, is_potts
from unbleed.models.reading import Reading


def _linear_steps(reading: Reading) -> Sequence[ModelStep]:
    from unbleed.custom_steps.linear.sweep import linear_steps
    from unbleed.models.linear.reading import LinearReading

    return linear_steps(LinearReading(reading))


def _sheet_steps(reading: Reading) -> Sequence[ModelStep]:
    from unbleed.custom_steps.sheet.steps import steps_for

    return steps_for(reading)


_FAST_STEPS: dict[str, Callable[[Reading], Sequence[ModelStep]]] = {
    "linear": _linear_steps,
    "sheet": _sheet_steps,
}


def fast_steps(model: pm.Model) -> Sequence[ModelStep]:
    """Those of its family that are still exact for `model`; none if it has no family."""
    reading = Reading.of(model)
    return _FAST_STEPS[reading.blueprint.family](reading) if reading else []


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


STEP_METHODS[:0] = [FamilySteps, PottsGibbs]  # of equals, the first is chosen
