"""Questions about a PyMC model's graph: what depends on what, and its value at a point."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.compile import DeepCopyOp, SharedVariable, ViewOp
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors, walk
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable, basic, subtensor
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp, Repeat
from pytensor.tensor.math import Argmax, Dot
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.reshape import JoinDims, SplitDims
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.tensor.special import LogSoftmax, Softmax
from pytensor.typed_list.basic import MakeList

from unbleed.errors import InputError
from unbleed.models.family import Point

# Operators whose results' shapes follow from their inputs' shapes, and from no values.
_BY_SHAPES = (
    *(Elemwise, Blockwise, CAReduce, Argmax, CumOp, Dot, Softmax, LogSoftmax, Shape, Shape_i),
    *(DimShuffle, JoinDims, SpecifyShape, ViewOp, DeepCopyOp, CheckAndRaise, MakeList),
    *(basic.Join, basic.MakeVector, basic.ExtractDiag, basic.Choose),
    *(basic.ScalarFromTensor, basic.TensorFromScalar),
    *(subtensor.IncSubtensor, subtensor.AdvancedIncSubtensor),
)
_BY_LATER_INPUTS = (Reshape, SplitDims, Repeat, basic.Alloc, basic.Split, subtensor.Subtensor)


def shape_causes(tensor: Variable, fixed: Collection[Variable]) -> Iterator[Variable]:
    """The tensors whose values may set the shape of `tensor`. Those in `fixed` keep their shape."""
    due, seen = [tensor], set(fixed)
    while due:
        if (each := due.pop()) in seen or not (node := each.owner):
            continue
        seen.add(each)
        if None not in getattr(each.type, "shape", [None]):
            continue
        if isinstance(node.op, OpFromGraph):
            due.append(node.op.fgraph.bind(node.inputs)[node.outputs.index(each)])
        else:
            yield from _deciding_inputs(node)
            due += node.inputs


def _deciding_inputs(node: Apply) -> list[Variable]:
    op = node.op
    if isinstance(op, subtensor.AdvancedSubtensor):
        picks = [node.inputs[1 + entry] for entry in op.idx_list if not isinstance(entry, slice)]
        return [each for each in node.inputs[1:] if each not in picks or each.type.dtype == "bool"]
    if isinstance(op, _BY_SHAPES):
        return []
    return node.inputs[1:] if isinstance(op, _BY_LATER_INPUTS) else node.inputs


# For what runs seldom or on few values: NumPy starts at once, and numba takes seconds.
UNCOMPILED = "FAST_COMPILE"


def behind_views(variable: Variable) -> Variable:
    """What a `Deterministic` stands for."""
    while variable.owner and isinstance(variable.owner.op, ViewOp):
        variable = variable.owner.inputs[0]
    return variable


def terms_of(model: pm.Model) -> list[Variable]:
    """All that adds to the model's logp."""
    return [*model.basic_RVs, *model.potentials]


def variables_in(model: pm.Model, tensors: Iterable[Variable]) -> set[Variable]:
    """The free variables that `tensors` change with, as a point holds them.

    A free variable changes with itself, and with whatever its transform depends on.
    """
    free = {model.rvs_to_values[variable]: variable for variable in model.free_RVs}

    def inputs(tensor: Variable) -> list[Variable]:
        if (value := model.rvs_to_values.get(tensor)) is not None:
            transform = model.rvs_to_transforms.get(tensor)
            return [transform.backward(value, *tensor.owner.inputs) if transform else value]
        if tensor.owner and isinstance(tensor.owner.op, Shape | Shape_i):
            return list(shape_causes(tensor.owner.inputs[0], model.basic_RVs))
        return tensor.owner.inputs if tensor.owner else []

    return {free[each] for each in walk(tensors, inputs) if each in free}


def parents(model: pm.Model, term: Variable) -> set[Variable]:
    """The free variables, other than itself, that a term of the logp depends on."""
    is_free = term in model.free_RVs and term not in model.potentials
    dist = term.owner.inputs if term in model.basic_RVs else []
    return variables_in(model, dist if is_free else [term, *dist])


