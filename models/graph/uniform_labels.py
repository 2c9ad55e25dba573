"""A graph for labels that are the same at all sites, as they are while a class is scored.

What depends on the class alone, such as log(sd[z]), is then computed once and not at every site.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor


def for_uniform_labels(
    tensors: Sequence[Variable], labels: Sequence[Any], axes: int
) -> list[Variable]:
    """`tensors`, reading only the first site of `labels`, whose last `axes` are the sites'."""
    first = ..., *[slice(1)] * axes
    # For a tensor of the old graph: one that broadcasts to it, or else one that equals it.
    small = {each: pt.specify_broadcastable(each[first], *range(-axes, 0)) for each in labels}
    whole: dict[Variable, Variable] = {}

    def expanded(old: Any) -> Variable:
        if old not in small:
            return whole.get(old, old)
        same = small[old].type.broadcastable == old.type.broadcastable
        return small[old] if same else pt.broadcast_to(small[old], old.shape)

    for node in toposort(tensors):
        if any(each in small for each in node.inputs) and _commutes(node, small):
            inputs = [small[each] if each in small else expanded(each) for each in node.inputs]
            small.update(zip(node.outputs, node.op.make_node(*inputs).outputs, strict=True))
        elif any(each in small or each in whole for each in node.inputs):
            inputs = [*map(expanded, node.inputs)]
            remade = node.clone_with_new_inputs(inputs, strict=False)
            whole.update(zip(node.outputs, remade.outputs, strict=True))
    return [*map(expanded, tensors)]


def _commutes(node: Apply, small: Mapping[Variable, Any]) -> bool:
    """With broadcasting."""
    op, given = node.op, [each in small for each in node.inputs]
    if isinstance(op, AdvancedSubtensor):  # table[labels]
        return (
            op.idx_list == (0,) and given == [False, True] and node.inputs[1].type.dtype != "bool"
        )
    if isinstance(op, Subtensor) and given[0] and not any(given[1:]):  # labels[source]
        old, indexed = node.inputs[0], len(op.idx_list)
        return small[old].type.broadcastable[:indexed] == old.type.broadcastable[:indexed]
    return isinstance(op, Elemwise | DimShuffle)
