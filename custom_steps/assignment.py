"""Which steps a model's variables get. Importing this offers ours to `pm.sample`."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import pymc as pm
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep, Competence, CompoundStep
from pytensor.graph.basic import Variable

from unbleed.custom_steps.base import ModelStep
from unbleed.custom_steps.potts_gibbs import PottsGibbs
from unbleed.errors import InputError
from unbleed.models.blueprint import blueprint_of
from unbleed.models.distributions import InverseWishartRV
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
    """The value variables that each of PyMC's steps, or `PottsGibbs`, would take."""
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
    return {kind: own for kind, all_ in chosen.items() if (own := [v for v in all_ if v in wanted])}


def stock_steps(model: pm.Model, choice: dict[type, list[Variable]], **options: Any) -> list[Any]:
    steps = instantiate_steppers(model, [], choice, **options)
    return steps if isinstance(steps, list) else [steps]


class FamilySteps(BlockedStep):
    """Claims a family's variables in `pm.sample`, and stands for the steps that suit them.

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
        return Competence.IDEAL if blueprint_of(var) else Competence.INCOMPATIBLE


STEP_METHODS[:0] = [FamilySteps, PottsGibbs]  # of equals, the first is chosen
