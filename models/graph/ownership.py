"""Which pixel's labels each element of a tensor depends on.

Every tensor that is computed from the labels gets an array of *owners* in its own shape: a pixel's
flat position, `NONE` or `MANY`. Owners follow the graph operator by operator and not by trying
values, so a coupling can't hide behind a coefficient that happens to be zero.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import DeepCopyOp, ViewOp
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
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

NONE, MANY = -1, -2

# Operators that only rearrange their first input.
MOVES = (
    *(DimShuffle, Reshape, JoinDims, SplitDims, SpecifyShape, Repeat, ViewOp, DeepCopyOp),
    *(basic.Alloc, basic.Split, basic.ExtractDiag, CheckAndRaise),
    *(subtensor.Subtensor, subtensor.AdvancedSubtensor),
)
_WRITES = (subtensor.IncSubtensor, subtensor.AdvancedIncSubtensor)
_SCALAR_CASTS = (basic.ScalarFromTensor, basic.TensorFromScalar)

type Evaluate = Callable[[Sequence[Variable]], Sequence[np.ndarray]]


class Untraceable(Exception):
    """The labels pass through something whose effect on each pixel is unknown."""


def _downstream(sources: Sequence[Variable], outputs: Sequence[Variable]) -> list[Apply]:
    """In order, the nodes behind `outputs` whose values, not just shapes, depend on `sources`."""
    reached, nodes = set(sources), []
    for node in toposort(outputs):
        if not isinstance(node.op, Shape | Shape_i) and reached.intersection(node.inputs):
            reached.update(node.outputs)
            nodes.append(node)
    return nodes


def trace_owners(
    seeds: Mapping[Variable, np.ndarray],
    outputs: Sequence[Variable],
    variables: Sequence[Variable],
    evaluate: Evaluate,
) -> dict[Variable, np.ndarray]:
    """The owners of all that lies between `seeds` and `outputs`. `variables` are sampled too."""
    nodes, owners = _downstream(list(seeds), outputs), dict(seeds)
    reached = {*seeds, *(output for node in nodes for output in node.outputs)}
    others = list(dict.fromkeys(i for node in nodes for i in node.inputs if i not in reached))
    values = dict(zip(others, evaluate(others), strict=True))
    random = {*variables, *(out for node in _downstream(variables, others) for out in node.outputs)}
    for node in nodes:
        given = [owners[i] if i in reached else _nobody(values[i]) for i in node.inputs]
        if isinstance(node.op, (*MOVES, *_WRITES)):
            moved = 2 if isinstance(node.op, _WRITES) else 1
            places = node.inputs[moved:]
            if reached.intersection(node.inputs[:moved]) and random.intersection(places):
                raise Untraceable(f"{node.op} picks labels at places that are sampled too")
            found = _rearranged(node, given, [values.get(place) for place in places])
        else:
            found = _computed(node, given)
        owners.update(zip(node.outputs, found, strict=True))
    return owners


def merge(*owners: np.ndarray) -> np.ndarray:
    """Of an elementwise function of tensors with these owners."""
    return reduce(
        lambda a, b: np.where(a == NONE, b, np.where((b == NONE) | (a == b), a, MANY)), owners
    )


def _nobody(value: Any) -> np.ndarray:
    return np.broadcast_to(np.int32(NONE), np.shape(value))


def _merge_along(owners: np.ndarray, axes: Any, keepdims: bool = False) -> np.ndarray:
    beyond = np.iinfo(np.int32).max
    options: dict[str, Any] = {
        "axis": tuple(axes) if isinstance(axes, list) else axes,
        "keepdims": keepdims,
    }
    low = np.where(owners == NONE, beyond, owners).min(initial=beyond, **options)
    high = owners.max(initial=NONE, **options)
    return np.where(low == beyond, NONE, np.where(low == high, high, MANY))


def _computed(node: Apply, given: list[np.ndarray]) -> list[np.ndarray]:
    op = node.op
    if isinstance(op, (Elemwise, *_SCALAR_CASTS)):
        return [merge(*given)] * len(node.outputs)
    if isinstance(op, CAReduce | Argmax):
        return [_merge_along(given[0], op.axis)]
    if isinstance(op, CumOp | Softmax | LogSoftmax):
        return [np.broadcast_to(_merge_along(given[0], op.axis, True), given[0].shape)]
    if isinstance(op, basic.Join):
        return [np.concatenate(given, op.axis)]
    if isinstance(op, basic.MakeVector | MakeList):
        return [np.stack(np.broadcast_arrays(*given))]
    if isinstance(op, basic.Choose):
        return [merge(given[0], _merge_along(given[1], 0))]
    if isinstance(getattr(op, "core_op", op), Dot):
        return [merge(_merge_along(given[0], -1, True), _merge_along(given[1], -2, True))]
    if isinstance(op, Blockwise):
        return _by_batch(op, given)
    raise Untraceable(f"the labels pass through {op}, which may mix pixels")


def _by_batch(op: Blockwise, given: list[np.ndarray]) -> list[np.ndarray]:
    """Within one item of a batch, anything may depend on anything."""
    sizes: dict[str, int] = {}
    merged = []
    for owners, core in zip(given, op.inputs_sig, strict=True):
        sizes |= zip(core, owners.shape[owners.ndim - len(core) :], strict=True)
        merged.append(_merge_along(owners, tuple(range(-len(core), 0))))
    if any(dim not in sizes for core in op.outputs_sig for dim in core):
        raise Untraceable(f"the labels pass through {op}, whose result has an unknown shape")
    batch = merge(*merged)
    return [
        np.broadcast_to(
            batch.reshape(batch.shape + (1,) * len(core)), (*batch.shape, *(sizes[d] for d in core))
        )
        for core in op.outputs_sig
    ]


def _rearranged(node: Apply, given: list[np.ndarray], places: list[Any]) -> list[np.ndarray]:
    """`places` are the indices or shapes; None where they are computed from the labels."""
    op = node.op
    if any(place is None for place in places):
        indices = zip(node.inputs[1:], places, strict=False)
        by_mask = any(place is None and index.type.dtype == "bool" for index, place in indices)
        if not isinstance(op, subtensor.AdvancedSubtensor) or by_mask:
            raise Untraceable(f"the labels choose the places or the shape in {op}; use pt.where")
        return [_looked_up(op, given, places)]
    if isinstance(op, _WRITES):
        return [_written(op, given[0], given[1], _index(op, places))]
    if isinstance(op, CheckAndRaise | ViewOp | DeepCopyOp | SpecifyShape):
        return given[:1]
    stand_in = pt.tensor(dtype="int32", shape=node.inputs[0].type.shape)
    results: list[list[Any]] = [[None] for _ in node.outputs]
    op.perform(op.make_node(stand_in, *node.inputs[1:]), [given[0], *places], results)
    return [np.asarray(result[0]) for result in results]


def _index(op: Any, places: list[Any]) -> Any:
    return tuple(subtensor.indices_from_subtensor(places, op.idx_list))


def _written(op: Any, base: np.ndarray, new: np.ndarray, where: tuple) -> np.ndarray:
    written, times = np.full(base.shape, NONE, np.int32), np.zeros(base.shape, np.int32)
    written[where] = new
    np.add.at(times, where, 1)
    if (new != NONE).any():
        written[times > 1] = MANY
    return np.where(times > 0, written, base) if op.set_instead_of_inc else merge(base, written)


def _looked_up(op: Any, given: list[np.ndarray], places: list[Any]) -> np.ndarray:
    """For `table[labels]`: the index's owners, and those of all the entries that it could pick."""
    pairs = zip(places, given[1:], strict=True)
    first = [np.zeros(owners.shape, np.intp) if place is None else place for place, owners in pairs]
    table, axis, axes = given[0], 0, {}
    for entry in op.idx_list:
        if not isinstance(entry, slice) and places[entry] is None:
            axes[entry] = axis
        is_mask = not isinstance(entry, slice) and np.asarray(first[entry]).dtype == bool
        axis += np.ndim(first[entry]) if is_mask else 1

    def pick(array: np.ndarray, indices: list[Any]) -> np.ndarray:
        return array[_index(op, indices)]

    found = [pick(_merge_along(table, tuple(axes.values()), keepdims=True), first)]
    for entry, axis in axes.items():
        # Looking an owner up in a table of all owners lets NumPy say where it lands.
        owners = given[1 + entry]
        every = np.arange(MANY, owners.max(initial=NONE) + 1, dtype=np.int32)
        shape = (*table.shape[:axis], every.size, *table.shape[axis + 1 :])
        listed = np.broadcast_to(every.reshape(-1, *(1,) * (table.ndim - axis - 1)), shape)
        found.append(pick(listed, [*first[:entry], owners - MANY, *first[entry + 1 :]]))
    return merge(*found)
