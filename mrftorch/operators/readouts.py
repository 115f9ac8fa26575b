"""Subspace arithmetic for scans whose frames draw on a common set of readouts.

A readout is a k-space row or an interleaf. The acquisitions of each are gathered into blocks of one size,
so that a single batched product goes between coefficients and frames, and no full-length series is formed.
"""

import torch
from torch import Tensor, nn

from mrftorch._runtime.large import new_empty, pieces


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
        matrices, readouts = self._basis_blocks(basis), self.block_readout.to(basis.device)
        like = coefficients.new_empty(0) * basis.new_empty(0)
        lines = new_empty(like, (len(coefficients), self.frames * self.lines, coefficients.shape[3])).zero_()
        targets = self._acquisitions(basis.device)
        for some in pieces(len(targets), lines[:, : self.block_size]):
            blocks = multiply(matrices[some], coefficients.transpose(1, 2).index_select(1, readouts[some]))
            lines.index_add_(1, targets[some].flatten(), blocks.flatten(1, 2))
        return lines.reshape(len(lines), self.frames, -1)

    def collect(self, basis: Tensor, kspace: Tensor) -> Tensor:
        """The adjoint of `expand`, in the type of `kspace`."""
        lines = kspace.reshape(len(kspace), self.frames * self.lines, -1)
        sources = self._acquisitions(lines.device)
        matrices, readouts = self._basis_blocks(basis).mH, self.block_readout.to(lines.device)
        like = lines.new_empty(0) * basis.real.new_empty(0, dtype=lines.real.dtype)  # mapped if either is
        total = new_empty(like, (len(lines), self.count, basis.shape[1], lines.shape[2])).zero_()
        for some in pieces(len(sources), lines[:, : self.block_size]):
            blocks = lines.index_select(1, sources[some].flatten()).unflatten(1, (-1, self.block_size))
            total.index_add_(1, readouts[some], multiply(matrices[some], blocks))
        return total.transpose(1, 2)

    def gram(self, basis: Tensor, weights: Tensor | None) -> Tensor:
        """Bᴴ W B over the acquisitions of each readout: `(count, rank, rank)`; W `(frames, lines)`."""
        blocks = self._basis_blocks(basis)
        weighted = blocks if weights is None else blocks * self._blocks(weights.reshape(1, -1, 1))[0]
        grams = blocks.mH @ weighted
        total = grams.new_zeros(self.count, *grams.shape[1:])
        return total.index_add_(0, self.block_readout.to(grams.device), grams)

    def _acquisitions(self, device: torch.device) -> Tensor:
        """Of each slot, `(blocks, block_size)`. A spare one has acquisition 0, and zeros from the basis."""
        return self._blocks(torch.arange(len(self.slot), device=device).view(1, -1, 1))[0, ..., 0]

    def _basis_blocks(self, basis: Tensor) -> Tensor:
        return self._blocks(basis.repeat_interleave(self.lines, 0)[None])[0]

    def _blocks(self, values: Tensor) -> Tensor:
        """`(batch, acquisitions, length)` to `(batch, blocks, block_size, length)`, padded with zeros."""
        slots = values.new_zeros(len(values), len(self.block_readout) * self.block_size, values.shape[2])
        slots[:, self.slot.to(values.device)] = values
        return slots.unflatten(1, (-1, self.block_size))


def multiply(matrices: Tensor, values: Tensor) -> Tensor:
    """`matrices @ values` for any mix of real and complex; real matrices need half the arithmetic."""
    if matrices.is_complex() or not values.is_complex():
        return matrices @ values.to(matrices.dtype)
    parts = torch.view_as_real(values.resolve_conj()).flatten(-2)
    return torch.view_as_complex((matrices @ parts).unflatten(-1, (-1, 2)).contiguous())
