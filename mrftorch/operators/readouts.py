"""Subspace arithmetic for scans whose frames draw on a common set of readouts.

A readout is a k-space row or an interleaf. The acquisitions of each are gathered into blocks of one size,
so that a single batched product goes between coefficients and frames, and no full-length series is formed.
"""

import torch
from torch import Tensor, nn


class Readouts(nn.Module):
    """Which of `count` readouts each acquisition is; `index` is `(frames, lines)`."""

    slot: Tensor
    block_readout: Tensor

    def __init__(self, index: Tensor, count: int) -> None:
        super().__init__()
        self.frames, self.lines = index.shape
        self.count = count
        flat = torch.arange(index.numel()) % count if index.is_meta else index.flatten().cpu()
        visits = torch.bincount(flat, minlength=count)
        self.block_size = -(-len(flat) // int(visits.count_nonzero()))
        blocks = (visits + self.block_size - 1) // self.block_size
        padding = blocks * self.block_size - visits
        slot = flat.argsort(stable=True).argsort() + (padding.cumsum(0) - padding)[flat]
        self.register_buffer("slot", slot.to(index.device), persistent=False)
        self.register_buffer(
            "block_readout", torch.repeat_interleave(blocks).to(index.device), persistent=False
        )

    def expand(self, basis: Tensor, coefficients: Tensor) -> Tensor:
        """Acquisitions `(batch, frames, lines * length)` from `(batch, rank, count, length)`."""
        blocks = coefficients.transpose(1, 2).index_select(1, self.block_readout.to(basis.device))
        slots = multiply(self._basis_blocks(basis), blocks).flatten(1, 2)
        return slots.index_select(1, self.slot.to(basis.device)).reshape(len(slots), self.frames, -1)

    def collect(self, basis: Tensor, kspace: Tensor) -> Tensor:
        """The adjoint of `expand`."""
        blocks = self._blocks(kspace.reshape(len(kspace), self.frames * self.lines, -1))
        return self._sum_blocks(multiply(self._basis_blocks(basis).mH, blocks)).transpose(1, 2)

    def gram(self, basis: Tensor, weights: Tensor | None) -> Tensor:
        """Bᴴ W B over the acquisitions of each readout: `(count, rank, rank)`; W `(frames, lines)`."""
        blocks = self._basis_blocks(basis)
        weighted = blocks if weights is None else blocks * self._blocks(weights.reshape(1, -1, 1))[0]
        return self._sum_blocks((blocks.mH @ weighted)[None])[0]

    def _basis_blocks(self, basis: Tensor) -> Tensor:
        return self._blocks(basis.repeat_interleave(self.lines, 0)[None])[0]

    def _blocks(self, values: Tensor) -> Tensor:
        """`(batch, acquisitions, length)` to `(batch, blocks, block_size, length)`, padded with zeros."""
        slots = values.new_zeros(len(values), len(self.block_readout) * self.block_size, values.shape[2])
        slots[:, self.slot.to(values.device)] = values
        return slots.unflatten(1, (-1, self.block_size))

    def _sum_blocks(self, blocks: Tensor) -> Tensor:
        total = blocks.new_zeros(len(blocks), self.count, *blocks.shape[2:])
        return total.index_add_(1, self.block_readout.to(blocks.device), blocks)


def multiply(matrices: Tensor, values: Tensor) -> Tensor:
    """`matrices @ values` for any mix of real and complex; real matrices need half the arithmetic."""
    if matrices.is_complex() or not values.is_complex():
        return matrices @ values.to(matrices.dtype)
    parts = torch.view_as_real(values.resolve_conj()).flatten(-2)
    return torch.view_as_complex((matrices @ parts).unflatten(-1, (-1, 2)).contiguous())
