"""A short vector type for numba, so that a kernel written for one atom runs on many at once.

`Lanes` values add, subtract and multiply with each other and with scalars. LLVM maps them to whatever vector
registers the CPU has; its own vectoriser gives up on these loops, and numba has no vector `exp` or `sin`.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

# Two AVX-512 registers: the second hides the latency of the first.
BYTES = 128
_FUSE = ("contract",)


class Lanes(types.Type):
    def __init__(self, dtype: types.Float) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, 8 * BYTES // lanes.dtype.bitwidth))


def _spread(context: Any, builder: Any, value: Any, kind: Any, lanes: Lanes) -> Any:
    """`value` as it is if it is a vector, and else copied to every lane."""
    if isinstance(kind, Lanes):
        return value
    vector = ir.Constant(context.get_value_type(lanes), ir.Undefined)
    first = builder.insert_element(vector, context.cast(builder, value, kind, lanes.dtype), ir.IntType(32)(0))
    return builder.shuffle_vector(first, vector, ir.VectorType(ir.IntType(32), vector.type.count)(None))


def _define(operation: Callable, instruction: str) -> None:
    @type_callable(operation)
    def typer(context: Any) -> Callable:
        return lambda left, right: next((kind for kind in (left, right) if isinstance(kind, Lanes)), None)

    @lower_builtin(operation, Lanes, Lanes)
    @lower_builtin(operation, Lanes, types.Number)
    @lower_builtin(operation, types.Number, Lanes)
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        left, right = (_spread(context, builder, *pair, signature.return_type) for pair in pairs)
        return getattr(builder, instruction)(left, right, flags=_FUSE)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


def _address(context: Any, builder: Any, kind: Any, array: Any, row: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.gep(builder.bitcast(data, context.get_value_type(Lanes(kind.dtype)).as_pointer()), [row])


@intrinsic
def load(typing: Any, array: Any, row: Any) -> Any:
    """A row of a contiguous array whose rows are `BYTES` long."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=4)

    return Lanes(array.dtype)(array, types.intp), lower


@intrinsic
def store(typing: Any, array: Any, row: Any, value: Any) -> Any:
    """Write lanes, or one scalar in every lane, to a row of such an array."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = _spread(context, builder, values[2], value, Lanes(array.dtype))
        builder.store(vector, _address(context, builder, array, *values[:2]), align=4)

    return types.void(array, types.intp, value), lower


def _constant(like: Any, value: float) -> Any:
    return like.type([like.type.element(value)] * like.type.count)


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    total = _constant(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = builder.fadd(builder.fmul(total, x, flags=_FUSE), _constant(x, coefficient), flags=_FUSE)
    return total


def _reduce(builder: Any, x: Any, period: float, bits: int) -> tuple[Any, Any]:
    """The nearest whole number of periods in `x`, and the rest."""
    name = f"llvm.rint.v{x.type.count}f{bits}"
    nearest = cgutils.get_or_insert_function(builder.module, ir.FunctionType(x.type, [x.type]), name)
    whole = builder.call(nearest, [builder.fmul(x, _constant(x, 1 / period))])
    return whole, builder.fsub(x, builder.fmul(whole, _constant(x, period), flags=_FUSE), flags=_FUSE)


@intrinsic
def decay(typing: Any, lanes: Any) -> Any:
    """exp(−x) for x ≥ 0, which levels off far below the rounding error of 1."""
    bits = lanes.dtype.bitwidth
    terms, mantissa, bias, largest = (8, 23, 127, 40.0) if bits == 32 else (14, 52, 1023, 300.0)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        limit = _constant(values[0], largest)
        x = builder.select(builder.fcmp_ordered("<", values[0], limit), values[0], limit)
        halvings, rest = _reduce(builder, x, math.log(2), bits)
        integers = ir.VectorType(ir.IntType(bits), x.type.count)
        exponent = builder.fptosi(builder.fsub(_constant(x, bias), halvings), integers)
        power = builder.bitcast(builder.shl(exponent, _constant(exponent, mantissa)), x.type)
        series = [(-1) ** n / math.factorial(n) for n in range(terms)]
        return builder.fmul(_polynomial(builder, rest, series), power)

    return lanes(lanes), lower


@intrinsic
def sine_and_haversine(typing: Any, lanes: Any) -> Any:
    """sin(x) and sin²(x/2); the cosine is 1 − 2 sin²(x/2)."""
    bits = lanes.dtype.bitwidth
    terms = 7 if bits == 32 else 11

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _, half = _reduce(builder, builder.fmul(values[0], _constant(values[0], 0.5)), math.pi, bits)
        square = builder.fmul(half, half)
        odd = _polynomial(builder, square, [(-1) ** n / math.factorial(2 * n + 1) for n in range(terms)])
        even = _polynomial(builder, square, [2 * (-1) ** n / math.factorial(2 * n) for n in range(terms)])
        sine = builder.fmul(half, odd)
        pair = [builder.fmul(sine, even), builder.fmul(sine, sine)]
        return context.make_tuple(builder, signature.return_type, pair)

    return types.UniTuple(lanes, 2)(lanes), lower
