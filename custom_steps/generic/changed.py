"""What a family gains when a user has changed its model."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from unbleed.custom_steps.generic.plan import Plan
from unbleed.models.family import Family, Point, Values
from unbleed.models.generic.variables import Variables


class Changed(Family):
    """Mixed in before the declared family, whose steps are then part of a `plan`."""

    plan: Plan
    variables: Variables  # those that the user added
    declared_tune: int

    @property
    def default_tune(self) -> int:
        return self.plan.tune(self.declared_tune)

    def attrs(self) -> dict[str, Any]:
        return super().attrs() | {"needs_model": 1}  # type: ignore[safe-super]

    def steps(self, point: Point) -> Sequence[Any]:
        return self.plan.steps(point)

    def brief(self, steps: Sequence[Any]) -> Sequence[Any]:
        return ()  # a user's step may look at the fields

    def probed(self, fields: Values, probes: np.ndarray) -> Values:
        return {**super().probed(fields, probes), **self.variables.probed(fields, probes)}

    def point(self, state: Values) -> Point:
        return self.variables.point(state)

    def held_out(
        self, states: Sequence[Values], hidden: np.ndarray, pixels: np.ndarray
    ) -> np.ndarray:
        """The declared family would run on without the user's changes."""
        return Family.held_out(self, states, hidden, pixels)

    def verify(self, states: Sequence[Values]) -> None:
        self.variables.verify(states)
