"""The normal operator of EPI whose pattern repeats every few rows, as on a lattice.

If the rows' matrices repeat with period p, a voxel aliases with only p − 1 others, evenly spaced along its
column. The Fourier transform then shrinks to one small matrix product among those.
"""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mrftorch._runtime.kernels import Array, inner_kernel
from mrftorch._runtime.kernels import kernel as compiled
from mrftorch._runtime.lanes import Lanes, memory_access
from mrftorch._runtime.large import new_empty
from mrftorch._runtime.tensors import may_run_compiled
from mrftorch._runtime.threads import run_in_chunks
from mrftorch.operators.readouts import multiply

# Beyond this period an FFT is quicker than a matrix.
_LONGEST_PERIOD = 64
# Voxels side by side in the compiled path: eight vector registers of sums.
_STRIP = 128
_load, _store = memory_access(lambda number: Lanes(number, _STRIP))


def period_of(kernel: Tensor) -> int | None:
    """The shortest period of `kernel`, `(rows, rank, rank)`, if it is short enough to be of use."""
    rounding = 16 * torch.finfo(kernel.dtype).eps * kernel.abs().max()
    for period in range(1, min(len(kernel), _LONGEST_PERIOD) + 1):
        if (
            len(kernel) % period == 0
            and (kernel.unflatten(0, (-1, period)) - kernel[:period]).abs().max() <= rounding
        ):
            return period
    return None


def apply_period(kernel: Tensor, images: Tensor, real: bool) -> Tensor:
    """One period of the kernel, in FFT order, applied to `(batch, rank, *shape)`.

    With `real`, kernel and images are real and only the real part is wanted. That comes from the kernel's
    even part, which the Hartley transform makes diagonal in real arithmetic.
    """
    period, (batch, rank) = len(kernel), images.shape[:2]
    identity = torch.eye(period, dtype=kernel.dtype, device=kernel.device)
    transform = torch.fft.fft(identity, norm="ortho")
    if real:
        transform, kernel = transform.real - transform.imag, (kernel + kernel.flip(0).roll(1, 0)) / 2
    aliases = images.to(transform.dtype).reshape(batch * rank, period, -1)
    if real and aliases.shape[2] >= _STRIP and may_run_compiled(images):
        source, target = aliases.detach().contiguous(), new_empty(aliases, aliases.shape)
        arrays = [tensor.numpy() for tensor in (transform.contiguous(), kernel.contiguous(), source, target)]
        run_in_chunks(partial(_apply_to_strips, *arrays), -(-source.shape[2] // _STRIP), 1)
        return target.view(images.shape)
    spectrum = torch.bmm(transform.expand(len(aliases), -1, -1), aliases).unflatten(0, (batch, rank))
    spectrum = multiply(kernel, spectrum.transpose(1, 2)).transpose(1, 2).flatten(0, 1)
    return torch.bmm(transform.conj().resolve_conj().expand(len(aliases), -1, -1), spectrum).view(
        images.shape
    )


@compiled
def _apply_to_strips(
    transform: Array, kernel: Array, source: Array, target: Array, first: int, last: int
) -> None:
    """The three products, strip by strip, so that what lies between them stays in the cache."""
    period, rank, _ = kernel.shape
    spectrum, mixed = np.empty((2, rank * period, _STRIP), source.dtype)
    for item in range(0, len(source), rank):
        for strip in range(first, last):
            begin = min(strip * _STRIP, source.shape[2] - _STRIP)  # The last two may overlap.
            for r in range(rank):
                # Rows a power of two apart would evict each other, so they are copied together first.
                for k in range(period):
                    _store(mixed, k, _load(source[item + r, k, begin:], 0))
                for k in range(period):
                    _store(spectrum, k * rank + r, _combine(transform[k], mixed, 0))
            for k in range(period):
                for r in range(rank):
                    _store(mixed, r * period + k, _combine(kernel[k, r], spectrum, k * rank))
            for r in range(rank):
                for k in range(period):
                    _store(target[item + r, k, begin:], 0, _combine(transform[k], mixed, r * period))


@inner_kernel
def _combine(weights: Array, strips: Array, first: int) -> Any:
    total = weights[0] * _load(strips, first)
    for i in range(1, len(weights)):
        total += weights[i] * _load(strips, first + i)
    return total
