"""A model as it now is, held against the blueprint that it began as.

Nothing is assumed from names or from the model's history: the graph is matched from the data's
term upwards. Whatever does not match counts as the user's, with all that it depends on.
"""

from collections.abc import Iterable
from typing import Self

import numpy as np
import pymc as pm
from pytensor.graph.basic import Constant, Variable

from unbleed.errors import InputError
from unbleed.models.blueprint import Applied, Blueprint, Pattern, blueprint_of, law_inputs
from unbleed.models.graph import (
    Reader,
    behind_views,
    observed_values,
    parents,
    terms_of,
    variables_in,
)

type Slots = dict[str, Variable]


class Reading:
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
        reading = cls(model, found[0])
        whole = all(each is not None for each in reading._potentials)
        whole &= not variables_in(model, [model[found[0].observed]])  # data that are not fixed
        return reading if whole and found[0].observed in reading.intact else None

    def _resolve(self, name: str) -> None:
        pattern, tensor = self.blueprint.slots.get(name), self.slots[name]
        if not isinstance(pattern, Applied):
            return
        if pattern.op is None:
            is_ours = blueprint_of(tensor) is self.blueprint and tensor in self.model.basic_RVs
            if not (is_ours and tensor.owner.op.slot == tensor.name == name):
                return
            pairs = list(zip(pattern.inputs, law_inputs(tensor), strict=True))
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


def require_reading(model: pm.Model, family: str, maker: str) -> Reading:
    reading = Reading.of(model)
    if reading is None or reading.blueprint.family != family:
        raise InputError(
            f"these steps need a model from {maker} that still has its likelihood; "
            "unbleed.sample and pm.sample choose steps for any other"
        )
    return reading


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
