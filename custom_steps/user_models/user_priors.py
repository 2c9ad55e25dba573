"""The part of a model's graph that gives some of the linear model's parameters, compiled."""

import math
from functools import cached_property
from itertools import pairwise
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile import SharedVariable
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from unbleed.custom_steps.kernels.joint import written_by
from unbleed.errors import ignoring
from unbleed.models.family import Point
from unbleed.models.graph.queries import parents, terms_of, variables_in
from unbleed.models.linear.distributions import InverseWishartRV
from unbleed.models.linear.graph_match import LinearMatch
from unbleed.models.linear.problem import GAUSSIAN_ROLES
from unbleed.models.potts import is_potts

_LARGEST = 300  # entries of one variable; a dense metric for more would cost more than it gains
_SIGNATURE = numba.void(numba.float64[::1], numba.float64[::1])


def linked_variables(linear: LinearMatch) -> list[Variable]:
    """The continuous variables behind the given parameters, and those that terms tie them to.

    Left out are those that the labels' distribution or a term on the labels depends on.
    """
    model, slots = linear.model, linear.matched.slots
    fields = {slots["sources"], *filter(is_potts, model.basic_RVs)}
    core = {slots["sources"], slots["observed"]}
    links = [parents(model, term) | {term} for term in terms_of(model) if term not in core]
    barred = variables_in(model, [slots["labels"]]).union(
        *(each for each in links if each & fields)
    )
    shapes = {name: np.size(value) for name, value in model.initial_point(0).items()}
    allowed = {
        variable
        for variable in set(model.free_RVs) - barred
        if variable.dtype == "float64" and shapes[model.rvs_to_values[variable].name] <= _LARGEST
    }
    found = variables_in(model, _given_tensors(linear)) & allowed
    while more := allowed & set().union(*(each for each in links if each & found)) - found:
        found |= more
    return [variable for variable in model.free_RVs if variable in found]


def given_roles(linear: LinearMatch) -> list[str]:
    return [role for role in GAUSSIAN_ROLES if role in linear.given]


def _given_tensors(linear: LinearMatch) -> list[Variable]:
    return [linear.matched.slots[linear.problem[role].name] for role in given_roles(linear)]


class UserPriors:
    """The `variables` as one vector, and the two functions of it that `kernels.joint` describes."""

    def __init__(self, linear: LinearMatch, variables: list[Variable]) -> None:
        self.linear, model = linear, linear.model
        start, moving = model.initial_point(0), set(variables)
        self.terms = [
            term
            for term in terms_of(model)
            if term not in (linear.matched.slots["sources"], linear.matched.slots["observed"])
            and (term in moving or parents(model, term) & moving)
        ]
        # For each variable, where each of its entries lies in the vector.
        self.places: dict[str, np.ndarray] = {}
        self.size = 0
        for variable in variables:
            name = model.rvs_to_values[variable].name
            index = np.arange(start[name].size).reshape(start[name].shape)
            if isinstance(variable.owner.op, InverseWishartRV):
                index = np.maximum(index, index.mT)
            used, place = np.unique(index, return_inverse=True)
            self.places[name] = self.size + place.reshape(index.shape)
            self.size += used.size
        self.entries = sum(math.prod(linear.problem[role].shape) for role in given_roles(linear))
        needed = set(ancestors(self._graph()))
        held = [v.name for v in model.value_vars if v in needed and v.name not in self.places]
        self.held = {name: start[name].shape for name in held}

    def vector(self, point: Point) -> np.ndarray:
        vector = np.empty(self.size)
        for name, place in self.places.items():
            vector[place] = point[name]
        return vector

    def point(self, vector: np.ndarray) -> dict[str, np.ndarray]:
        return {name: vector[place] for name, place in self.places.items()}

    def inputs(self, point: Point) -> np.ndarray:
        held = (np.ravel(point[name]) for name in self.held)
        return np.concatenate([self.vector(point), *held, np.zeros(self.entries)])

    def given(self, inputs: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """The entries of the given parameters, for another `vector` than that in `inputs`."""
        return written_by(self.functions[0], self._packed(inputs, vector), self.entries)

    def logp(self, inputs: np.ndarray, vector: np.ndarray) -> tuple[float, np.ndarray]:
        """Of the user's terms alone, with its gradient."""
        found = written_by(self.functions[1], self._packed(inputs, vector), self.size + 1)
        return found[0], found[1:]

    def _packed(self, inputs: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return np.concatenate([vector, inputs[self.size : -self.entries], np.zeros(self.entries)])

    def _graph(self) -> list[Variable]:
        """The given entries and the logp, in terms of the model's value variables."""
        linear, model = self.linear, self.linear.model
        tensors, logp = model.replace_rvs_by_values(_given_tensors(linear)), model.logp(self.terms)
        for role, tensor in zip(given_roles(linear), tensors, strict=True):
            # With the sources integrated out, nothing else would keep a variance positive.
            if role in ("noise", "class_var"):
                whole = linear.problem[role].symmetric
                lowest = pt.linalg.cholesky(tensor).diagonal(0, -2, -1) if whole else tensor
                logp += pt.where((lowest > 0).all(), 0.0, -np.inf)
        return [pt.concatenate([tensor.ravel() for tensor in tensors]), logp]

    def as_graph(self) -> tuple[Variable, Variable, Variable]:
        """The `inputs` as a tensor, and what `forward` and `backward` write."""
        sizes = [self.size, *map(math.prod, self.held.values()), self.entries]
        inputs = pt.tensor("inputs", dtype="float64", shape=(int(sum(sizes)),))
        vector, *held, slope = (inputs[a:b] for a, b in pairwise(np.cumsum([0, *sizes]).tolist()))
        new = {name: vector[place] for name, place in self.places.items()}
        new |= {
            name: each.reshape(self.held[name]) for name, each in zip(self.held, held, strict=True)
        }
        graph = self._graph()
        swaps = {
            v: new[v.name].astype(v.dtype) for v in self.linear.model.value_vars if v.name in new
        }
        shared = (each for each in ancestors(graph) if isinstance(each, SharedVariable))
        swaps |= {each: pt.constant(each.get_value()) for each in shared}
        swapped: Any = clone_replace(graph, swaps, rebuild_strict=False)
        entries, logp = swapped
        pulled = rewrite_pregrad(logp + (entries * slope).sum())
        gradient: Any = pt.grad(pulled, inputs, disconnected_inputs="ignore")
        return inputs, entries, pt.concatenate([logp[None], gradient[: self.size]])

    def is_differentiable(self) -> bool:
        try:
            self.as_graph()
        except (NotImplementedError, NullTypeGradError):
            return False
        return True

    @cached_property
    def functions(self) -> tuple[Any, Any]:
        inputs, *outputs = self.as_graph()
        forward, backward = (_callback(inputs, output) for output in outputs)
        return forward, backward

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "functions"}


def _callback(inputs: Variable, output: Variable) -> Any:
    """A function that a cached kernel can take as an argument."""
    compiled = pm.compile([inputs], [output], mode="NUMBA").vm.jit_fn

    def write(given: np.ndarray, result: np.ndarray) -> None:
        (found,) = compiled(given.copy())
        for entry in range(found.size):
            result[entry] = found[entry]

    with ignoring(category=numba.NumbaWarning):
        return numba.cfunc(_SIGNATURE, error_model="numpy")(write)
