"""An FFT of eight lines at once, for compiled kernels that keep their data in the cache.

A buffer holds, for each position along the lines, a vector of real parts and then one of imaginary parts.
"""

import math
from functools import cache
from typing import Any

import numpy as np

from mrftorch._runtime.kernels import Array, inner_kernel, summing_kernel
from mrftorch._runtime.lanes import Lanes, item, memory_access

LINES = 8
load, store = memory_access(lambda number: Lanes(number, LINES))
Plan = tuple[Array, Array, Array]

_SIN_60 = math.sin(math.pi / 3)
_COS_72, _COS_144 = math.cos(0.4 * math.pi), math.cos(0.8 * math.pi)
_SIN_72, _SIN_144 = math.sin(0.4 * math.pi), math.sin(0.8 * math.pi)


def quick_size(least: float, multiple: int) -> int:
    """The next size that `multiple` divides, with no prime factor above 5."""
    size = math.ceil(least / multiple)
    while 30 ** size.bit_length() % size:
        size += 1
    return size * multiple


@cache
def plan(size: int, dtype: np.dtype) -> Plan:
    """For a `quick_size`: each stage's radix, the roots of unity, and each input's place in the buffer."""
    radices, places = [], np.zeros(1, np.int64)
    for radix in (5, 3, 4, 2):
        while size // len(places) % radix == 0:
            radices.append(radix)
            places = (places[:, None] + len(places) * np.arange(radix)).ravel()
    return np.array(radices), np.exp(-2j * math.pi * np.arange(size) / size).view(float).astype(dtype), places


@inner_kernel
def read(buffer: Array, position: int) -> Any:
    return load(buffer, 2 * position), load(buffer, 2 * position + 1)


@inner_kernel
def write(buffer: Array, position: int, real: Any, imaginary: Any) -> None:
    store(buffer, 2 * position, real)
    store(buffer, 2 * position + 1, imaginary)


@inner_kernel
def clear(buffer: Array, positions: Array) -> None:
    for position in positions:
        write(buffer, position, 0, 0)


@inner_kernel
def _turned(buffer: Array, position: int, roots: Array, power: int) -> Any:
    real, imaginary = read(buffer, position)
    cosine, sine = item(roots, 2 * power), item(roots, 2 * power + 1)
    return real * cosine - imaginary * sine, real * sine + imaginary * cosine


@inner_kernel
def _write_pair(buffer: Array, first: int, second: int, ar: Any, ai: Any, br: Any, bi: Any) -> None:
    """a − i b and a + i b."""
    write(buffer, first, ar + bi, ai - br)
    write(buffer, second, ar - bi, ai + br)


@summing_kernel
def transform(buffer: Array, radices: Array, roots: Array) -> None:
    """In place, from the plan's places to the natural order. Swap the two parts around it to invert it."""
    size, span = len(roots) // 2, 1
    for radix in radices:
        blocks = size // (span * radix)
        for offset in range(span):
            power = offset * blocks
            for block in range(blocks):
                at = block * span * radix + offset
                ar, ai = read(buffer, at)
                br, bi = _turned(buffer, at + span, roots, power)
                if radix == 2:
                    write(buffer, at, ar + br, ai + bi)
                    write(buffer, at + span, ar - br, ai - bi)
                    continue
                cr, ci = _turned(buffer, at + 2 * span, roots, 2 * power)
                if radix == 3:
                    sr, si, tr, ti = br + cr, bi + ci, _SIN_60 * (br - cr), _SIN_60 * (bi - ci)
                    write(buffer, at, ar + sr, ai + si)
                    _write_pair(buffer, at + span, at + 2 * span, ar - 0.5 * sr, ai - 0.5 * si, tr, ti)
                    continue
                dr, di = _turned(buffer, at + 3 * span, roots, 3 * power)
                if radix == 4:
                    sr, si, tr, ti = ar + cr, ai + ci, br + dr, bi + di
                    write(buffer, at, sr + tr, si + ti)
                    write(buffer, at + 2 * span, sr - tr, si - ti)
                    _write_pair(buffer, at + span, at + 3 * span, ar - cr, ai - ci, br - dr, bi - di)
                    continue
                er, ei = _turned(buffer, at + 4 * span, roots, 4 * power)
                sr, si, tr, ti = br + er, bi + ei, cr + dr, ci + di
                ur, ui, vr, vi = br - er, bi - ei, cr - dr, ci - di
                write(buffer, at, ar + sr + tr, ai + si + ti)
                pr, pi = ar + _COS_72 * sr + _COS_144 * tr, ai + _COS_72 * si + _COS_144 * ti
                qr, qi = _SIN_72 * ur + _SIN_144 * vr, _SIN_72 * ui + _SIN_144 * vi
                _write_pair(buffer, at + span, at + 4 * span, pr, pi, qr, qi)
                pr, pi = ar + _COS_144 * sr + _COS_72 * tr, ai + _COS_144 * si + _COS_72 * ti
                qr, qi = _SIN_144 * ur - _SIN_72 * vr, _SIN_144 * ui - _SIN_72 * vi
                _write_pair(buffer, at + 2 * span, at + 3 * span, pr, pi, qr, qi)
        span *= radix
