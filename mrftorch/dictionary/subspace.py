"""The subspace that holds a dictionary best: its leading singular vectors."""

import operator
from collections.abc import Iterable

import torch
from torch import Tensor

from mrftorch.errors import InputError

# More atoms than this hardly move the leading singular vectors.
_MOST_SAMPLES = 1 << 16
_STRIP = 128


def check_size(rank: int | None, tolerance: float | None, length: int) -> None:
    if (rank is None) == (tolerance is None):
        raise InputError("Give either rank or tolerance to compress a dictionary.")
    if rank is not None and not (hasattr(rank, "__index__") and 1 <= operator.index(rank) <= length):
        raise InputError(
            f"rank is {rank}, but the atoms have {length} values; choose a rank from 1 to {length}."
        )
    if tolerance is not None and not 0 < tolerance < 1:
        raise InputError(f"tolerance is {tolerance}; give a relative error between 0 and 1, such as 1e-3.")


def sample_of(count: int) -> Tensor:
    """The atoms that the subspace is learned from: all, or a fixed random choice of very many."""
    return torch.randperm(count, generator=torch.Generator().manual_seed(0))[:_MOST_SAMPLES].sort().values


def unit_vectors(signals: Tensor) -> Tensor:
    """`signals`, `(..., frames)`, scaled to unit norm in double precision; zero stays zero."""
    signals = signals.detach().to(torch.promote_types(signals.dtype, torch.float64), copy=True)
    norms = torch.linalg.vector_norm(signals, dim=-1, keepdim=True)
    return signals.div_(torch.where(norms > 0, norms, 1))


def real_if_possible(signals: Tensor) -> Tensor:
    """The real part, if the imaginary part is only rounding. Real atoms halve the cost of a search."""
    if not signals.is_complex() or signals.requires_grad or signals.is_meta:
        return signals
    real, imaginary = signals.real, signals.imag
    if (
        imaginary.any()
        and (imaginary.abs().amax(-1) > torch.finfo(real.dtype).eps * real.abs().amax(-1)).any()
    ):
        return signals
    return real.contiguous()


def _upper_gram(unit: Tensor) -> Tensor:
    """The upper triangle of the Gram matrix, in strips: `eigh` reads no more, and it is half the work."""
    gram = unit.new_zeros(unit.shape[1], unit.shape[1])
    for first in range(0, len(gram), _STRIP):
        gram[first : first + _STRIP, first:] = unit[:, first : first + _STRIP].T @ unit[:, first:].conj()
    return gram


def learn_basis(chunks: Iterable[Tensor], rank: int | None, tolerance: float | None) -> Tensor:
    """Orthonormal columns `(frames, rank)` for the unit atoms in `chunks`, each `(n, frames)`.

    With `tolerance`, the rank is the lowest whose root-mean-square error over the unit atoms is within it.
    """
    gram = torch.zeros(())
    for chunk in chunks:
        check_size(rank, tolerance, chunk.shape[1])
        unit = unit_vectors(real_if_possible(chunk.detach()))
        gram = gram + _upper_gram(unit)
    energies, vectors = torch.linalg.eigh(gram, "U")
    if tolerance is not None:
        rank = max(1, int((energies.cumsum(0) > tolerance**2 * energies.sum()).sum()))
    basis = vectors.flip(1)[:, :rank]
    # Eigenvectors come with any phase; a fixed one makes coefficients comparable between runs.
    return basis * basis.gather(0, basis.abs().argmax(0, keepdim=True)).sgn().conj()
