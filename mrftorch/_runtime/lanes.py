"""A Numba type of 16 numbers that are worked on at once.

LLVM maps it to whatever vector registers the processor has. The arithmetic operators work on it,
and a plain number on either side stands for 16 copies of itself.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike, NDArray

# The stubs count an intrinsic's typing context among its arguments.
intrinsic: Any = extending.intrinsic

LANES = 16
_INT32 = ir.IntType(32)
FUSE = ("contract",)


class Lanes(types.Type):
    def __init__(self, number: Any, count: int = LANES) -> None:
        self.number, self.count = number, count
        super().__init__(f"Lanes({number}, {count})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(
            manager, lanes, ir.VectorType(manager.lookup(lanes.number).get_value_type(), lanes.count)
        )


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """An array that starts on a cache line. It is NumPy's, because NumPy asks the system for huge pages."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    spare = np.empty(size + 64, np.uint8)
    return spare[-spare.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def constant(like: Any, value: float) -> Any:
    return like.type([like.type.element(value)] * like.type.count)


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INT32, len(order)), order))


def _as_vector(context: Any, builder: Any, value: Any, given: Any, lanes: Lanes) -> Any:
    if isinstance(given, Lanes):
        return value
    number = context.cast(builder, value, given, lanes.number)
    empty = ir.Constant(context.get_value_type(lanes), ir.Undefined)
    return _shuffle(builder, builder.insert_element(empty, number, _INT32(0)), [0] * lanes.count)


def _as_vectors(context: Any, builder: Any, values: Any, kinds: Any, lanes: Lanes) -> list[Any]:
    return [_as_vector(context, builder, *operand, lanes) for operand in zip(values, kinds, strict=True)]


def memory_access(lanes_of: Callable[[Any], Lanes]) -> tuple[Any, Any]:
    """`load(array, row)` and `store(array, row, value)`, for contiguous arrays seen as rows of lanes."""

    def address(context: Any, builder: Any, kind: Any, array: Any, row: Any) -> Any:
        pointer = context.get_value_type(lanes_of(kind.dtype)).as_pointer()
        data = context.make_array(kind)(context, builder, array).data
        return builder.gep(builder.bitcast(data, pointer), [row])

    @intrinsic
    def load(_: Any, array: Any, row: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.load(address(context, builder, array, *values), align=4)

        return lanes_of(array.dtype)(array, types.intp), generate

    @intrinsic
    def store(_: Any, array: Any, row: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
            vector = _as_vector(context, builder, values[2], value, lanes_of(array.dtype))
            builder.store(vector, address(context, builder, array, *values[:2]), align=4)

        return types.void(array, types.intp, value), generate

    return load, store


load, store = memory_access(Lanes)


@intrinsic
def item(_: Any, array: Any, index: Any) -> Any:
    """`array[index]` of a contiguous array, without the cost of allowing for a negative index."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        return builder.load(builder.gep(data, [values[1]]))

    return array.dtype(array, types.intp), generate


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Begin to bring `array[index]` into the cache, without waiting for it."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        data = context.make_array(array)(context, builder, values[0]).data
        address = builder.bitcast(builder.gep(data, [values[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INT32(0), _INT32(3), _INT32(1)])

    return types.void(array, types.intp), generate


@intrinsic
def zeros(_: Any, array: Any) -> Any:
    """Lanes of zero in the precision of `array`."""
    lanes = Lanes(array.dtype)
    return lanes(array), lambda context, *_: ir.Constant(context.get_value_type(lanes), None)


def _lanewise(emit: Callable[..., Any], result: Any = None) -> Any:
    """An intrinsic of two operands, of which one may be a plain number."""

    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        lanes = left if isinstance(left, Lanes) else right

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return emit(builder, *_as_vectors(context, builder, values, signature.args, lanes))

        return (result or lanes)(left, right), generate

    return apply


def _smaller(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", left, right), left, right)


def _bits(comparison: str, builder: Any, left: Any, right: Any) -> Any:
    bits = builder.bitcast(builder.fcmp_ordered(comparison, left, right), ir.IntType(LANES))
    return builder.zext(bits, ir.IntType(64))


minimum = _lanewise(_smaller)
maximum = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
# Masks whose bit i compares lane i of the first operand with that of the second.
at_most = _lanewise(partial(_bits, "<="), types.int64)
less = _lanewise(partial(_bits, "<"), types.int64)


def _define(symbol: Any, instruction: str) -> None:
    @type_callable(symbol)
    def typer(_: Any) -> Any:
        return lambda left, right: next((kind for kind in (left, right) if isinstance(kind, Lanes)), None)

    @lower_builtin(symbol, Lanes, Lanes)
    @lower_builtin(symbol, Lanes, types.Number)
    @lower_builtin(symbol, types.Number, Lanes)
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = _as_vectors(context, builder, values, signature.args, signature.return_type)
        return getattr(builder, instruction)(*operands, flags=FUSE)


for _symbol in (operator.add, operator.iadd):
    _define(_symbol, "fadd")
for _symbol in (operator.sub, operator.isub):
    _define(_symbol, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


def call_llvm(builder: Any, name: str, vector: Any) -> Any:
    """Apply LLVM's function `name`, such as "sqrt", to each lane."""
    bits = 64 if isinstance(vector.type.element, ir.DoubleType) else 32
    kind, full_name = ir.FunctionType(vector.type, [vector.type]), f"llvm.{name}.v{vector.type.count}f{bits}"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, full_name), [vector])


@intrinsic
def absolute(_: Any, lanes: Any) -> Any:
    return lanes(lanes), lambda context, builder, signature, values: call_llvm(builder, "fabs", *values)


@intrinsic
def sqrt(_: Any, lanes: Any) -> Any:
    return lanes(lanes), lambda context, builder, signature, values: call_llvm(builder, "sqrt", *values)


@intrinsic
def with_lane(_: Any, lanes: Any, lane: Any, value: Any) -> Any:
    """`lanes` with `value` in one lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        chosen = builder.trunc(builder.shl(values[1].type(1), values[1]), ir.IntType(LANES))
        mask = builder.bitcast(chosen, ir.VectorType(ir.IntType(1), LANES))
        return builder.select(mask, _as_vector(context, builder, values[2], value, lanes), values[0])

    return lanes(lanes, types.intp, value), generate


@intrinsic
def smallest(_: Any, lanes: Any) -> Any:
    """The least of the 16 numbers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = values[0]
        for step in (8, 4, 2, 1):
            vector = _smaller(builder, vector, _shuffle(builder, vector, [i ^ step for i in range(LANES)]))
        return builder.extract_element(vector, _INT32(0))

    return lanes.number(lanes), generate


@intrinsic
def if_less(_: Any, left: Any, right: Any, yes: Any, no: Any) -> Any:
    """`yes` in the lanes where `left` < `right`, and `no` in the others."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b, *choices = _as_vectors(context, builder, values, signature.args, left)
        return builder.select(builder.fcmp_ordered("<", a, b), *choices)

    return left(left, right, yes, no), generate


@intrinsic
def first_lane(_: Any, mask: Any) -> Any:
    """The lowest bit that is set in a mask."""
    return mask(mask), lambda context, builder, signature, values: builder.cttz(values[0], cgutils.true_bit)


@intrinsic
def lane_count(_: Any, mask: Any) -> Any:
    """The number of bits that are set in a mask."""
    return mask(mask), lambda context, builder, signature, values: builder.ctpop(values[0])
