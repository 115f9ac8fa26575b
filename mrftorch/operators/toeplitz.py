"""The normal operator of non-Cartesian sampling in a subspace, as a convolution.

The convolution is exact on a grid of twice the size. That grid's frequencies are those of the image's own
grid, shifted by none or half a step along each axis. Taking one shift at a time needs no padding, and works
on arrays 2^ndim times smaller.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from mrftorch._tensors import complex_type, real_type
from mrftorch.operators.gridding import to_grid

# Values of the doubled grid that one call to FINUFFT may fill.
_VALUES_AT_ONCE = 2**24


def build_kernel(
    strengths: Callable[[int, int], Tensor], points: Tensor, shape: tuple[int, ...], basis: Tensor
) -> Tensor:
    """A rank × rank matrix for each frequency: `(shifts, column, row, *shape)`, real if `basis` is.

    `strengths(row, column)` is that entry of Bᴴ W B at each of the `points`, `(samples, ndim)`.
    """
    rank, dims = basis.shape[1], len(shape)
    kernel = basis.new_empty(2**dims, rank, rank, *shape)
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
    total = _filter(kernel[0], images, axes)
    for matrices, ramp in zip(kernel[1:], _ramps(images), strict=True):
        total.addcmul_(_filter(matrices, images * ramp, axes), ramp.conj().resolve_conj())
    return total


def _filter(matrices: Tensor, images: Tensor, axes: tuple[int, ...]) -> Tensor:
    spectrum = torch.fft.fftn(images, dim=axes)
    # With real and imaginary parts in separate planes, real matrices take half the work, and vectorise.
    planes = spectrum[None] if matrices.is_complex() else torch.stack([spectrum.real, spectrum.imag])
    columns = planes.split(1, 2)
    mixed = matrices[0] * columns[0]
    for matrix, column in zip(matrices[1:], columns[1:], strict=True):
        mixed.addcmul_(matrix, column)
    spectrum = mixed[0] if matrices.is_complex() else torch.complex(*mixed)
    return torch.fft.ifftn(spectrum, dim=axes, norm="forward")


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
    """The phase ramps that shift the spectrum by half a step, for every shift but none."""
    ramps = [torch.ones((), dtype=complex_type(images), device=images.device)]
    for size in images.shape[2:]:
        phase = torch.arange(size, dtype=real_type(images), device=images.device) * (-math.pi / size)
        along = torch.polar(torch.ones_like(phase), phase)
        ramps = [shifted for ramp in ramps for shifted in (ramp[..., None], ramp[..., None] * along)]
    return ramps[1:]
