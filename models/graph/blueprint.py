"""What a family declared, kept in the graph so that it survives `pm.do`, `pm.observe` and copies.

A family's fast steps assume a structure. The blueprint records it as patterns over named *slots*,
and is kept on the `Op` of each of its random variables. A `GraphMatch` holds a model against it.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor.random.op import RandomVariable

from unbleed.errors import InputError
from unbleed.models.graph.queries import (
    Reader,
    behind_views,
    observed_values,
    parents,
    terms_of,
    variables_in,
)


class Applied(NamedTuple):
    op: Any  # None for a random variable, which is known by its blueprint and its name
    inputs: tuple["Pattern", ...]


type Pattern = str | Constant | Applied  # a string is a slot
type Start = np.ndarray | Callable[[], np.ndarray] | None


@dataclass(eq=False)
class Blueprint:
    """`initialised` is the family's own account of the model. `observed` names the data's term."""

    family: str
    initialised: Any
    observed: str
    slots: dict[str, Pattern] = field(default_factory=dict)
    potentials: list[Pattern] = field(default_factory=list)


class Carrier:
    """Mixed into the operator of a declared variable, whose distribution it leaves as it is.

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


def dist_params(variable: Variable) -> list[Variable]:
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
        inputs = tuple(map(self._pattern, dist_params(variable)))
        self.blueprint.slots[variable.name] = Applied(None, inputs)
        return self.given(variable.name, variable)

    def deterministic(self, name: str, tensor: Any, dims: tuple[str, ...]) -> Any:
        return self.derived(pm.Deterministic(name, tensor, dims=dims))

    def derived(self, deterministic: Any) -> Any:
        """A deterministic of the family's own, just declared."""
        name, tensor = deterministic.name, behind_views(deterministic)
        self.blueprint.slots[name] = self._pattern(tensor)
        self.given(name, tensor)
        return self.given(name, deterministic)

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


# A model as it now is, held against the blueprint that it began as.
#
# Nothing is assumed from names or from the model's history: the graph is matched from the data's
# term upwards. Whatever does not match counts as the user's, with all that it depends on.

type Slots = dict[str, Variable]


class GraphMatch:
    """Which parts of a declared model its family's steps may still treat as theirs.

    Attributes
    ----------
    slots
        The tensor that now fills each slot on which the data depend.
    intact
        The slots that are defined as they were declared.
    added
        The terms of the logp that are not the family's, or no longer serve it.
    touched
        The free variables that an added term or a changed slot depends on.
    """

    def __init__(self, model: pm.Model, blueprint: Blueprint) -> None:
        self.model, self.blueprint = model, blueprint
        self.slots: Slots = {blueprint.observed: model[blueprint.observed]}
        self.intact: set[str] = set()
        self._resolve(blueprint.observed)
        self._potentials = [
            next((each for each in model.potentials if self._binds([(pattern, each)])), None)
            for pattern in blueprint.potentials
        ]
        ours = {self.slots[name] for name in self.intact}.union(self._potentials)
        self.added = [term for term in terms_of(model) if term not in ours]
        changed = [tensor for name, tensor in self.slots.items() if name not in self.intact]
        self._feeding = variables_in(model, changed)
        self.touched = self._feeding.union(*(parents(model, t) for t in self.added))

    @classmethod
    def of(cls, model: pm.Model) -> Self | None:
        """None unless the model has one family's likelihood, and its potentials, as declared."""
        found = [
            blueprint
            for variable in model.observed_RVs
            if (blueprint := blueprint_of(variable)) and blueprint.observed == variable.name
        ]
        if len(found) != 1:
            return None
        matched = cls(model, found[0])
        whole = all(each is not None for each in matched._potentials)
        whole &= not variables_in(model, [model[found[0].observed]])  # data that are not fixed
        return matched if whole and found[0].observed in matched.intact else None

    def _resolve(self, name: str) -> None:
        pattern, tensor = self.blueprint.slots.get(name), self.slots[name]
        if not isinstance(pattern, Applied):
            return
        if pattern.op is None:
            is_ours = blueprint_of(tensor) is self.blueprint and tensor in self.model.basic_RVs
            if not (is_ours and tensor.owner.op.slot == tensor.name == name):
                return
            pairs = list(zip(pattern.inputs, dist_params(tensor), strict=True))
        else:
            pairs = [(pattern, tensor)]
        if self._binds(pairs):
            self.intact.add(name)

    def _binds(self, pairs: list[tuple[Pattern, Variable]]) -> bool:
        """If each tensor follows its pattern, fill the slots in them and resolve those."""
        found = dict(self.slots)
        if not all(_matches(pattern, tensor, found) for pattern, tensor in pairs):
            return False
        new = [name for name in found if name not in self.slots]
        self.slots.update(found)
        for name in new:
            self._resolve(name)
        return True

    def is_free(self, name: str) -> bool:
        """Whether the slot is still the declared variable, and a point holds it as it is."""
        if name not in self.intact or self.slots[name] not in self.model.free_RVs:
            return False
        return self.model.rvs_to_transforms[self.slots[name]] is None

    def keeps_its_place(self, name: str) -> bool:
        """Whether the slot is free, and no other is computed from it. Added terms may use it."""
        return self.is_free(name) and self.slots[name] not in self._feeding

    def is_own(self, name: str) -> bool:
        """Whether the slot is free and its conditional is still the family's."""
        return self.is_free(name) and self.slots[name] not in self.touched

    def reader(self, names: Iterable[str]) -> Reader:
        """For those of the slots `names` that a point does not hold."""
        derived = [name for name in names if name in self.slots and not self.is_free(name)]
        return Reader(self.model, {name: self.slots[name] for name in derived})

    def data(self) -> np.ndarray:
        return observed_values(self.model, self.slots[self.blueprint.observed])


def require_match(model: pm.Model, family: str, maker: str) -> GraphMatch:
    matched = GraphMatch.of(model)
    if matched is None or matched.blueprint.family != family:
        raise InputError(
            f"these steps need a model from {maker} that still has its likelihood; "
            "unbleed.sample and pm.sample choose steps for any other"
        )
    return matched


def _matches(pattern: Pattern, tensor: Variable, found: Slots) -> bool:
    tensor = behind_views(tensor)
    if isinstance(pattern, str):
        return found.setdefault(pattern, tensor) is tensor
    if isinstance(pattern, Constant):
        return tensor is pattern or (isinstance(tensor, Constant) and pattern.equals(tensor))
    node = tensor.owner
    if node is None or node.op != pattern.op or len(node.inputs) != len(pattern.inputs):
        return False
    return all(_matches(*pair, found) for pair in zip(pattern.inputs, node.inputs, strict=True))
