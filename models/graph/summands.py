"""A term of the logp as a sum of tensors whose every element depends on one pixel's labels."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.basic import ExtractDiag, Join, MakeVector, ScalarFromTensor
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.exceptions import NotScalarConstantError
from pytensor.tensor.extra_ops import Repeat
from pytensor.tensor.math import All, Dot, Sum
from pytensor.tensor.math import Any as AnyOf
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor

from unbleed.models.graph.ownership import MANY, MOVES, NONE, Untraceable

_DROPS = (Subtensor, AdvancedSubtensor, ExtractDiag, Repeat)

type Owners = Mapping[Variable, np.ndarray]
type Summand = tuple[Variable, np.ndarray]  # a tensor and its owners


class Unwrapped(NamedTuple):
    logp: Variable
    checks: list[Variable]  # conditions without which the whole term is minus infinity
    inner_checks: list[Variable]  # the same for a part of it, which might not be used


def unwrapped(term: Variable, labels: Sequence[Variable]) -> Unwrapped:
    """`term` with its inner graphs inlined and its parameter checks taken out.

    A check asks all pixels at once, which would seem to tie them together.
    """
    checks: dict[Variable, Variable] = {}  # each condition, and the value that it guards

    def rebuilt(outputs: Sequence[Variable], new: dict[Variable, Variable]) -> list[Variable]:
        for node in list(toposort(outputs)):
            if not any(each in new for each in node.inputs):
                continue
            inputs = [new.get(each, each) for each in node.inputs]
            if isinstance(node.op, CheckParameterValue):
                checks.update(dict.fromkeys(inputs[1:], inputs[0]))
                results = inputs[:1]
            elif isinstance(node.op, OpFromGraph):
                results = node.op.fgraph.bind(inputs)
                results = rebuilt(results, {new[i]: new[i] for i in node.inputs if i in new})
            else:
                results = node.clone_with_new_inputs(inputs, strict=False).outputs
            new.update(zip(node.outputs, results, strict=True))
        return [new.get(output, output) for output in outputs]

    (logp,) = rebuilt([term], {each: each for each in labels})
    choosing = [
        node for node in toposort([logp]) if _is_switch(node) or isinstance(node.op, _DROPS)
    ]
    optional = set(ancestors(each for node in choosing for each in node.inputs))
    whole = [condition for condition, guarded in checks.items() if guarded not in optional]
    return Unwrapped(logp, whole, [condition for condition in checks if condition not in whole])


def summands(
    tensor: Variable, owners: Owners, weight: Any = None, all_used: bool = True
) -> Iterator[Summand]:
    """Take `(weight * tensor).sum()` apart, leaving out what no label changes.

    Unless `all_used`, an index may have dropped some elements. They have zero weight.
    """
    if tensor not in owners or (owners[tensor] == NONE).all():
        return
    if not (owners[tensor] == MANY).any():
        weighted = tensor if weight is None else tensor * weight
        yield (weighted if all_used else pt.where(pt.eq(weight, 0), 0.0, weighted)), owners[tensor]
        return
    node = tensor.owner
    if all_used and (forbidden := _forbidden_branch(node)):
        yield from constraints(node.inputs[0], owners, holds=forbidden == 2)
        positions = [3 - forbidden]
    else:
        positions = [at for at, each in enumerate(node.inputs) if each in owners]
        if not _is_linear(node, positions):
            raise Untraceable(_coupling(tensor, owners))
    all_used &= not isinstance(node.op, _DROPS)
    for at in positions:
        if node.inputs[at] in owners:
            pulled = _pulled_back(node, at, owners, weight)
            yield from summands(node.inputs[at], owners, pulled, all_used)


def constraints(condition: Variable, owners: Owners, holds: bool = True) -> Iterator[Summand]:
    """Summands that are minus infinity wherever `condition` is not as `holds` says."""
    if condition not in owners or (owners[condition] == NONE).all():
        return
    if not (owners[condition] == MANY).any():
        allowed = pt.as_tensor(condition).astype(bool)
        yield pt.where(allowed if holds else ~allowed, 0.0, -np.inf), owners[condition]
        return
    node = condition.owner
    scalar = getattr(node.op, "scalar_op", None)
    joins = isinstance(node.op, All if holds else AnyOf)
    joins |= isinstance(scalar, ps.AND if holds else ps.OR) and condition.type.dtype == "bool"
    keeps = isinstance(node.op, DimShuffle | MakeVector | Join | ScalarFromTensor)
    if not (joins or keeps):
        raise Untraceable(_coupling(condition, owners))
    for each in node.inputs:
        yield from constraints(each, owners, holds)


def _is_switch(node: Apply) -> bool:
    return isinstance(node.op, Elemwise) and isinstance(node.op.scalar_op, ps.Switch)


def _forbidden_branch(node: Apply) -> int | None:
    """Of a switch, the input that is minus infinity."""
    if _is_switch(node):
        for at in (1, 2):
            try:
                if pt.get_underlying_scalar_constant_value(node.inputs[at]) == -np.inf:
                    return at
            except NotScalarConstantError:
                continue
    return None


def _is_linear(node: Apply, positions: list[int]) -> bool:
    """In its inputs at `positions`, all together."""
    op = node.op
    if isinstance(op, Elemwise):
        scalar = op.scalar_op
        return (
            isinstance(scalar, ps.Add | ps.Sub | ps.Neg | ps.Identity)
            or (isinstance(scalar, ps.Cast) and node.outputs[0].type.dtype.startswith("float"))
            or (isinstance(scalar, ps.Mul) and len(positions) == 1)
            or (isinstance(scalar, ps.TrueDiv) and positions == [0])
        ) and node.outputs[0].type.dtype != "bool"
    if isinstance(getattr(op, "core_op", op), Dot):
        return len(positions) == 1
    moves = isinstance(op, MOVES) and positions == [0] and len(node.outputs) == 1
    return moves or isinstance(op, Sum | Join | MakeVector)


def _pulled_back(node: Apply, at: int, owners: Owners, weight: Any) -> Variable:
    """The weight of each element of one input of a linear node: its gradient."""
    inputs: list[Any] = [
        pt.zeros(owners[i].shape, "float64") if i in owners else i for i in node.inputs
    ]
    zeros, inputs[at] = inputs[at], pt.tensor(dtype="float64", shape=owners[node.inputs[at]].shape)
    if isinstance(node.op, Sum):
        output = inputs[0].sum(node.op.axis)
    elif isinstance(node.op, MakeVector):
        output = pt.stack(inputs)
    elif _forbidden_branch(node):
        output = inputs[at] + pt.zeros(owners[node.outputs[0]].shape)
    else:
        output = node.op(*inputs)
    total = (output if weight is None else output * weight).sum()
    gradient: Any = pt.grad(total, inputs[at])
    return graph_replace(gradient, {inputs[at]: zeros}, strict=False)


def _coupling(tensor: Variable, owners: Owners) -> str:
    """Name the first operator that brings two pixels' labels together."""
    node = tensor.owner
    for each in node.inputs:
        if each in owners and (owners[each] == MANY).any():
            return _coupling(each, owners)
    return f"{node.op} brings the labels of different pixels together"
