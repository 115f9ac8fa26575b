"""The normal operator of non-Cartesian sampling in a subspace, as a convolution.

The convolution is exact on a grid of twice the size. That grid's frequencies are those of the image's own
grid, shifted by none or half a step along each axis. Taking one shift at a time needs no padding, and works
on arrays 2^ndim times smaller.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from mrftorch._runtime.kernels import Array
from mrftorch._runtime.kernels import kernel as compiled
from mrftorch._runtime.large import new_empty, pieces
from mrftorch._runtime.tensors import complex_type, may_run_compiled, real_type
from mrftorch._runtime.threads import run_in_chunks
from mrftorch.operators.gridding import to_grid

# Values of the doubled grid that one call to FINUFFT may fill.
_VALUES_AT_ONCE = 2**24
_TILE = 512


def build_kernel(
    strengths: Callable[[int, int], Tensor], points: Tensor, shape: tuple[int, ...], basis: Tensor
) -> Tensor:
    """A rank × rank matrix for each frequency: `(shifts, column, row, *shape)`, real if `basis` is.

    `strengths(row, column)` is that entry of Bᴴ W B at each of the `points`, `(samples, ndim)`.
    """
    rank, dims = basis.shape[1], len(shape)
    kernel = new_empty(basis, (2**dims, rank, rank, *shape))
    upper = [(row, column) for row in range(rank) for column in range(row, rank)]
    # A real entry has a real spectrum, so two of them share a transform as its real and imaginary parts.
    sharing = 1 if basis.is_complex() else 2
    jobs = [upper[first : first + sharing] for first in range(0, len(upper), sharing)]
    at_once = max(2, _VALUES_AT_ONCE // max(2**dims * math.prod(shape), len(points)))
    for first in range(0, len(jobs), at_once):
        chunk = jobs[first : first + at_once]
        values = [
            strengths(*job[0])
            if basis.is_complex()
            else torch.complex(strengths(*job[0]), strengths(*job[-1]))
            for job in chunk
        ]
        for job, spectrum in zip(chunk, _spectra(torch.stack(values), points, shape), strict=True):
            parts = [spectrum] if basis.is_complex() else [spectrum.real, spectrum.imag]
            for (row, column), part in zip(job, parts, strict=False):
                kernel[:, column, row] = part
                kernel[:, row, column] = part.conj()
    return kernel


def apply_kernel(kernel: Tensor, images: Tensor) -> Tensor:
    """Convolve `images`, `(batch, rank, *shape)`, with a kernel from `build_kernel`."""
    axes = tuple(range(2, images.ndim))
    images = images.to(complex_type(images))
    total, channels = new_empty(images, images.shape).zero_(), pieces(images.shape[1], images[:, 0])
    for matrices, ramp in zip(kernel, _ramps(images), strict=True):
        spectrum, back = new_empty(images, images.shape), ramp.conj().resolve_conj()
        for some in channels:
            spectrum[:, some] = torch.fft.fftn(images[:, some] * ramp, dim=axes)
        spectrum = _mix(matrices, spectrum)
        for some in channels:
            total[:, some].addcmul_(torch.fft.ifftn(spectrum[:, some], dim=axes, norm="forward"), back)
    return total


def _mix(matrices: Tensor, spectrum: Tensor) -> Tensor:
    """Each frequency's matrix times its coefficients. It may overwrite `spectrum`."""
    if not matrices.is_complex() and may_run_compiled(spectrum):
        arrays = matrices.flatten(2).numpy(), torch.view_as_real(spectrum).flatten(2).numpy()
        run_in_chunks(partial(_mix_range, *arrays), arrays[0].shape[2], _TILE)
        return spectrum
    # With real and imaginary parts in separate planes, real matrices take half the work, and vectorise.
    planes = spectrum[None] if matrices.is_complex() else torch.stack([spectrum.real, spectrum.imag])
    columns = planes.split(1, 2)
    mixed = matrices[0] * columns[0]
    for matrix, column in zip(matrices[1:], columns[1:], strict=True):
        mixed.addcmul_(matrix, column)
    return mixed[0] if matrices.is_complex() else torch.complex(*mixed)


@compiled
def _mix_range(matrices: Array, spectrum: Array, first: int, last: int) -> None:
    """In place, with real and imaginary parts in turn along the last axis of `spectrum`."""
    rank = len(matrices)
    given, mixed = np.empty((rank, 2, _TILE), spectrum.dtype), np.empty((2, _TILE), spectrum.dtype)
    for begin in range(first, last, _TILE):
        count = min(_TILE, last - begin)
        for item in range(len(spectrum)):
            for column in range(rank):
                pairs = spectrum[item, column, 2 * begin :]
                for i in range(count):
                    given[column, 0, i], given[column, 1, i] = pairs[2 * i], pairs[2 * i + 1]
            for row in range(rank):
                mixed[:] = 0
                for column in range(rank):
                    entries = matrices[column, row, begin:]
                    for i in range(count):
                        mixed[0, i] += entries[i] * given[column, 0, i]
                        mixed[1, i] += entries[i] * given[column, 1, i]
                pairs = spectrum[item, row, 2 * begin :]
                for i in range(count):
                    pairs[2 * i], pairs[2 * i + 1] = mixed[0, i], mixed[1, i]


def _spectra(values: Tensor, points: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Transforms of the point-spread functions of `values`, `(batch, shifts, *shape)`, with all scaling."""
    dims = len(shape)
    axes = tuple(range(1, dims + 1))
    spread = to_grid(values[None], points[None], [2 * size for size in shape])[0]
    for axis in axes:
        # No two voxels are this far apart, and without its mirror image the offset would spoil the symmetry.
        spread.select(axis, 0).zero_()
    spectra = torch.fft.fftn(torch.fft.ifftshift(spread, axes), dim=axes, norm="forward")
    split = spectra.div_(math.prod(shape)).reshape(-1, *(n for size in shape for n in (size, 2)))
    by_shift = split.permute(0, *(2 * axis for axis in axes), *(2 * axis - 1 for axis in axes))
    return by_shift.reshape(len(values), 2**dims, *shape)


def _ramps(images: Tensor) -> list[Tensor]:
    """The phase ramps that shift the spectrum by half a step, along every choice of axes."""
    ramps = [torch.ones((), dtype=complex_type(images), device=images.device)]
    for size in images.shape[2:]:
        phase = torch.arange(size, dtype=real_type(images), device=images.device) * (-math.pi / size)
        along = torch.polar(torch.ones_like(phase), phase)
        ramps = [shifted for ramp in ramps for shifted in (ramp[..., None], ramp[..., None] * along)]
    return ramps
