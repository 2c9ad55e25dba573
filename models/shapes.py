"""Which values a tensor's shape depends on. Mostly none, but `x[x > 0].size` counts."""

from collections.abc import Collection, Iterator

from pytensor.compile import DeepCopyOp, ViewOp
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import basic, subtensor
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp, Repeat
from pytensor.tensor.math import Argmax, Dot
from pytensor.tensor.reshape import JoinDims, SplitDims
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.tensor.special import LogSoftmax, Softmax
from pytensor.typed_list.basic import MakeList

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
