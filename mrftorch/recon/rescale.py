"""The second half of the cone projection: scale each voxel's atom to fit its signal."""

import numpy as np
from torch import Tensor

from mrftorch._runtime.kernels import Array, kernel
from mrftorch._runtime.large import new_empty
from mrftorch._runtime.tensors import may_run_compiled
from mrftorch._runtime.threads import run_in_chunks

_TILE = 256


def rescale(signals: Tensor, atoms: Tensor, index: Tensor, real_density: bool) -> tuple[Tensor, Tensor]:
    """The density γ, `(batch, voxels)`, and γ × atom, for `signals` of `(batch, rank, voxels)`.

    The signals are complex if the atoms are.
    """
    if may_run_compiled(signals, atoms):
        return _rescale_compiled(signals.detach(), atoms.detach(), index, real_density)
    chosen = atoms[index].mT
    density = (chosen.conj() * signals).sum(1) / (chosen.conj() * chosen).real.sum(1)
    if real_density:
        density = density.real.clamp(min=0)
    return density, density.unsqueeze(1) * chosen


def _rescale_compiled(
    signals: Tensor, atoms: Tensor, index: Tensor, real_density: bool
) -> tuple[Tensor, Tensor]:
    signals = signals.resolve_conj().contiguous()
    density, scaled = signals.new_empty(index.shape), new_empty(signals, signals.shape)
    arrays = [
        tensor.numpy() for tensor in (signals, atoms.resolve_conj().contiguous(), index, density, scaled)
    ]
    run_in_chunks(
        lambda first, last: _rescale_range(*arrays, real_density, first, last), index.shape[1], _TILE
    )
    return density.real if real_density else density, scaled


@kernel
def _rescale_range(
    signals: Array,
    atoms: Array,
    index: Array,
    density: Array,
    scaled: Array,
    real_density: bool,
    first: int,
    last: int,
) -> None:
    """One pass over memory: a tile's atoms are laid out like its signals, so the sums run along voxels."""
    rank = atoms.shape[1]
    chosen, energy = np.empty((rank, _TILE), atoms.dtype), np.empty(_TILE, atoms.dtype)
    for item in range(len(signals)):
        for begin in range(first, last, _TILE):
            end = min(begin + _TILE, last)
            count, fit = end - begin, density[item, begin:end]
            for voxel in range(count):
                atom = index[item, begin + voxel]
                for r in range(rank):
                    chosen[r, voxel] = atoms[atom, r]
            fit[:], energy[:] = 0, 0
            for r in range(rank):
                signal, atom_part = signals[item, r, begin:end], chosen[r]
                for voxel in range(count):
                    fit[voxel] += atom_part[voxel].conjugate() * signal[voxel]
                    energy[voxel] += atom_part[voxel].conjugate() * atom_part[voxel]
            for voxel in range(count):
                if real_density:
                    fit[voxel] = 0 if fit[voxel].real < 0 else fit[voxel].real
                fit[voxel] *= 1 / energy[voxel].real
            for r in range(rank):
                out, atom_part = scaled[item, r, begin:end], chosen[r]
                for voxel in range(count):
                    out[voxel] = fit[voxel] * atom_part[voxel]
