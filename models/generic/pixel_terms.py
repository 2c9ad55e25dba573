"""Each joint class's score at every pixel, read off a model's logp.

If each element of a term depends on one pixel's labels alone, then setting the labels of all
pixels to one class and evaluating the term gives that class's score everywhere at once.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from scipy.sparse.csgraph import connected_components

from unbleed.errors import InputError
from unbleed.models.family import Point
from unbleed.models.generic.label_stack import LabelStack
from unbleed.models.generic.ownership import MANY, NONE, Untraceable
from unbleed.models.generic.pixel_sums import PixelSums, pixel_numbers
from unbleed.models.graph import parents, same_arrays, terms_of
from unbleed.models.lattice import joint_classes
from unbleed.models.potts import is_potts

# Each joint class costs one evaluation of the terms in every sweep.
_FEW_JOINT_CLASSES, _MOST_JOINT_CLASSES = 64, 256


class Scores(NamedTuple):
    """Log densities (joint class, y, x), up to a constant at each pixel."""

    observed: np.ndarray  # whole, for the elements that depend on these labels
    other: np.ndarray  # potentials, the distributions of free variables, and the external field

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
        seeds = dict(zip(stack.values, stack.parts(owners), strict=True))
        # At the last classes, which a table that is too short fails on. Compiled code wouldn't.
        last = np.broadcast_to(np.reshape(stack.classes, (-1, 1, 1)) - 1, owners.shape)
        at = {**point, **stack.split(last.astype(np.int8))}
        self.sums = PixelSums(model, terms, seeds, at, **compile_options)
        self._last: tuple[list[np.ndarray], Scores] | None = None

    def scores(self, point: Point) -> Scores:
        """The arrays are shared between calls at equal points: don't change them."""
        found, log_odds = self.of_terms(point), self.stack.log_odds(point)
        for field, classes in zip(self.block, self.joint.T, strict=True):
            if field in log_odds:
                found = found._replace(
                    other=found.other + np.moveaxis(log_odds[field], -1, 0)[classes]
                )
        return found

    def of_terms(self, point: Point) -> Scores:
        """Without the external field."""
        labels = self.stack.fields(point)
        labels[self.block] = 0
        held = {**point, **self.stack.split(labels)}
        given = [np.copy(held[name]) for name in self.sums.names]
        if self._last and same_arrays(given, self._last[0]):
            return self._last[1]
        found = Scores(*np.zeros((2, len(self.joint), *self.stack.lattice)))
        for classes, observed, other in zip(self.joint, *found, strict=True):
            labels[self.block] = classes[:, None, None]
            self.sums.add(held | self.stack.split(labels), observed, other)
        self._last = given, found
        return found

    def class_divergences(self, point: Point) -> dict[tuple[int, int, int], float]:
        """By field and pair of labels: by how much a pixel's own class scores above the other, on
        average over the two classes. That estimates their Kullback-Leibler divergence."""
        scores, labels = self.of_terms(point).total(), self.stack.fields(point)[self.block]
        classes, found = self.joint.max(0) + 1, {}
        informed = scores.max(0) > scores.min(0)  # which leaves missing pixels out
        labels, scores = labels[:, informed], scores[:, informed]
        pixels = np.arange(labels.shape[1])
        for at, field in enumerate(self.block.tolist()):
            changed, lead = labels.copy(), np.empty((classes[at], classes[at]))
            count = np.bincount(labels[at], minlength=classes[at])
            for other in range(classes[at]):
                changed[at] = other
                own, theirs = (
                    scores[np.ravel_multi_index(z, classes), pixels] for z in (labels, changed)
                )
                lead[other] = np.bincount(labels[at], own - theirs, classes[at]) / count.clip(1)
            for a, b in combinations(np.flatnonzero(count).tolist(), 2):
                found[field, a, b] = (lead[a, b] + lead[b, a]) / 2
        return found


def read_blocks(
    model: pm.Model, terms: Sequence[Variable], stack: LabelStack, point: Point, **options: Any
) -> list[PixelTerms]:
    """All of a pixel's labels as one block if that is exact and cheap. Otherwise a block for each
    set of fields that the terms tie together, and failing that for each of its fields."""

    def read(block: Sequence[int]) -> PixelTerms:
        return PixelTerms(model, terms, stack, block, point, **options)

    def jointly(block: Sequence[int], most: int) -> list[PixelTerms]:
        if len(block) > 1 and math.prod(stack.classes[field] for field in block) <= most:
            with suppress(Untraceable):
                return [read(block)]
        return []

    if any(is_potts(term) and term.owner.op.normalised for term in terms):
        raise refusal(stack, Untraceable("the normaliser of a Potts prior depends on them"))
    fields = range(len(stack.classes))
    if whole := jointly(fields, _FEW_JOINT_CLASSES):
        return whole
    try:
        single = [read([field]) for field in fields]
    except Untraceable as reason:
        raise refusal(stack, reason) from None
    count, group = connected_components(
        np.array([[len(ties(a, b)) for a in single] for b in single])
    )
    tied = [np.flatnonzero(group == number).tolist() for number in range(count)]
    return [
        block
        for members in tied
        for block in jointly(members, _MOST_JOINT_CLASSES) or [single[field] for field in members]
    ]


def ties(first: PixelTerms, second: PixelTerms) -> list[Variable]:
    """The terms that have, or may have, an element that depends on both blocks."""
    found = []
    for term in (each for each in first.sums.terms if each in second.sums.terms):
        owners = [block.sums.owners.get(term, MANY) != NONE for block in (first, second)]
        found += [term] if np.any(owners[0] & owners[1]) else []
    return found


def refusal(stack: LabelStack, reason: Untraceable) -> InputError:
    names = " and ".join(repr(variable.name) for variable in stack.variables)
    return InputError(
        f"{names} can't be sampled exactly: {reason}. "
        "Each pixel's terms may depend on that pixel's labels only"
    )
