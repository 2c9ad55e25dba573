"""Each joint class's score at every pixel, read off a model's logp."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import combinations, pairwise
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.rewriting.utils import rewrite_graph
from scipy.sparse.csgraph import connected_components

from unbleed.compiled import kernel
from unbleed.errors import InputError
from unbleed.models.family import Point
from unbleed.models.graph.ownership import MANY, NONE, Untraceable, trace_owners
from unbleed.models.graph.queries import (
    UNCOMPILED,
    PointFunction,
    Reader,
    parents,
    same_arrays,
    terms_of,
)
from unbleed.models.graph.summands import constraints, summands, unwrapped
from unbleed.models.graph.uniform_labels import for_uniform_labels
from unbleed.models.lattice import joint_classes
from unbleed.models.neighbourhood import Neighbourhood
from unbleed.models.potts import is_potts, potts_parameters


class LabelStack:
    """Fields (field, *sites), in the order of the `variables`, and within each in its own order."""

    def __init__(self, model: pm.Model, variables: Sequence[Variable]) -> None:
        self.variables = list(variables)
        self.values = [model.rvs_to_values[variable] for variable in variables]
        self.lattice: tuple[int, ...] = variables[0].owner.op.neighbourhood.shape
        classes: list[int] = []
        neighbourhoods: list[Neighbourhood] = []
        betas, self._batches = [], []  # each variable's shape, without the sites
        fields: dict[str, Variable] = {}
        self.normalised: list[bool] = []  # of each field, whether the logp holds an estimate of Z
        for variable in variables:
            op, batch = variable.owner.op, _shape(model, variable)[: -len(self.lattice)]
            count = math.prod(batch)
            classes += op.classes * (count // len(op.classes))
            neighbourhoods += [op.neighbourhood] * count
            beta, *field = potts_parameters(variable)
            betas.append(pt.broadcast_to(beta, batch).ravel())
            fields |= {str(variable.name): field[0]} if field else {}
            self.normalised += [op.normalised and not field] * count
            self._batches.append(batch)
        self.classes, self.neighbourhoods = tuple(classes), tuple(neighbourhoods)
        self._beta = Reader(model, {"beta": pt.concatenate(betas)})
        self._fields = Reader(model, fields)

    def beta(self, point: Point) -> np.ndarray:
        return np.asarray(self._beta(point)["beta"], float)

    def log_odds(self, point: Point) -> dict[int, np.ndarray]:
        """The external field (*sites, class) of each label field that has one, by its number."""
        given, found, first = self._fields(point), {}, 0
        for variable, batch in zip(self.variables, self._batches, strict=True):
            if variable.name in given:
                whole = np.broadcast_to(
                    given[variable.name], (*batch, *self.lattice, max(variable.owner.op.classes))
                )
                for number, at in enumerate(np.ndindex(batch), first):
                    found[number] = whole[at][..., : self.classes[number]]
            first += math.prod(batch)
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
        """Any array (field, *sites), cut into the shapes of the variables."""
        ends = pairwise(np.cumsum([0, *map(math.prod, self._batches)]))
        cuts = zip(self._batches, ends, strict=True)
        return [fields[a:b].reshape(*batch, *fields.shape[1:]) for batch, (a, b) in cuts]


def label_stacks(model: pm.Model, variables: Sequence[Variable]) -> list[LabelStack]:
    """One for each size of lattice."""
    lattices = dict.fromkeys(variable.owner.op.neighbourhood.shape for variable in variables)
    return [
        LabelStack(
            model, [each for each in variables if each.owner.op.neighbourhood.shape == lattice]
        )
        for lattice in lattices
    ]


def _shape(model: pm.Model, variable: Variable) -> tuple[int, ...]:
    if None not in variable.type.shape:
        return variable.type.shape
    return tuple(model.compile_fn(pt.shape(variable), inputs=[], mode=UNCOMPILED)({}).tolist())


def pixel_numbers(lattice: tuple[int, ...]) -> np.ndarray:
    return np.arange(math.prod(lattice), dtype=np.int32).reshape(lattice)


def elementwise_logps(model: pm.Model, terms: Sequence[Variable]) -> list[Variable]:
    if not terms:
        return []
    logps = [pt.as_tensor(x, allow_xtensor_conversion=True) for x in model.logp(terms, sum=False)]
    lowered: Any = rewrite_graph(logps, include=("lower_xtensor",), clone=False)
    return list(lowered)


class PixelSums:
    """`seeds` gives the owners of some value variables: see `ownership`. Elements of `terms` that
    depend on none are left out. Raises `Untraceable` if one depends on several pixels. The seeds
    will never vary along their last `uniform_axes`.

    Attributes
    ----------
    terms
        Those that depend on the seeds.
    owners
        For each term that is elementwise, the pixel of each element.
    names
        The variables that the sums depend on.
    """

    def __init__(
        self,
        model: pm.Model,
        terms: Sequence[Variable],
        seeds: Mapping[Variable, np.ndarray],
        point: Point,
        uniform_axes: int = 0,
        **compile_options: Any,
    ) -> None:
        def evaluate(tensors: Sequence[Variable]) -> list[np.ndarray]:
            return PointFunction(model, tensors, mode=UNCOMPILED)(point) if tensors else []

        self.owners: dict[Variable, np.ndarray] = {}
        self.terms: list[Variable] = []
        conditions: list[tuple[Any, Variable]] = []
        self._targets: list[tuple[bool, np.ndarray]] = []
        tensors: list[Variable] = []
        others = [value for value in model.value_vars if value not in seeds]
        for term, whole in zip(terms, elementwise_logps(model, terms), strict=True):
            logp, checks, inner_checks = unwrapped(whole, list(seeds))
            checks, inner_checks = (checks, inner_checks) if model.check_bounds else ([], [])
            try:
                owners = trace_owners(seeds, [logp, *checks, *inner_checks], others, evaluate)
                evaluate([logp])
                parts = [*summands(logp, owners)]
                parts += [part for check in checks for part in constraints(check, owners)]
            except Untraceable as reason:
                raise Untraceable(f"in {term.name!r}, {reason}") from None
            except IndexError as error:
                cause = str(error).partition("\n")[0]
                raise InputError(f"{term.name!r} lacks an entry for some class: {cause}") from None
            self.terms += [term] if parts else []
            conditions += [(term.name, pt.all(check)) for check in inner_checks if check in owners]
            if logp in owners and not (owners[logp] == MANY).any():
                self.owners[term] = owners[logp]
            for tensor, pixels in parts:
                tensors.append(pt.cast(tensor, "float64"))
                self._targets.append((term in model.observed_RVs, pixels.astype(np.int32).ravel()))
        self._guarded = [name for name, _ in conditions]
        tensors += [condition for _, condition in conditions]
        if uniform_axes:
            tensors = for_uniform_labels(tensors, [*seeds], uniform_axes)
        self._function = PointFunction(model, tensors, **compile_options) if tensors else None
        self.names = self._function.names if self._function else []

    def add(self, point: Point, observed: np.ndarray, other: np.ndarray) -> None:
        """Add the observed terms, and the others, to two arrays over the sites."""
        values = self._function(point) if self._function else []
        for name, valid in zip(self._guarded, values[len(self._targets) :], strict=True):
            if not valid:  # PyMC would then make that part minus infinity at all pixels at once
                raise InputError(
                    f"in {name!r}, some class gives a distribution an invalid parameter"
                )
        for (is_observed, pixels), value in zip(self._targets, values, strict=False):
            add_to_pixels(np.ravel(value), pixels, (observed if is_observed else other).ravel())


@kernel
def add_to_pixels(values: np.ndarray, pixels: np.ndarray, plane: np.ndarray) -> None:
    if values.size != pixels.size:
        raise ValueError("a term of the model has changed its shape")
    for element in range(values.size):
        if pixels[element] >= 0:
            plane[pixels[element]] += values[element]


# Each joint class's score at every pixel, read off a model's logp.
#
# If each element of a term depends on one pixel's labels alone, then setting the labels of all
# pixels to one class and evaluating the term gives that class's score everywhere at once.

# Each joint class costs one evaluation of the terms in every sweep.
_FEW_JOINT_CLASSES, _MOST_JOINT_CLASSES = 64, 256
_MOST_SCORES = 200_000_000  # each takes about 60 bytes in a chain


class Scores(NamedTuple):
    """Log densities (joint class, *sites), up to a constant at each pixel."""

    observed: np.ndarray  # whole, for the elements that depend on these labels
    other: np.ndarray  # potentials, the distributions of free variables, and the external field

    def total(self) -> np.ndarray:
        total = self.observed + self.other
        return np.fmax(total, -np.inf, out=total)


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
        if (scores := len(self.joint) * math.prod(stack.lattice)) > _MOST_SCORES:
            raise InputError(
                f"the sites times their classes come to {scores:,}, and the limit is "
                f"{_MOST_SCORES:,}; fit a part, and use its predict on the others"
            )
        owners = np.full((len(stack.classes), *stack.lattice), NONE, np.int32)
        owners[self.block] = pixel_numbers(stack.lattice)
        seeds = dict(zip(stack.values, stack.parts(owners), strict=True))
        # At the last classes, which a table that is too short fails on. Compiled code wouldn't.
        last = np.broadcast_to(np.subtract(stack.classes, 1), owners.shape[::-1]).T
        at = {**point, **stack.split(last.astype(np.int8))}
        uniform_axes = len(stack.lattice) * (len(block) == len(stack.classes))
        self.sums = PixelSums(model, terms, seeds, at, uniform_axes, **compile_options)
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
        labels, stacked = self.stack.fields(point), [value.name for value in self.stack.values]
        labels[self.block] = 0
        given = [labels.copy(), *(np.copy(point[k]) for k in self.sums.names if k not in stacked)]
        if self._last and same_arrays(given, self._last[0]):
            return self._last[1]
        found = Scores(*np.zeros((2, len(self.joint), *self.stack.lattice)))
        for classes, observed, other in zip(self.joint, *found, strict=True):
            labels.reshape(len(labels), -1)[self.block] = classes[:, None]
            self.sums.add({**point, **self.stack.split(labels)}, observed, other)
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
