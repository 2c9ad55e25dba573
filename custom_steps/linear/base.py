"""What the steps of the linear model share."""

from typing import Any, ClassVar

import pymc as pm

from unbleed.custom_steps.base import ModelStep
from unbleed.custom_steps.linear.moments import MomentCache, SourceMoments
from unbleed.errors import InputError
from unbleed.models.family import Point
from unbleed.models.linear.reading import LinearReading


class LinearStep(ModelStep):
    """A step for a model from `build_model`. Subclasses name the `roles` that they move.

    The steps of one sweep may share their reading of the model, and their sums over the sources.
    """

    roles: ClassVar[tuple[str, ...]]

    def __init__(
        self,
        *,
        model: pm.Model | None = None,
        rng: Any = None,
        linear: LinearReading | None = None,
        moments: MomentCache | None = None,
    ) -> None:
        model = pm.modelcontext(model)
        self.linear = linear or LinearReading.of(model)
        if not self.applies(self.linear):
            raise InputError(f"{type(self).__name__} is not exact for this model")
        self.problem, self._moments = self.linear.problem, moments or MomentCache()
        super().__init__([model[name] for name in self.variables(self.linear)], model, rng)

    @classmethod
    def variables(cls, linear: LinearReading) -> list[str]:
        """The names of the free variables that this step would move."""
        fields = {"labels": linear.moves_labels, "sources": linear.owns_sources}
        problem = linear.problem
        parameters = [problem[role].variable for role in cls.roles if problem.movable(role)]
        return [role for role in cls.roles if fields.get(role)] + parameters

    @classmethod
    def applies(cls, linear: LinearReading) -> bool:
        """Whether it is exact: by default, if all that it moves or integrates out is still ours."""
        has_all = len(cls.variables(linear)) == len(cls.roles)
        return has_all and (linear.owns_sources or not cls.integrates)

    def reset(self) -> None:
        self._moments.clear()

    def known(self, point: Point) -> Point:
        return self.linear.known(point)

    def moments(self, point: Point) -> SourceMoments:
        return self._moments.get(self.problem, point)
