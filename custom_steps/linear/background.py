"""The step for a smooth background."""

from unbleed.custom_steps.base import Update
from unbleed.custom_steps.linear.base import LinearStep
from unbleed.custom_steps.linear.knots import KnotLaw, knot_law
from unbleed.custom_steps.linear.state_sums import drawn_sums
from unbleed.custom_steps.linear.states import StateLaws
from unbleed.models.family import Point
from unbleed.models.linear.background import KNOTS


class BackgroundStep(LinearStep):
    """Draw all knots in one block from their normal conditional, whose precision is banded."""

    name = "background"
    roles = (KNOTS,)
    integrates = ("sources",)

    def conditional(self, point: Point) -> KnotLaw:
        laws = StateLaws(self.problem, point)
        return knot_law(laws, point, drawn_sums(laws, point, knots=True))

    def update(self, point: Point) -> Update:
        return {KNOTS: self.conditional(point).draw(self.rng)}
