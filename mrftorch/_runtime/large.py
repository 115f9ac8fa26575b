"""Work on large CPU tensors, where touching fresh memory costs more than the arithmetic."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from mrftorch._runtime.tensors import may_run_compiled

_PIECE_BYTES = 1 << 22
# From this size on, malloc takes fresh pages from the system every time.
_FRESH_BYTES = 1 << 25
_CACHE_LINE = 64


def pieces(count: int, one: Tensor) -> list[slice]:
    """Ranges that cover `count` items like `one`: on the CPU small enough for the cache, elsewhere whole."""
    size = max(1, _PIECE_BYTES // max(1, one.numel() * one.element_size()) if one.is_cpu else count)
    return [slice(first, first + size) for first in range(0, count, size)]


def new_empty(like: Tensor, shape: Sequence[int]) -> Tensor:
    """`like.new_empty(shape)`. A large one is NumPy's, because NumPy asks the system for huge pages."""
    if math.prod(shape) * like.element_size() < _FRESH_BYTES or not may_run_compiled(like):
        return like.new_empty(shape)
    size = math.prod(shape) * like.element_size()
    memory = np.empty(size + _CACHE_LINE, np.uint8)
    aligned = memory[-memory.ctypes.data % _CACHE_LINE :][:size]
    return torch.from_numpy(aligned.view(like.new_empty(0).numpy().dtype).reshape(shape))


def add(a: Tensor, b: Tensor, factor: float | Tensor) -> Tensor:
    """a + factor × b, for tensors of one shape."""
    if isinstance(factor, Tensor):
        return a + factor * b
    if a.dtype == b.dtype and may_run_compiled(a, b):
        return torch.add(a, b, alpha=factor, out=new_empty(a, a.shape))
    return torch.add(a, b, alpha=factor)


def multiply(a: Tensor, b: Tensor) -> Tensor:
    """a × b."""
    if may_run_compiled(a, b) and torch.result_type(a, b) == a.dtype:
        return torch.mul(a, b, out=new_empty(a, np.broadcast_shapes(a.shape, b.shape)))
    return a * b
