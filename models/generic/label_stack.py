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
from unbleed.models.potts import potts_parameters


class LabelStack:
    """Fields (field, y, x), in the order of the `variables`, and within each in its own order."""

    def __init__(self, model: pm.Model, variables: Sequence[Variable]) -> None:
        self.variables = list(variables)
        self.values = [model.rvs_to_values[variable] for variable in variables]
        self.lattice: tuple[int, int] = variables[0].owner.op.lattice
        classes: list[int] = []
        neighbours: list[int] = []
        betas, self.shapes = [], []
        fields: dict[str, Variable] = {}
        self.normalised: list[bool] = []  # of each field, whether the logp holds an estimate of Z
        for variable in variables:
            op, shape = variable.owner.op, _shape(model, variable)
            count = math.prod(shape[:-2])
            classes += op.classes * (count // len(op.classes))
            neighbours += [op.neighbours] * count
            beta, *field = potts_parameters(variable)
            betas.append(pt.broadcast_to(beta, shape[:-2]).ravel())
            fields |= {str(variable.name): field[0]} if field else {}
            self.normalised += [op.normalised and not field] * count
            self.shapes.append(shape)
        self.classes, self.neighbours = tuple(classes), tuple(neighbours)
        self._beta = Reader(model, {"beta": pt.concatenate(betas)})
        self._fields = Reader(model, fields)

    def beta(self, point: Point) -> np.ndarray:
        return np.asarray(self._beta(point)["beta"], float)

    def log_odds(self, point: Point) -> dict[int, np.ndarray]:
        """The external field (y, x, class) of each label field that has one, by its number."""
        given, found, first = self._fields(point), {}, 0
        for variable, shape in zip(self.variables, self.shapes, strict=True):
            if variable.name in given:
                whole = np.broadcast_to(
                    given[variable.name], (*shape, max(variable.owner.op.classes))
                )
                for number, at in enumerate(np.ndindex(shape[:-2]), first):
                    found[number] = whole[at][..., : self.classes[number]]
            first += math.prod(shape[:-2])
        return found

    def fields(self, point: Point) -> np.ndarray:
        """An int8 copy of the labels that `point` holds."""
        parts = [np.reshape(point[value.name], (-1, *self.lattice)) for value in self.values]
        return np.concatenate(parts, dtype=np.int8, casting="unsafe")

    def split(self, fields: np.ndarray) -> dict[str, np.ndarray]:
        """What a point holds for these `fields`."""
        parts = zip(self.values, self.parts(fields), strict=True)
        return {value.name: part.astype(value.dtype) for value, part in parts}

    def parts(self, fields: np.ndarray) -> list[np.ndarray]:
        """Any array (field, y, x), cut into the shapes of the variables."""
        ends = pairwise(np.cumsum([0, *(math.prod(shape[:-2]) for shape in self.shapes)]))
        return [fields[a:b].reshape(shape) for shape, (a, b) in zip(self.shapes, ends, strict=True)]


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
