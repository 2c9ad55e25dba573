"""One side of the sheet model, as the chain runner takes it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from unbleed.custom_steps.sheet.steps import indicators, pixels_at, sheet_steps
from unbleed.models.family import Draw, Point, Sampled
from unbleed.models.sheet.build import build_sheet_model
from unbleed.models.sheet.spec import CLASSES, FIELDS, SHADE_FLOORS, Shades, SideProblem

_JITTER = 0.4  # of each chain's shades, on the log scale


class SampledSide(Sampled):
    """Its patches stand where other models have sources."""

    def __init__(self, problem: SideProblem) -> None:
        self.problem, self.model = problem, build_sheet_model(problem)
        patches = len(problem.data.density)
        self.classes, self.neighbours = (len(CLASSES),) * patches, (4,) * patches
        self.traced = [name for name in (*Shades._fields, *FIELDS) if name in self.model]
        self.dims = dict.fromkeys(self.traced, ()) | {"ghost": ("patch", "y", "x")}

    def starts(self, rng: np.random.Generator, chains: int) -> list[Point]:
        start = self.model.initial_point(0)
        factors = np.exp(rng.uniform(-_JITTER, _JITTER, (chains, len(Shades._fields))))
        jittered = np.maximum(self.problem.shades * factors, 1.01 * np.array(SHADE_FLOORS))
        shades = (dict(zip(Shades._fields, map(np.array, each), strict=True)) for each in jittered)
        return [{name: each.get(name, value) for name, value in start.items()} for each in shades]

    def steps(self, point: Point) -> Sequence[Any]:
        return sheet_steps(self.model)

    def read(self, point: Point) -> Draw:
        _, ghost = pixels_at(self.problem, point).layers(indicators(point["labels"]))
        parameters = {name: point[name] for name in self.traced}
        return Draw(parameters, point["labels"][None], {"ghost": ghost})
