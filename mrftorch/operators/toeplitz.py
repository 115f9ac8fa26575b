"""The normal operator of non-Cartesian sampling in a subspace, as a convolution.

The convolution is exact on a grid of twice the size, where each frequency has a Hermitian rank × rank matrix.
A kernel keeps the real numbers that fix it: the upper diagonals in turn, then any imaginary parts of those
off the main one. Its axes are `(*planes, row blocks, columns, entries, rows of a block)`. In 3-D, the planes
are the frequencies of the last axis.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from mrftorch._runtime.large import new_empty, pieces
from mrftorch._runtime.tensors import has_values, is_tracked, may_run_compiled
from mrftorch.operators import toeplitz_cpu
from mrftorch.operators.gridding import to_grid
from mrftorch.operators.vector_fft import LINES, quick_size


def basis_products(basis: Tensor) -> Tensor:
    """Each frame's term in the entries of Bᴴ B: `(frames, entries)`."""
    rank = basis.shape[1]
    products = torch.cat([basis[:, : rank - offset].conj() * basis[:, offset:] for offset in range(rank)], 1)
    return torch.cat([products.real, products[:, rank:].imag], 1) if basis.is_complex() else products


def empty_kernel(products: Tensor, shape: tuple[int, ...]) -> Tensor:
    rows, columns = quick_size(2 * shape[0], LINES), quick_size(2 * shape[1], 2)
    return new_empty(
        products, (*(2 * size for size in shape[2:]), rows // LINES, columns, products.shape[1], LINES)
    )


def fill_kernel(entries: Tensor, strengths: Tensor, points: Tensor) -> None:
    """Fill a slice of a kernel from those entries of Bᴴ W B, `(entries, samples)`, at the `points`."""
    *planes, blocks, columns, count, _ = entries.shape
    grid, axes = [*planes, blocks * LINES, columns], tuple(range(1, points.shape[1] + 1))
    # An entry has a real spectrum, so two of them share a transform as its real and imaginary parts.
    half = -(-count // 2)
    values = torch.complex(strengths[:half], strengths[-half:])
    spread = to_grid(values[None], points.roll(len(planes), 1)[None], grid)[0]
    for axis in axes:
        # No two voxels are this far apart, and without its mirror image the offset would spoil the symmetry.
        spread.select(axis, 0).zero_()
    for some in pieces(half, spread[0]):
        spectra = torch.fft.fftn(torch.fft.ifftshift(spread[some], axes), dim=axes, norm="forward")
        spectra = spectra.unflatten(-2, (blocks, LINES)).mT.movedim(0, -2)
        entries[..., :half, :][..., some, :], entries[..., -half:, :][..., some, :] = (
            spectra.real,
            spectra.imag,
        )


def convolve_planes(kernels: Sequence[Tensor] | Tensor, planes: Tensor) -> Tensor:
    """Apply a 2-D kernel to each of the complex `planes`, `(planes, batch, rank, rows, columns)`.

    It may overwrite them.
    """
    if planes.shape[-1] < LINES or not may_run_compiled(planes):
        return torch.stack([_convolve(*each) for each in zip(kernels, planes, strict=True)])
    rank, planes = planes.shape[2], planes.resolve_conj().contiguous()
    row, column = torch.arange(rank)[:, None], torch.arange(rank)
    offset, real = (row - column).abs(), rank * (rank + 1) // 2
    entry = offset * (2 * rank + 1 - offset) // 2 + row.minimum(column)
    entries = torch.stack([entry] if kernels[0].shape[2] == real else [entry, entry + real - rank])
    for kernel, images in zip(kernels, planes, strict=True):
        toeplitz_cpu.convolve(kernel, entries, images)
    return planes


def _convolve(kernel: Tensor, images: Tensor) -> Tensor:
    (rank, rows, columns), matrices = images.shape[1:], kernel.permute(2, 0, 3, 1).flatten(1, 2)
    spectrum, lengths = torch.fft.fft2(images, matrices.shape[1:]), list(range(rank - 1, 0, -1))
    main, upper, imaginary = matrices.tensor_split([rank, rank + sum(lengths)])
    mixed, upper = main * spectrum, torch.complex(upper, imaginary) if len(imaginary) else upper
    for offset in range(1, rank):
        diagonal, upper = upper[: rank - offset], upper[rank - offset :]
        mixed[:, :-offset] += diagonal * spectrum[:, offset:]
        mixed[:, offset:] += diagonal.conj() * spectrum[:, :-offset]
    return torch.fft.ifft2(mixed, norm="forward")[..., :rows, :columns]


def self_adjoint(operator: Callable[[Tensor], Tensor], images: Tensor) -> Tensor:
    """`operator(images)`. It is its own derivative, so nothing inside it need be recorded."""
    recorded = has_values(images) and is_tracked(images)
    return _SelfAdjoint.apply(operator, images) if recorded else operator(images)


class _SelfAdjoint(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(operator: Callable[[Tensor], Tensor], images: Tensor) -> Tensor:
        return operator(images.detach()).clone()  # Autograd would forbid changing a view in place.

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.operator = inputs[0]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, Tensor]:
        return None, self_adjoint(ctx.operator, gradient)

    @staticmethod
    def jvp(ctx: Any, _: None, tangent: Tensor) -> Tensor:
        return self_adjoint(ctx.operator, tangent)
