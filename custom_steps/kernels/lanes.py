"""A SIMD vector type for numba kernels.

LLVM only vectorises an innermost loop, but ours run over classes and channels, whose numbers are
known at run time. So kernels work on `WIDTH` pixels at once through the values made here, and
LLVM maps each to the registers of the machine. Arithmetic, comparisons and bit operations work
between two vectors of one type, or a vector and a scalar. Offsets count elements from the start
of a C-contiguous array and are not checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

WIDTH = 32  # four AVX2 registers: enough independent work to hide the latency of each operation
_INDEX = ir.IntType(32)
intrinsic: Any = extending.intrinsic  # its stub keeps the first argument, which callers don't pass


class Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, WIDTH))


def _constant(values: Any) -> ir.Constant:
    return ir.Constant(ir.VectorType(_INDEX, len(values)), list(values))


def _spread(context: Any, builder: Any, value: Any, given: Any, lanes: Lanes) -> Any:
    if isinstance(given, Lanes):
        return value
    empty = ir.Constant(context.get_value_type(lanes), ir.Undefined)
    first = builder.insert_element(
        empty, context.cast(builder, value, given, lanes.dtype), _INDEX(0)
    )
    return builder.shuffle_vector(first, empty, _constant([0] * WIDTH))


def _common(left: Any, right: Any) -> Lanes | None:
    vectors = {side for side in (left, right) if isinstance(side, Lanes)}
    return vectors.pop() if len(vectors) == 1 else None


def _define(operation: Any, emit: Callable[..., Any], *, compares: bool = False) -> None:
    @type_callable(operation)
    def typer(context: Any) -> Any:
        def result(left: Any, right: Any) -> Lanes | None:
            lanes = _common(left, right)
            return Lanes(types.boolean) if lanes and compares else lanes

        return result

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = _common(*signature.args)
        assert lanes is not None
        pair = zip(args, signature.args, strict=True)
        return emit(builder, lanes.dtype, *(_spread(context, builder, *a, lanes) for a in pair))

    for pair in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
        lower_builtin(operation, *pair)(lower)


def _arithmetic(on_floats: str, on_integers: str) -> Callable[..., Any]:
    def emit(builder: Any, dtype: Any, left: Any, right: Any) -> Any:
        if isinstance(dtype, types.Float):
            return getattr(builder, on_floats)(left, right, flags=("contract",))
        return getattr(builder, on_integers)(left, right)

    return emit


def _comparison(symbol: str) -> Callable[..., Any]:
    def emit(builder: Any, dtype: Any, left: Any, right: Any) -> Any:
        compare = builder.fcmp_ordered if isinstance(dtype, types.Float) else builder.icmp_signed
        return compare(symbol, left, right)

    return emit


for _name, _instructions in {
    "add": ("fadd", "add"),
    "sub": ("fsub", "sub"),
    "mul": ("fmul", "mul"),
    "truediv": ("fdiv", ""),
    "and": ("", "and_"),
    "or": ("", "or_"),
    "xor": ("", "xor"),
    "lshift": ("", "shl"),
    "rshift": ("", "lshr"),  # always fills with zeros
}.items():
    for _prefix in ("", "i"):
        _define(getattr(operator, f"__{_prefix}{_name}__"), _arithmetic(*_instructions))
for _name, _symbol in {"eq": "==", "ne": "!=", "lt": "<", "gt": ">", "ge": ">="}.items():
    _define(getattr(operator, _name), _comparison(_symbol), compares=True)


def _address(context: Any, builder: Any, array_type: Any, array: Any, offset: Any) -> Any:
    return builder.gep(context.make_array(array_type)(context, builder, array).data, [offset])


def _copy_part(context: Any, builder: Any, lanes: Lanes, target: Any, source: Any, n: Any) -> None:
    size = context.get_abi_sizeof(context.get_value_type(lanes.dtype))
    cgutils.raw_memcpy(builder, target, source, n, size)


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    """The `WIDTH` elements that start at `offset`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        address = _address(context, builder, array, *args)
        return builder.load(builder.bitcast(address, vector.as_pointer()), align=1)

    return (Lanes(array.dtype)(array, types.intp), emit) if array.layout == "C" else None


@intrinsic
def store(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, array, *args[:2])
        builder.store(args[2], builder.bitcast(address, args[2].type.as_pointer()), align=1)

    fits = array.layout == "C" and value == Lanes(array.dtype)
    return (types.none(array, types.intp, value), emit) if fits else None


def _load_first(context: Any, builder: Any, kind: Any, array: Any, offset: Any, count: Any) -> Any:
    vector = context.get_value_type(Lanes(kind.dtype))
    address = _address(context, builder, kind, array, offset)
    part = cgutils.alloca_once(builder, vector)
    short = builder.icmp_signed("<", count, count.type(WIDTH))
    with builder.if_then(short, likely=False):
        builder.store(ir.Constant(vector, None), part)
        _copy_part(context, builder, Lanes(kind.dtype), part, address, count)
    return builder.load(builder.select(short, part, builder.bitcast(address, part.type)), align=1)


def _store_first(context: Any, builder: Any, kind: Any, *args: Any) -> None:
    array, offset, value, count = args
    address = _address(context, builder, kind, array, offset)
    part = cgutils.alloca_once(builder, value.type)
    short = builder.icmp_signed("<", count, count.type(WIDTH))
    builder.store(value, builder.select(short, part, builder.bitcast(address, part.type)), align=1)
    with builder.if_then(short, likely=False):
        _copy_part(context, builder, Lanes(kind.dtype), address, part, count)


