"""Gibbs steps for the sheet model. Equations are those of docs/sheet-model.md."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
import pymc as pm

from unbleed.compiled import kernel
from unbleed.custom_steps.base import ModelStep, Update, slice_draw
from unbleed.custom_steps.kernels.lane_math import log
from unbleed.custom_steps.kernels.lanes import WIDTH, lane_numbers, load_each, total, where
from unbleed.custom_steps.sheet.sites import draw_side
from unbleed.custom_steps.sheet.state import Constants, FieldDraw, State
from unbleed.errors import InputError
from unbleed.models.family import Point
from unbleed.models.graph.blueprint import GraphMatch, require_match
from unbleed.models.graph.ownership import Untraceable
from unbleed.models.graph.pixel_terms import PixelTerms, label_stacks, refusal
from unbleed.models.graph.queries import parents, variables_in
from unbleed.models.sheet.build import region_in
from unbleed.models.sheet.likelihood import INK, ghost_variance, pixel_variance
from unbleed.models.sheet.region import (
    FIELDS,
    KNOTS,
    PARAMETERS,
    name_on,
    names_of,
    unpaired,
    variable_dims,
)
from unbleed.models.sheet.spec import FAMILY

_SLICE_WIDTH = 3.0  # in standard deviations of a conditional, roughly


def sheet_steps(model: pm.Model | None = None) -> list[ModelStep]:
    """The steps that are exact for a model from `RestoredSide.model`, however it was changed.

    A variable is left out if it was replaced, or if an added term depends on it, and PyMC assigns
    it a step. Added terms on each pixel's own label, such as pins, are obeyed by the labels' step.

    Returns
    -------
    list of steps
        For `pm.sample(step=...)`.
    """
    return steps_for(require_match(pm.modelcontext(model), FAMILY, "RestoredSide.model"))


def steps_for(matched: GraphMatch) -> list[ModelStep]:
    steps = (SheetLabelStep, ThroughStep, FieldStep, ParameterStep)
    made = [step(model=matched.model, matched=matched) for step in steps if step.applies(matched)]
    for step in made:
        step.constants = made[0].constants  # so that a ghost is cast once for all of them
    return list(made)


class _SheetStep(ModelStep):
    slots: ClassVar[tuple[str, ...]]

    def __init__(
        self, *, model: pm.Model | None = None, rng: Any = None, matched: GraphMatch | None = None
    ) -> None:
        model = pm.modelcontext(model)
        self.matched = matched or require_match(model, FAMILY, "RestoredSide.model")
        if not self.applies(self.matched):
            raise InputError(f"{type(self).__name__} is not exact for this model")
        self.constants = Constants(region_in(self.matched))
        self._reader = self.matched.reader(variable_dims(self.constants.region))
        super().__init__([model[name] for name in self.drawn(self.matched)], model, rng)

    @classmethod
    def drawn(cls, matched: GraphMatch) -> list[str]:
        return [name for name in cls.slots if matched.is_own(name)]

    @classmethod
    def applies(cls, matched: GraphMatch) -> bool:
        """Each step computes the ghosts and the marks' prior for itself, so those must stand."""
        return bool(cls.drawn(matched)) and {"behind", "marks"} <= matched.intact

    def known(self, point: Point) -> Point:
        return {**point, **self._reader(point)}

    def moves(self, side: int, parameter: str) -> bool:
        return name_on(side, parameter, self.constants.region) in self.dtypes


class SheetLabelStep(_SheetStep):
    """One sweep over each side's labels z and marks m, by Metropolis-Hastings; see `site_kernels`.

    A pixel's (z, m) is proposed from (1) and (2) on its own side, and accepted by the ratio of (1)
    on the other side, where its ghost falls.
    """

    name = "sheet_labels"
    slots = ("labels", "marks")

    @classmethod
    def drawn(cls, matched: GraphMatch) -> list[str]:
        return list(cls.slots)

    @classmethod
    def applies(cls, matched: GraphMatch) -> bool:
        if not ("behind" in matched.intact and matched.is_own("marks")):
            return False
        if not matched.keeps_its_place("labels"):
            return False
        beta = matched.slots["labels"].owner.inputs
        return not variables_in(matched.model, beta)

    @cached_property
    def added(self) -> list[PixelTerms]:
        """The user's terms on the labels, for each side."""
        model, labels = self.model, self.model["labels"]
        if not (terms := [term for term in self.matched.added if labels in parents(model, term)]):
            return []
        (stack,) = label_stacks(model, [labels])
        try:
            return [PixelTerms(model, terms, stack, [s], model.initial_point(0)) for s in range(2)]
        except Untraceable as reason:
            raise refusal(stack, reason) from None

    def reset(self) -> None:
        self.added  # noqa: B018 - refuse a model now, not in the middle of a chain

    def update(self, point: Point) -> Update:
        drawn = {name: np.array(point[name]) for name in self.slots}
        for side in range(2):
            now = {**point, **drawn}
            odds = self.added[side].scores(now).total() if self.added else 0.0
            drawn["labels"][side], drawn["marks"][side] = draw_side(
                self.rng, State(self.constants, now), side, odds
            )
        return drawn


