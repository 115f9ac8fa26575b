"""The true signals of a phantom, held without forming its image series."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from mrftorch._runtime.tensors import in_precision_of
from mrftorch.phantoms.phantom import Phantom

SignalModel = Callable[..., Tensor]

_TISSUES_AT_ONCE = 8192


@dataclass(frozen=True)
class TrueSignals:
    """The series in voxel v is `density[v] * basis @ coordinates[tissue[v]]`, to the phantom's precision.

    Attributes:
        basis: Orthonormal columns, `(frames, rank)`; no more of them than there are distinct tissues.
        coordinates: `(tissues, rank)`.
        tissue: `(voxels,)`; 0 in empty voxels, which have no density.
        density: `(voxels,)`.
    """

    basis: Tensor
    coordinates: Tensor
    tissue: Tensor
    density: Tensor

    def images(self, table: Tensor, voxels: slice = slice(None)) -> Tensor:
        """For `table`, `(tissues, n)`, each voxel's row times its density: `(n, voxels)`."""
        return table.T[:, self.tissue[voxels]] * self.density[voxels]


@torch.no_grad()
def true_signals(phantom: Phantom, model: SignalModel) -> TrueSignals:
    """Simulate each distinct tissue of `phantom` at full length, in double precision."""
    density = phantom.maps["pd"].flatten()
    filled = density != 0
    parameters = {name: image.flatten()[filled] for name, image in phantom.maps.items() if name != "pd"}
    tissue, examples = _distinct(list(parameters.values()))
    chunks = examples.split(_TISSUES_AT_ONCE)

    def simulate(chunk: Tensor) -> Tensor:
        signals = model(**{name: values[chunk].double() for name, values in parameters.items()})
        return signals.real if signals.is_complex() and not signals.imag.any() else signals

    # The triangular factor spans the same signals and never has more rows than there are frames.
    first = simulate(chunks[0])
    span = torch.linalg.qr(first, mode="r").R
    for chunk in chunks[1:]:
        span = torch.linalg.qr(torch.cat([span, simulate(chunk)]), mode="r").R
    _, strengths, directions = torch.linalg.svd(span, full_matrices=False)
    basis = directions[strengths >= strengths[0] * torch.finfo(density.dtype).eps].T

    def encode(signals: Tensor) -> Tensor:
        return in_precision_of(signals.to(basis.dtype) @ basis.conj(), density)

    coordinates = torch.cat([encode(first), *(encode(simulate(chunk)) for chunk in chunks[1:])])
    everywhere = torch.zeros_like(filled, dtype=torch.long).masked_scatter(filled, tissue)
    return TrueSignals(in_precision_of(basis, density), coordinates, everywhere, density)


def _distinct(columns: list[Tensor]) -> tuple[Tensor, Tensor]:
    """The number of each row among the distinct rows, and the position of one example of each."""
    # `unique(dim=0)` does this too, but takes seconds on a volume.
    number = torch.zeros_like(columns[0], dtype=torch.long)
    for column in columns:
        values, position = column.unique(return_inverse=True)
        number = (number * len(values) + position).unique(return_inverse=True)[1]
    rows = torch.arange(len(number), device=number.device)
    return number, rows.new_zeros(int(number.max()) + 1).scatter_reduce(0, number, rows, "amax")
