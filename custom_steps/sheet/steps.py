"""Gibbs steps for the sheet model. Each leaves its exact conditional invariant."""

from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
import pymc as pm

from unbleed.custom_steps.base import ModelStep, Update
from unbleed.custom_steps.label_fields import draw_labels
from unbleed.custom_steps.sheet.field_draw import PatchSolver
from unbleed.custom_steps.sheet.fields import FieldEvidence
from unbleed.custom_steps.sheet.mean_field import knot_grid
from unbleed.custom_steps.sheet.pixels import Pixels
from unbleed.custom_steps.sheet.shades import ShadeConditional
from unbleed.custom_steps.slicing import slice_draw
from unbleed.errors import InputError
from unbleed.models.family import Point
from unbleed.models.reading import Reading, require_reading
from unbleed.models.sheet.build import problem_in
from unbleed.models.sheet.spec import CLASSES, FAMILY, FIELDS, LEVELS, Shades, SideProblem

KNOTS = tuple(f"{level}_knots" for level in LEVELS)
_SLOTS = ("labels", *KNOTS, *FIELDS, *Shades._fields)


def sheet_steps(model: pm.Model | None = None) -> list[ModelStep]:
    """The steps that are exact for a model from `RestoredSide.model`, however it was changed.

    A step is left out if one of its variables was replaced, or if an added term depends on one.
    PyMC assigns a step to any variable that is left.
    """
    return steps_for(require_reading(pm.modelcontext(model), FAMILY, "RestoredSide.model"))


def steps_for(reading: Reading) -> list[ModelStep]:
    steps = (SheetLabelStep, FieldStep, ShadeStep)
    return [step(model=reading.model, reading=reading) for step in steps if step.applies(reading)]


def pixels_at(problem: SideProblem, point: Point) -> Pixels:
    levels = [point[name].reshape(2, -1) * problem.field_sd[:, [k]] for k, name in enumerate(KNOTS)]
    values = np.hstack([*levels, [[point[name]] for name in FIELDS]])
    shades = Shades(*(float(point.get(name, 0)) for name in Shades._fields))
    knots = knot_grid(problem.data).expand(values)
    return Pixels(problem.data, knots, shades, problem.spec, problem.strokes)


def indicators(labels: np.ndarray) -> np.ndarray:
    """Labels as class probabilities of 0 and 1."""
    return np.equal.outer(np.arange(len(CLASSES), dtype=np.int8), labels).astype(np.float32)


class _SheetStep(ModelStep):
    slots: ClassVar[tuple[str, ...]]

    def __init__(
        self, *, model: pm.Model | None = None, rng: Any = None, reading: Reading | None = None
    ) -> None:
        model = pm.modelcontext(model)
        reading = reading or require_reading(model, FAMILY, "RestoredSide.model")
        if not self.applies(reading):
            raise InputError(f"{type(self).__name__} is not exact for this model")
        self.problem, self._reader = problem_in(reading), reading.reader(_SLOTS)
        super().__init__([model[name] for name in self.slots if name in reading.slots], model, rng)

    @classmethod
    def applies(cls, reading: Reading) -> bool:
        return all(reading.is_own(name) for name in cls.slots if name in reading.slots)

    def known(self, point: Point) -> Point:
        return {**point, **self._reader(point)}

    def draw(self, pixels: Pixels, labels: np.ndarray) -> dict[str, Any]:
        raise NotImplementedError

    def update(self, point: Point) -> Update:
        drawn = self.draw(pixels_at(self.problem, point), point["labels"].astype(np.int8))
        return {name: drawn[name] for name in self.dtypes}


class SheetLabelStep(_SheetStep):
    """One checkerboard sweep over each patch's labels."""

    name = "sheet_labels"
    slots = ("labels",)

    def draw(self, pixels: Pixels, labels: np.ndarray) -> dict[str, Any]:
        patches = zip(labels, pixels.class_scores().swapaxes(0, 1), strict=True)
        beta, classes = self.problem.spec.beta, [len(CLASSES)]
        drawn = [draw_labels(self.rng, old[None], scores, beta, classes) for old, scores in patches]
        return {"labels": np.concatenate(drawn)}


class FieldStep(_SheetStep):
    """Draw every knot and both means jointly.

    Noise is added to the data and to the prior's mean, each with its own variance; the mode that
    results is an exact draw (Papandreou and Yuille's perturb-and-MAP).
    """

    name = "sheet_fields"
    slots = (*KNOTS, *FIELDS)

    @cached_property
    def solver(self) -> PatchSolver:
        return PatchSolver(self.problem.field_sd)

    def draw(self, pixels: Pixels, labels: np.ndarray) -> dict[str, Any]:
        weights = pixels.weights(indicators(labels))
        weights[1] += np.sqrt(weights[0]) * self.rng.standard_normal(pixels.shape, np.float32)
        evidence = FieldEvidence(pixels.cell_sums(weights))
        grid, scales = evidence.grid, evidence.grid.scales(self.problem.field_sd)
        linear = scales * evidence.linear + self.rng.standard_normal(scales.shape)
        drawn = self.solver.solve(evidence, linear)
        knots = zip(*(grid.levels(flat) for flat in drawn), strict=True)
        return dict(zip(self.slots, (*knots, *(drawn * scales)[:, -1]), strict=True))


class ShadeStep(_SheetStep):
    """Slice-sample the logs of the noise, the scatter and the ink level, one after another."""

    name = "sheet_shades"
    slots = Shades._fields

    def draw(self, pixels: Pixels, labels: np.ndarray) -> dict[str, Any]:
        conditional = ShadeConditional(pixels, indicators(labels))
        logs = conditional.logs(pixels.shades)
        # Measured at a fixed point: a width must not depend on the value that is being moved.
        _, information = conditional.slope_and_information(conditional.logs(self.problem.shades))

        def logp(axis: int, value: float) -> float:
            return conditional.logp(np.where(np.arange(len(logs)) == axis, value, logs))

        for axis in np.flatnonzero(conditional.free).tolist():
            width = 4 / np.sqrt(information[axis, axis])
            logs[axis] = slice_draw(self.rng, partial(logp, axis), logs[axis], width)
        return conditional.shades(logs)._asdict()
