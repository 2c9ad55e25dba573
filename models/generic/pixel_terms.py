"""Each joint class's score at every pixel, read off a model's logp.

If each element of a term depends on one pixel's labels alone, then setting the labels of all
pixels to one class and evaluating the term gives that class's score everywhere at once.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from unbleed.errors import InputError
from unbleed.models.family import Point
from unbleed.models.generic.label_stack import LabelStack
from unbleed.models.generic.ownership import NONE, Untraceable
from unbleed.models.generic.pixel_sums import PixelSums, pixel_numbers
from unbleed.models.graph import parents, same_arrays, terms_of
from unbleed.models.lattice import joint_classes

_MOST_JOINT_CLASSES = 64  # each costs one evaluation of the terms in every sweep


class Scores(NamedTuple):
    """Log densities (joint class, y, x), up to a constant at each pixel."""

    observed: np.ndarray  # whole, for the elements that depend on these labels
    other: np.ndarray  # potentials, and the laws of free variables

    def total(self) -> np.ndarray:
        return possible(self.observed + self.other)


def possible(scores: np.ndarray) -> np.ndarray:
    """With minus infinity for NaN, which is what an invalid parameter leaves."""
    return np.fmax(scores, -np.inf)


def terms_on(model: pm.Model, labels: Sequence[Variable]) -> list[Variable]:
    return [term for term in terms_of(model) if parents(model, term).intersection(labels)]


class PixelTerms:
    """The scores that `terms` give to the joint classes of the fields in `block`.

    The stack's other fields are held as they are. Raises `Untraceable` unless the terms are local.
    """

    def __init__(
        self,
        model: pm.Model,
        terms: Sequence[Variable],
        stack: LabelStack,
        block: Sequence[int],
        point: Point,
        **compile_options: Any,
    ) -> None:
        self.stack, self.block = stack, np.array(block)
        self.joint = joint_classes(tuple(stack.classes[field] for field in block))
        owners = np.full((len(stack.classes), *stack.lattice), NONE, np.int32)
        owners[self.block] = pixel_numbers(stack.lattice)
        seeds = dict(zip(stack.values, stack.split(owners).values(), strict=True))
        # At the last classes, which a table that is too short fails on. Compiled code wouldn't.
        last = np.broadcast_to(np.reshape(stack.classes, (-1, 1, 1)) - 1, owners.shape)
        at = {**point, **stack.split(last.astype(np.int8))}
        self.sums = PixelSums(model, terms, seeds, at, **compile_options)
        self._last: tuple[list[np.ndarray], Scores] | None = None

    def scores(self, point: Point) -> Scores:
        """The arrays are shared between calls at equal points: don't change them."""
        labels = self.stack.fields(point)
        labels[self.block] = 0
        held = {**point, **self.stack.split(labels)}  # views of `labels`
        given = [held[name] for name in self.sums.names]
        if self._last and same_arrays(given, self._last[0]):
            return self._last[1]
        given = [np.copy(each) for each in given]
        found = Scores(*np.zeros((2, len(self.joint), *self.stack.lattice)))
        for classes, observed, other in zip(self.joint, *found, strict=True):
            labels[self.block] = classes[:, None, None]
            self.sums.add(held, observed, other)
        self._last = given, found
        return found


def read_blocks(
    model: pm.Model, terms: Sequence[Variable], stack: LabelStack, point: Point, **options: Any
) -> list[PixelTerms]:
    """All of a pixel's labels as one block if that is exact and cheap, or else field by field."""
    fields = range(len(stack.classes))
    plans = [[[field] for field in fields]]
    if len(fields) > 1 and math.prod(stack.classes) <= _MOST_JOINT_CLASSES:
        plans.insert(0, [list(fields)])
    for blocks in plans:
        try:
            return [PixelTerms(model, terms, stack, block, point, **options) for block in blocks]
        except Untraceable as reason:
            last = reason
    raise refusal(stack, last)


def refusal(stack: LabelStack, reason: Untraceable) -> InputError:
    names = " and ".join(repr(variable.name) for variable in stack.variables)
    return InputError(
        f"{names} can't be sampled exactly: {reason}. "
        "Each pixel's terms may depend on that pixel's labels only"
    )
