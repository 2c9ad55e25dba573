"""What all our step methods share."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.util import get_random_generator
from pytensor.graph.basic import Variable

from unbleed.errors import InputError, warn
from unbleed.models.family import Point
from unbleed.models.graph.queries import require_own_variables, same_arrays, shared_values, terms_of

Update = dict[str, np.ndarray]


class ModelStep(BlockedStep):
    """A step that redraws the free `variables` of a model. Subclasses write `update`."""

    # The variables that this step integrates out, which the next must draw afresh.
    integrates: tuple[str, ...] = ()
    cautions: Sequence[str] = ()
    _state_class = StepMethodState

    def __init__(self, variables: Iterable[Variable], model: pm.Model, rng: Any = None) -> None:
        require_own_variables(model)
        self.model = model
        self.vars = [model.rvs_to_values[variable] for variable in variables]
        self.dtypes = {variable.name: variable.dtype for variable in self.vars}
        self.rng = get_random_generator(rng)
        self._made_for = self._model_now()
        self.reset()

    def _model_now(self) -> tuple[list[str], list[np.ndarray]]:
        terms = terms_of(self.model)
        data = [self.model.rvs_to_values[variable] for variable in self.model.observed_RVs]
        return [str(term.name) for term in terms], shared_values([*terms, *data])

    def caution(self, messages: Sequence[str]) -> None:
        """Warn of doubts about this step that no diagnostic would raise, and keep them."""
        self.cautions = messages
        for message in messages:
            warn(message, stacklevel=3)

    def reset(self) -> None:
        """Forget all that was learnt in a chain: one instance runs them one after another."""

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        (names, data), (names_then, data_then) = self._model_now(), self._made_for
        if names != names_then or not same_arrays(data, data_then):
            raise InputError(
                f"the model's terms or data have changed since its step {self.name!r} was made; "
                "make the steps again"
            )
        super().setup_chain(rng, tune, draws)
        self.reset()

    def known(self, point: Point) -> Point:
        """`point`, with whatever `update` needs that it only implies."""
        return point

    def update(self, point: Point) -> Update:
        """New values for this step's variables. `point` must not be changed."""
        raise NotImplementedError

    def stats(self) -> dict[str, Any]:
        return {}

    def step(self, point: Any) -> Any:
        update = self.update(self.known(point))
        typed = {name: np.asarray(value, self.dtypes[name]) for name, value in update.items()}
        return point | typed, [self.stats()]


def acceptance(log_ratio: float) -> float:
    """The chance that Metropolis and Hastings give a proposal."""
    return math.exp(min(log_ratio, 0)) if math.isfinite(log_ratio) else 0.0


_MOST_STEPS = 50


def slice_draw(
    rng: np.random.Generator, logp: Callable[[float], float], value: float, width: float
) -> float:
    """The next value of a chain that leaves `logp`, which is -inf out of bounds, invariant."""
    level = logp(value) - rng.exponential()
    if not math.isfinite(level):
        raise ValueError(f"the current value {value} has no posterior density")
    low = value - width * rng.random()
    high = low + width
    downward = int(_MOST_STEPS * rng.random())
    for _ in range(downward):
        if logp(low) <= level:
            break
        low -= width
    for _ in range(_MOST_STEPS - 1 - downward):
        if logp(high) <= level:
            break
        high += width
    while True:
        proposal = low + (high - low) * rng.random()
        if logp(proposal) >= level:
            return proposal
        low, high = (proposal, high) if proposal < value else (low, proposal)
