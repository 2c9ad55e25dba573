"""What a family declared, kept in the graph so that it survives `pm.do`, `pm.observe` and copies.

A family's fast steps assume a structure. The blueprint records it as patterns over named *slots*,
and rides on the operators of the family's random variables. `reading` holds a model against it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor.random.op import RandomVariable

from unbleed.models.graph import behind_views


class Applied(NamedTuple):
    op: Any  # None for a random variable, which is known by its blueprint and its name
    inputs: tuple["Pattern", ...]


type Pattern = str | Constant | Applied  # a string is a slot
type Start = np.ndarray | Callable[[], np.ndarray] | None


@dataclass(eq=False)
class Blueprint:
    """`posed` is the family's own account of the model. `observed` names the data's term."""

    family: str
    posed: Any
    observed: str
    slots: dict[str, Pattern] = field(default_factory=dict)
    potentials: list[Pattern] = field(default_factory=list)


class Carrier:
    """Mixed into the operator of a declared variable, whose law it leaves as it is.

    It also holds the starting value, as PyMC can't copy a model that has an `initval`.
    """

    blueprint: Blueprint
    slot: str
    start: Start

    def __reduce__(self) -> Any:
        return _blank_carrier, (type(self).__bases__[1],), vars(self)


@cache
def _carrier_type(kind: type) -> type:
    return type(kind)(kind.__name__, (Carrier, kind), {})


def _blank_carrier(kind: type) -> Any:
    return object.__new__(_carrier_type(kind))


@_support_point.register(Carrier)
def _declared_start(op: Carrier, variable: Any, *inputs: Any) -> Any:
    if op.start is None:
        return _support_point.dispatch(type(op).__bases__[1])(op, variable, *inputs)
    return pt.as_tensor(np.asarray(op.start() if callable(op.start) else op.start, variable.dtype))


def blueprint_of(variable: Variable) -> Blueprint | None:
    op = variable.owner.op if variable.owner else None
    return op.blueprint if isinstance(op, Carrier) else None


def law_inputs(variable: Variable) -> list[Variable]:
    """The parameters of a random variable, without its generator and its size."""
    node = variable.owner
    if isinstance(node.op, RandomVariable):
        return list(node.op.dist_params(node))
    return [each for each in node.inputs if isinstance(each, pt.TensorVariable)]


class Declaration:
    """Fills a blueprint in while the model is declared. Each method returns its tensor."""

    def __init__(self, blueprint: Blueprint) -> None:
        self.blueprint = blueprint
        self._slots: dict[Variable, str] = {}

    def variable(self, variable: Any, start: Start = None) -> Any:
        """A random variable of the family's own, just declared."""
        op = _blank_carrier(type(variable.owner.op))
        vars(op).update(vars(variable.owner.op))
        op.blueprint, op.slot, op.start = self.blueprint, variable.name, start
        variable.owner.op = op
        inputs = tuple(map(self._pattern, law_inputs(variable)))
        self.blueprint.slots[variable.name] = Applied(None, inputs)
        return self.given(variable.name, variable)

    def deterministic(self, name: str, tensor: Any, dims: tuple[str, ...]) -> Any:
        self.blueprint.slots[name] = self._pattern(tensor)
        return self.given(name, pm.Deterministic(name, tensor, dims=dims))

    def given(self, name: str, tensor: Any) -> Any:
        """A slot that the user fills."""
        self._slots[tensor] = name
        return tensor

    def potential(self, name: str, tensor: Any) -> Any:
        self.blueprint.potentials.append(self._pattern(tensor))
        return pm.Potential(name, tensor)

    def _pattern(self, tensor: Variable) -> Pattern:
        if tensor in self._slots:
            return self._slots[tensor]
        if isinstance(tensor := behind_views(tensor), Constant):
            return tensor
        return Applied(tensor.owner.op, tuple(map(self._pattern, tensor.owner.inputs)))
