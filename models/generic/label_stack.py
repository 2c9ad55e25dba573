"""A model's Potts variables on one lattice, as one stack of label fields."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from unbleed.models.family import Point
from unbleed.models.graph import UNCOMPILED, Reader
from unbleed.models.potts import PottsRV


def is_potts(variable: Variable) -> bool:
    return variable.owner is not None and isinstance(variable.owner.op, PottsRV)


class LabelStack:
    """Fields (field, y, x), in the order of the `variables`, and within each in its own order."""

    def __init__(self, model: pm.Model, variables: Sequence[Variable]) -> None:
        self.variables = list(variables)
        self.values = [model.rvs_to_values[variable] for variable in variables]
        self.lattice: tuple[int, int] = variables[0].owner.op.lattice
        classes: list[int] = []
        neighbours: list[int] = []
        betas, self.shapes = [], []
        for variable in variables:
            op, shape = variable.owner.op, _shape(model, variable)
            count = math.prod(shape[:-2])
            classes += op.classes * (count // len(op.classes))
            neighbours += [op.neighbours] * count
            betas.append(pt.broadcast_to(op.dist_params(variable.owner)[0], shape[:-2]).ravel())
            self.shapes.append(shape)
        self.classes, self.neighbours = tuple(classes), tuple(neighbours)
        self._beta = Reader(model, {"beta": pt.concatenate(betas)})

    def beta(self, point: Point) -> np.ndarray:
        return np.asarray(self._beta(point)["beta"], float)

    def fields(self, point: Point) -> np.ndarray:
        """A copy of the labels that `point` holds."""
        parts = [np.reshape(point[value.name], (-1, *self.lattice)) for value in self.values]
        return np.concatenate(parts, dtype=np.int8, casting="unsafe")

    def split(self, fields: np.ndarray) -> dict[str, np.ndarray]:
        """What a point holds for these `fields`."""
        ends = pairwise(np.cumsum([0, *(math.prod(shape[:-2]) for shape in self.shapes)]))
        return {
            value.name: fields[start:stop].reshape(shape)
            for value, shape, (start, stop) in zip(self.values, self.shapes, ends, strict=True)
        }


def label_stacks(model: pm.Model, variables: Sequence[Variable]) -> list[LabelStack]:
    """One for each size of lattice."""
    lattices = dict.fromkeys(variable.owner.op.lattice for variable in variables)
    return [
        LabelStack(model, [each for each in variables if each.owner.op.lattice == lattice])
        for lattice in lattices
    ]


def _shape(model: pm.Model, variable: Variable) -> tuple[int, ...]:
    if None not in variable.type.shape:
        return variable.type.shape
    return tuple(model.compile_fn(pt.shape(variable), inputs=[], mode=UNCOMPILED)({}).tolist())