class ThroughStep(_SheetStep):
    """Draw the depth t of the marks that go through the leaf, which both sides show as c t.

        t ~ N(Σ c e / (V p), 1 / p),  p = 1 + Σ c² / V

    The sums are over the sides, e is the residual without t, and V the variance in (1).
    """

    name = "sheet_through"
    slots = ("through",)

    def update(self, point: Point) -> Update:
        noise = self.rng.standard_normal(point["through"].shape)
        if not self.constants.region.through_sd.any():
            return {"through": noise}
        state = State(self.constants, point)
        slope, weight = state.region.through_sd, self.constants.seen[:, 0] / state.variance[:, 0]
        precision = 1 + (weight * slope**2).sum(0)
        pull = (weight * slope * (state.deviation[:, 0] + slope * point["through"])).sum(0)
        return {"through": (pull + noise * np.sqrt(precision)) / precision}


class FieldStep(_SheetStep):
    """Draw a side's knots, and those of its means that are still ours, from their joint normal.

    The mean in (1) is linear in them, so this is a Bayesian linear regression: see `FieldDraw`.
    """

    name = "sheet_fields"
    slots = (*KNOTS, *names_of(FIELDS))

    @classmethod
    def applies(cls, matched: GraphMatch) -> bool:
        return super().applies(matched) and all(map(matched.is_own, KNOTS))

    @cached_property
    def draws(self) -> list[FieldDraw]:
        free = [[self.moves(side, name) for name in FIELDS] for side in range(2)]
        return [FieldDraw(self.constants, side, free[side]) for side in range(2)]

    def update(self, point: Point) -> Update:
        state = State(self.constants, point)
        both = zip(*(each.draw(self.rng, state) for each in self.draws), strict=True)
        drawn = dict(zip((*KNOTS, *FIELDS), map(np.array, both), strict=True))
        drawn |= unpaired(drawn, self.constants.region)
        return {name: drawn[name] for name in self.dtypes}


class ParameterStep(_SheetStep):
    """Slice-sample the logs of each side's noise, scatter and ink level, one after another."""

    name = "sheet_parameters"
    slots = names_of(PARAMETERS)

    def update(self, point: Point) -> Update:
        state, drawn = State(self.constants, point), {}
        for side in range(2):
            for name, factor in self._factors(state, side).items():
                own = name_on(side, name, self.constants.region)
                drawn[own] = point[own] * factor
        return drawn

    def _factors(self, state: State, side: int) -> dict[str, float]:
        """By which each of a side's parameters changes."""
        seen, found = self.constants.seen[side], {}
        scatter, gain_sd = (state.by_class(name)[side] for name in ("scatter", "gain_sd"))
        planes = (
            state.deviation[side] ** 2,
            pixel_variance(state.noise[side], 0, 0),
            ghost_variance(scatter, state.nearby[side], 0, 0),
            state.region.background_variance[side]
            + ghost_variance(0, 0, gain_sd, state.behind[side]),
        )
        squares, *parts = (
            np.broadcast_to(each.astype(np.float32), seen.shape)[seen] for each in planes
        )
        for number, name in enumerate(("noise", "scatter")):
            if self.moves(side, name):
                rest = sum(parts[:number] + parts[number + 1 :])
                likelihood = partial(_of_spread, squares, parts[number], rest)
                found[name] = self._redraw(state, name, side, likelihood, squares.size)
                parts[number] = parts[number] * found[name] ** 2
        if self.moves(side, "ink_level"):
            inked = state.point["marks"][side][:, state.labels[side] == INK]
            mean, sd = (table[side, INK][:, None] for table in state.tables[:2])
            likelihood = partial(_of_level, inked / sd, mean / sd)
            found["ink_level"] = self._redraw(state, "ink_level", side, likelihood, inked.size)
        return found

    def _redraw(
        self, state: State, name: str, side: int, likelihood: Callable[[float], float], count: int
    ) -> float:
        """`likelihood` is of the factor, and comes from `count` values."""
        offset = math.log(state.relative(name)[side])
        sd = state.region.log_sd[side, PARAMETERS.index(name)]

        def logp(step: float) -> float:
            return likelihood(math.exp(step)) - ((offset + step) / sd) ** 2 / 2

        width = _SLICE_WIDTH / math.sqrt(sd**-2 + count / 10)
        return math.exp(slice_draw(self.rng, logp, 0.0, width))


@kernel
def _of_spread(squares: np.ndarray, part: np.ndarray, rest: np.ndarray, factor: float) -> float:
    deviance = 0.0
    for at in range(0, squares.size, WIDTH):
        square, own, others = load_each((squares, part, rest), at, squares.size - at)
        variance = where(lane_numbers() < squares.size - at, others + own * factor**2, 1.0)
        deviance += total(log(variance) + square / variance)
    return -deviance / 2


def _of_level(marks: np.ndarray, mean: np.ndarray, factor: float) -> float:
    return -float(((marks - factor * mean) ** 2).sum()) / 2