def require_own_variables(model: pm.Model) -> None:
    """A term on another model's variable has a random logp, and would seem to depend on nothing."""
    own = {*model.basic_RVs, *model.value_vars}

    def inputs(tensor: Variable) -> list[Variable]:
        if tensor in own or not tensor.owner or isinstance(tensor.owner.op, Shape | Shape_i):
            return []
        return tensor.owner.inputs

    for term in terms_of(model):
        is_potential = term in model.potentials
        # A distribution such as `Censored` takes its parts as random variables too.
        parts = term.owner.inputs if not is_potential and _is_symbolic(term) else []
        for each in walk([term] if is_potential else term.owner.inputs, inputs):
            if each in own or each in parts or not isinstance(each, TensorVariable):
                continue
            is_drawn = each.owner and isinstance(
                each.owner.op, RandomVariable | pm.SymbolicRandomVariable
            )
            is_input = not (each.owner or isinstance(each, Constant | SharedVariable))
            if is_input or (is_drawn and each.name):
                raise InputError(
                    f"{term.name!r} uses {each.name!r}, which is not this model's variable; "
                    f"in a copy, take it from the copy"
                )


def _is_symbolic(variable: Variable) -> bool:
    return isinstance(variable.owner.op, pm.SymbolicRandomVariable)


def copied(model: pm.Model) -> pm.Model:
    """Without its initial values, as PyMC refuses to copy a model that has any."""
    stated = model.rvs_to_initial_values
    model.rvs_to_initial_values = dict.fromkeys(stated)
    try:
        return model.copy()
    finally:
        model.rvs_to_initial_values = stated


def impossible_terms(model: pm.Model, point: Point) -> list[str]:
    terms = terms_of(model)
    logps = PointFunction(model, model.logp(terms, sum=False), mode=UNCOMPILED)(point)
    return [
        str(t.name) for t, logp in zip(terms, logps, strict=True) if not np.isfinite(logp).all()
    ]


def observed_values(model: pm.Model, variable: Variable) -> np.ndarray:
    value = model.rvs_to_values[variable]
    return np.asarray(value.data if isinstance(value, Constant) else value.eval(mode=UNCOMPILED))


def shared_values(tensors: Iterable[Variable]) -> list[np.ndarray]:
    """Copies of the data behind `tensors` that `pm.set_data` could change."""
    shared = (each for each in ancestors(tensors) if isinstance(each, SharedVariable))
    return [each.get_value() for each in shared if hasattr(each.type, "dtype")]


def same_arrays(first: Sequence[np.ndarray], second: Sequence[np.ndarray]) -> bool:
    pairs = zip(first, second, strict=False)
    return len(first) == len(second) and all(np.array_equal(*p, equal_nan=True) for p in pairs)


class PointFunction:
    """Evaluates `outputs`, which are in terms of the model's value variables, at a point."""

    def __init__(self, model: pm.Model, outputs: Sequence[Variable], **options: Any) -> None:
        needed = set(ancestors(outputs))
        inputs = [variable for variable in model.value_vars if variable in needed]
        self.names = [str(variable.name) for variable in inputs]
        options = {"on_unused_input": "ignore", "allow_input_downcast": True, **options}
        with model:  # which says whether bounds are checked
            self.function = pm.compile(inputs, list(outputs), **options)

    def __call__(self, point: Point) -> list[np.ndarray]:
        with np.errstate(all="ignore"):  # a logp computes its invalid branches too
            return self.function(*(point[name] for name in self.names))


class Reader:
    """The values of named tensors of a model at a point, whatever transforms the point holds."""

    def __init__(self, model: pm.Model, tensors: Mapping[str, Variable]) -> None:
        self.names = list(tensors)
        outputs = model.replace_rvs_by_values(list(tensors.values())) if tensors else []
        self.function = PointFunction(model, outputs, mode=UNCOMPILED) if tensors else None
        self._last: tuple[list[np.ndarray], dict[str, np.ndarray]] | None = None

    def __call__(self, point: Point) -> dict[str, np.ndarray]:
        if self.function is None:
            return {}
        given = [point[name] for name in self.function.names]
        if self._last is None or not same_arrays(given, self._last[0]):
            values = dict(zip(self.names, self.function(point), strict=True))
            self._last = [np.copy(each) for each in given], values
        return self._last[1]
