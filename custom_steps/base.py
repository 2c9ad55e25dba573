"""What all our step methods share."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.util import get_random_generator
from pytensor.graph.traversal import ancestors

from unbleed.custom_steps.moments import MomentCache, SourceMoments
from unbleed.errors import InputError
from unbleed.models.build import problem_of
from unbleed.models.parameter import Point
from unbleed.models.problem import Problem

Update = dict[str, np.ndarray]


class ModelStep(BlockedStep):
    """A step that redraws some variables of a model from `build_model`.

    Subclasses name the `roles` they move and write `update`.
    """

    roles: ClassVar[tuple[str, ...]]
    _state_class = StepMethodState

    def __init__(self, *, model: pm.Model | None = None, rng: Any = None) -> None:
        model = pm.modelcontext(model)
        self.problem = problem_of(model)
        if not self.applies(self.problem):
            raise InputError(f"{type(self).__name__} does not apply to this model")
        self.vars = [model.rvs_to_values[model[name]] for name in self.variables(self.problem)]
        self.dtypes = {variable.name: variable.dtype for variable in self.vars}
        self.rng = get_random_generator(rng)
        self._moments: MomentCache = vars(model).setdefault("_moments", MomentCache())
        self._derived = _derived_values(model, self.problem)
        self.reset()

    @classmethod
    def variables(cls, problem: Problem) -> list[str]:
        """The names of the free variables that this step would move."""
        fields = [role for role in cls.roles if role in ("labels", "sources")]
        return fields + [problem[role].variable for role in cls.roles if problem.movable(role)]

    @classmethod
    def applies(cls, problem: Problem) -> bool:
        return bool(cls.variables(problem))

    def reset(self) -> None:
        """Forget all that was learnt in a chain: one instance runs them one after another."""
        self._moments.clear()

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)
        self.reset()

    def moments(self, point: Point) -> SourceMoments:
        return self._moments.get(self.problem, point)

    def update(self, point: Point) -> Update:
        """New values for this step's variables. `point` must not be changed."""
        raise NotImplementedError

    def stats(self) -> dict[str, Any]:
        return {}

    def step(self, point: Any) -> Any:
        derived = {name: read(point) for name, read in self._derived.items()}
        update = self.update(point | derived)
        typed = {name: np.asarray(value, self.dtypes[name]) for name, value in update.items()}
        return point | typed, [self.stats()]


def _derived_values(model: pm.Model, problem: Problem) -> dict[str, Any]:
    """Readers for users' own variables that a point holds transformed, or only implies."""
    held = {variable.name for variable in model.value_vars}
    readers = {}
    for parameter in problem.parameters.values():
        if parameter.free.size and parameter.variable not in held:
            (value,) = model.replace_rvs_by_values([model[parameter.variable]])
            inputs = [variable for variable in ancestors([value]) if variable in model.value_vars]
            function = pm.compile(inputs, value, mode="FAST_COMPILE")
            names = [variable.name for variable in inputs]
            readers[parameter.variable] = lambda point, f=function, n=names: f(*map(point.get, n))
    return readers
