"""Gibbs steps for the sheet model. Each leaves its exact conditional invariant."""

from functools import cached_property, partial
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.util import get_random_generator

from unbleed.custom_steps.label_fields import draw_labels
from unbleed.custom_steps.sheet.field_draw import PatchSolver
from unbleed.custom_steps.sheet.fields import FieldEvidence
from unbleed.custom_steps.sheet.mean_field import knot_grid
from unbleed.custom_steps.sheet.pixels import Pixels
from unbleed.custom_steps.sheet.shades import ShadeConditional
from unbleed.custom_steps.slicing import slice_draw
from unbleed.models.sheet.build import problem_of
from unbleed.models.sheet.spec import CLASSES, FIELDS, LEVELS, Shades, SideProblem

type Point = dict[str, np.ndarray]

KNOTS = tuple(f"{level}_knots" for level in LEVELS)


def sheet_steps(model: pm.Model | None = None) -> list[BlockedStep]:
    """The steps for `pm.sample` on a model from `RestoredSide.model`."""
    problem_of(pm.modelcontext(model))
    return [step(model=model) for step in (SheetLabelStep, FieldStep, ShadeStep)]


def pixels_at(problem: SideProblem, point: Point) -> Pixels:
    levels = [point[name].reshape(2, -1) * problem.field_sd[:, [k]] for k, name in enumerate(KNOTS)]
    values = np.hstack([*levels, [[point[name]] for name in FIELDS]])
    shades = Shades(*(float(point.get(name, 0)) for name in Shades._fields))
    knots = knot_grid(problem.data).expand(values)
    return Pixels(problem.data, knots, shades, problem.spec, problem.strokes)


def indicators(labels: np.ndarray) -> np.ndarray:
    """Labels as class probabilities of 0 and 1."""
    return np.equal.outer(np.arange(len(CLASSES), dtype=np.int8), labels).astype(np.float32)


class _SheetStep(BlockedStep):
    variables: tuple[str, ...]
    _state_class = StepMethodState

    def __init__(self, *, model: pm.Model | None = None, rng: Any = None) -> None:
        model = pm.modelcontext(model)
        self.problem = problem_of(model)
        self.vars = [model.rvs_to_values[model[name]] for name in self.variables if name in model]
        self.rng = get_random_generator(rng)

    def update(self, pixels: Pixels, labels: np.ndarray) -> dict[str, Any]:
        raise NotImplementedError

    def step(self, point: Any) -> Any:
        new = self.update(pixels_at(self.problem, point), point["labels"])
        return point | {v.name: np.asarray(new[v.name], v.dtype) for v in self.vars}, [{}]


class SheetLabelStep(_SheetStep):
    """One checkerboard sweep over each patch's labels."""

    name = "sheet_labels"
    variables = ("labels",)

    def update(self, pixels: Pixels, labels: np.ndarray) -> dict[str, Any]:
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
    variables = (*KNOTS, *FIELDS)

    @cached_property
    def solver(self) -> PatchSolver:
        return PatchSolver(self.problem.field_sd)

    def update(self, pixels: Pixels, labels: np.ndarray) -> dict[str, Any]:
        weights = pixels.weights(indicators(labels))
        weights[1] += np.sqrt(weights[0]) * self.rng.standard_normal(pixels.shape, np.float32)
        evidence = FieldEvidence(pixels.cell_sums(weights))
        grid, scales = evidence.grid, evidence.grid.scales(self.problem.field_sd)
        linear = scales * evidence.linear + self.rng.standard_normal(scales.shape)
        drawn = self.solver.solve(evidence, linear)
        knots = zip(*(grid.levels(flat) for flat in drawn), strict=True)
        return dict(zip(self.variables, (*knots, *(drawn * scales)[:, -1]), strict=True))


class ShadeStep(_SheetStep):
    """Slice-sample the logs of the noise, the scatter and the ink level, one after another."""

    name = "sheet_shades"
    variables = Shades._fields

    def update(self, pixels: Pixels, labels: np.ndarray) -> dict[str, Any]:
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
