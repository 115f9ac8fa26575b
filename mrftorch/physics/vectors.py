"""The simulator's vectors, a lane for each atom, and the exponential and sine that numba lacks for them."""

import math
from typing import Any

from llvmlite import ir
from numba import types

from mrftorch._runtime.lanes import FUSE, Lanes, call_llvm, constant, intrinsic, memory_access

# Two AVX-512 registers: the second hides the latency of the first.
BYTES = 128
load, store = memory_access(lambda number: Lanes(number, 8 * BYTES // number.bitwidth))


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    total = constant(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = builder.fadd(builder.fmul(total, x, flags=FUSE), constant(x, coefficient), flags=FUSE)
    return total


def _reduce(builder: Any, x: Any, period: float) -> tuple[Any, Any]:
    """The nearest whole number of periods in `x`, and the rest."""
    whole = call_llvm(builder, "rint", builder.fmul(x, constant(x, 1 / period)))
    return whole, builder.fsub(x, builder.fmul(whole, constant(x, period), flags=FUSE), flags=FUSE)


@intrinsic
def decay(typing: Any, lanes: Any) -> Any:
    """exp(−x) for x ≥ 0, which levels off far below the rounding error of 1."""
    bits = lanes.number.bitwidth
    terms, mantissa, bias, largest = (8, 23, 127, 40.0) if bits == 32 else (14, 52, 1023, 300.0)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        limit = constant(values[0], largest)
        x = builder.select(builder.fcmp_ordered("<", values[0], limit), values[0], limit)
        halvings, rest = _reduce(builder, x, math.log(2))
        integers = ir.VectorType(ir.IntType(bits), x.type.count)
        exponent = builder.fptosi(builder.fsub(constant(x, bias), halvings), integers)
        power = builder.bitcast(builder.shl(exponent, constant(exponent, mantissa)), x.type)
        series = [(-1) ** n / math.factorial(n) for n in range(terms)]
        return builder.fmul(_polynomial(builder, rest, series), power)

    return lanes(lanes), lower


@intrinsic
def sine_and_haversine(typing: Any, lanes: Any) -> Any:
    """sin(x) and sin²(x/2); the cosine is 1 − 2 sin²(x/2)."""
    bits = lanes.number.bitwidth
    terms = 7 if bits == 32 else 11

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _, half = _reduce(builder, builder.fmul(values[0], constant(values[0], 0.5)), math.pi)
        square = builder.fmul(half, half)
        odd = _polynomial(builder, square, [(-1) ** n / math.factorial(2 * n + 1) for n in range(terms)])
        even = _polynomial(builder, square, [2 * (-1) ** n / math.factorial(2 * n) for n in range(terms)])
        sine = builder.fmul(half, odd)
        pair = [builder.fmul(sine, even), builder.fmul(sine, sine)]
        return context.make_tuple(builder, signature.return_type, pair)

    return types.UniTuple(lanes, 2)(lanes), lower
