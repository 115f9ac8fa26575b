"""What a projection or a solver returns."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from mrftorch._runtime.tensors import complex_type, times
from mrftorch._runtime.values import TensorValue


@dataclass(frozen=True)
class Reconstruction(TensorValue):
    """Parameter maps, and the image series that they imply.

    Attributes:
        maps: each dictionary parameter, and the proton density "pd", as `(*batch, *spatial)`. All are 0 in
            a voxel that is empty or masked.
        index: each voxel's atom, `(*batch, *spatial)`.
        coefficients: the series in the dictionary's subspace, `(*batch, rank, *spatial)`.
        unprojected: the coefficients as they were before the last projection.
        frame_axis: the position of the rank axis, which is the number of batch axes.
        basis: the subspace, `(frames, rank)`, or None.
        distances: how many pairwise distances were computed in all.
        iterations: how many projections were kept.
        held: the parameter that was given as a map, if any.

    >>> import torch, mrftorch as mrf
    >>> atoms = mrf.Dictionary(torch.eye(3, 20), {"t1": torch.tensor([0.5, 1.0, 2.0])})
    >>> estimate = mrf.match(atoms.atoms[2, :, None, None], atoms).detach().to("cpu")
    >>> estimate.maps["t1"], estimate.series().shape
    (tensor([[2.]]), torch.Size([20, 1, 1]))
    """

    maps: dict[str, Tensor]
    index: Tensor
    coefficients: Tensor
    unprojected: Tensor
    frame_axis: int
    basis: Tensor | None
    distances: Tensor
    iterations: int = 1
    held: str | None = None

    def series(self) -> Tensor:
        """The full-length complex images, `(*batch, frames, *spatial)`."""
        series = self.coefficients
        if self.basis is not None:
            series = times(series.movedim(self.frame_axis, -1), self.basis.T).movedim(-1, self.frame_axis)
        return series.to(complex_type(series))


@dataclass(frozen=True, kw_only=True)
class Result(Reconstruction):
    """A `Reconstruction` with what is known of its quality.

    Attributes:
        unexplained: The share of the signal that neither the maps nor noise explain; see `check_fit`.
        unexplained_by_frame: The same for each frame, `(frames,)`.
        warnings: From the kind of each fault to its message; empty for a good run.
        std: With `uncertainty`, the standard deviation of each map.
        residual: What the fit leaves of each voxel's signal, as a fraction of it.
        motion: With `correct_motion`, each frame's pose, as in `Scan`.
        metrics: Sizes, costs, corrections and seconds, under their names in `metrics.json`.

    >>> import torch, mrftorch as mrf
    >>> atoms = mrf.Dictionary(torch.eye(3, 20), {"t1": torch.tensor([0.5, 1.0, 2.0])})
    >>> result = mrf.reconstruct(atoms.atoms[1, :, None, None].expand(20, 4, 4), atoms, cache=None)
    >>> result.unexplained, result.warnings, result.metrics["atoms"]
    (0.0, {}, 3)
    """

    unexplained: float
    unexplained_by_frame: Tensor
    warnings: dict[str, str]
    std: dict[str, Tensor]
    residual: Tensor
    motion: Tensor | None
    metrics: dict[str, Any]
