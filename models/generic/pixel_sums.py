"""Terms of a model's logp, added up by the pixel that each element belongs to."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.rewriting.utils import rewrite_graph

from unbleed.compiled import kernel
from unbleed.errors import InputError
from unbleed.models.family import Point
from unbleed.models.generic.ownership import MANY, Untraceable, trace_owners
from unbleed.models.generic.summands import constraints, opened, summands
from unbleed.models.graph import UNCOMPILED, PointFunction


def pixel_numbers(lattice: tuple[int, int]) -> np.ndarray:
    return np.arange(lattice[0] * lattice[1], dtype=np.int32).reshape(lattice)


def elementwise_logps(model: pm.Model, terms: Sequence[Variable]) -> list[Variable]:
    if not terms:
        return []
    logps = [pt.as_tensor(x, allow_xtensor_conversion=True) for x in model.logp(terms, sum=False)]
    lowered: Any = rewrite_graph(logps, include=("lower_xtensor",), clone=False)
    return list(lowered)


class PixelSums:
    """`seeds` gives the owners of some value variables: see `ownership`. Elements of `terms` that
    depend on none are left out. Raises `Untraceable` if one depends on several pixels.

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
            logp, checks, inner_checks = opened(whole, list(seeds))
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
        self._function = PointFunction(model, tensors, **compile_options) if tensors else None
        self.names = self._function.names if self._function else []

    def add(self, point: Point, observed: np.ndarray, other: np.ndarray) -> None:
        """Add the observed terms, and the others, to two planes (y, x)."""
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