@intrinsic
def load_first(typing: Any, array: Any, offset: Any, count: Any) -> Any:
    """As `load`, but touch at most `count` elements; the other lanes are zero."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _load_first(context, builder, array, *args)

    signature = Lanes(array.dtype)(array, types.intp, types.intp)
    return (signature, emit) if array.layout == "C" else None


@intrinsic
def store_first(typing: Any, array: Any, offset: Any, value: Any, count: Any) -> Any:
    """As `store`, but touch at most `count` elements."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        _store_first(context, builder, array, *args)

    fits = array.layout == "C" and value == Lanes(array.dtype)
    return (types.none(array, types.intp, value, types.intp), emit) if fits else None


@intrinsic
def load_each(typing: Any, arrays: Any, offset: Any, count: Any) -> Any:
    """`load_first` from each of a tuple of arrays."""
    result = types.Tuple([Lanes(array.dtype) for array in arrays])

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        each = zip(arrays, cgutils.unpack_tuple(builder, args[0]), strict=True)
        values = [_load_first(context, builder, *array, *args[1:]) for array in each]
        return context.make_tuple(builder, result, values)

    fits = all(array.layout == "C" for array in arrays)
    return (result(arrays, types.intp, types.intp), emit) if fits else None


@intrinsic
def store_each(typing: Any, arrays: Any, offset: Any, values: Any, count: Any) -> Any:
    """`store_first` in each of a tuple of arrays."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        targets, vectors = (cgutils.unpack_tuple(builder, args[n]) for n in (0, 2))
        for kind, array, value in zip(arrays, targets, vectors, strict=True):
            _store_first(context, builder, kind, array, args[1], value, args[3])

    fits = [Lanes(array.dtype) for array in arrays if array.layout == "C"] == list(values)
    return (types.none(arrays, types.intp, values, types.intp), emit) if fits else None


def _gatherer(dtype: Any) -> Any:
    """Make the function that reads 32 bits of `dtype` at each of a vector of offsets."""

    def gather(typing: Any, array: Any, offsets: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            vector = ir.Constant(context.get_value_type(Lanes(dtype)), ir.Undefined)
            for lane in map(_INDEX, range(WIDTH)):
                offset = builder.zext(builder.extract_element(args[1], lane), ir.IntType(64))
                address = _address(context, builder, array, args[0], offset)
                address = builder.bitcast(address, vector.type.element.as_pointer())
                vector = builder.insert_element(vector, builder.load(address, align=1), lane)
            return vector

        fits = array.layout == "C" and offsets == Lanes(types.int32)
        return (Lanes(dtype)(array, offsets), emit) if fits else None

    return intrinsic(gather)


gather_floats = _gatherer(types.float32)


@intrinsic
def where(typing: Any, mask: Any, chosen: Any, other: Any) -> Any:
    lanes = _common(chosen, other)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        assert lanes is not None
        return builder.select(
            args[0],
            _spread(context, builder, args[1], chosen, lanes),
            _spread(context, builder, args[2], other, lanes),
        )

    return (lanes(mask, chosen, other), emit) if lanes else None


def _converter(dtype: Any) -> Any:
    """Make the function that turns a scalar, a mask or a vector into lanes of `dtype`."""

    def convert(typing: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            if not isinstance(value, Lanes) or value.dtype == dtype:
                return _spread(context, builder, args[0], value, Lanes(dtype))
            mask = value.dtype == types.boolean
            if dtype == types.float32:
                cast = builder.uitofp if mask else builder.sitofp
            elif value.dtype == types.float32:
                cast = builder.fptosi
            elif mask:
                cast = builder.zext
            else:
                cast = builder.sext if value.dtype.bitwidth < dtype.bitwidth else builder.trunc
            return cast(args[0], context.get_value_type(Lanes(dtype)))

        return Lanes(dtype)(value), emit

    return intrinsic(convert)


floats = _converter(types.float32)
ints = _converter(types.int32)
octets = _converter(types.int8)


@intrinsic
def reinterpret(typing: Any, value: Any) -> Any:
    """The bits of float32 lanes as int32, or the reverse."""
    result = Lanes(types.int32 if value.dtype == types.float32 else types.float32)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(result))

    return result(value), emit


@intrinsic
def lane_numbers(typing: Any) -> Any:
    """0, 1, ..., `WIDTH` - 1."""
    return Lanes(types.int32)(), lambda *_: _constant(range(WIDTH))


@intrinsic
def sqrt(typing: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        shape = ir.FunctionType(args[0].type, [args[0].type])
        name = f"llvm.sqrt.v{WIDTH}f32"
        return builder.call(cgutils.get_or_insert_function(builder.module, shape, name), args)

    return value(value), emit


@intrinsic
def total(typing: Any, value: Any) -> Any:
    """The sum of the lanes, added in a fixed order."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        add = builder.fadd if isinstance(value.dtype, types.Float) else builder.add
        vector, half = args[0], WIDTH // 2
        while half:
            halves = (_constant(range(start, start + half)) for start in (0, half))
            vector = add(*(builder.shuffle_vector(vector, vector, part) for part in halves))
            half //= 2
        return builder.extract_element(vector, _INDEX(0))

    return value.dtype(value), emit


@intrinsic
def any_lane(typing: Any, mask: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(args[0], ir.IntType(WIDTH))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(mask), emit
