"""The least-squares fit of density × atom to voxels, linearised in the atom's coordinates.

The density is solved for at every point (variable projection), which leaves a few unknowns in each voxel.
"""

from dataclasses import replace

import torch
from torch import Tensor

from mrftorch._runtime.tensors import in_precision_of
from mrftorch.recon.manifold import Patch
from mrftorch.recon.result import Reconstruction

# Keeps still a coordinate that changes a unit signal by less than 1e-4.
_RIDGE = 1e-8


def inner(left: Tensor, right: Tensor) -> Tensor:
    return (left.conj() * right).sum(-1)


def energy(vectors: Tensor) -> Tensor:
    return inner(vectors, vectors).real


def best_density(voxels: Tensor, atoms: Tensor, real: bool) -> Tensor:
    norms = energy(atoms)
    density = inner(atoms, voxels) / torch.where(norms > 0, norms, 1)
    return density.real.clamp_min(0) if real else density


class LocalFit:
    """The fit of `voxels` (n, rank) on `patch`, with a density that is complex, or `real` and not negative.

    Attributes:
        density: (n,).
        residual: (n, rank).
        growth: (n, free), the part of each tangent that only rescales the atom, as a share of the atom.
        across: (n, free, rank), the rest of each tangent.
        descent: (n, free), minus the gradient of half the residual's energy.
        matrix: (n, free, free), the Gauss-Newton matrix; for unit noise, the Fisher information.
    """

    def __init__(self, voxels: Tensor, patch: Patch, real: bool) -> None:
        self.patch, self.real = patch, real
        atoms = patch.atoms
        self.density = best_density(voxels, atoms, real)
        self.residual = voxels - self.density[:, None] * atoms
        self._norms = energy(atoms).clamp_min(torch.finfo(voxels.dtype).tiny ** 0.5)[:, None]
        growth = inner(atoms[:, None], patch.tangents) / self._norms
        self.growth = growth.real if real else growth
        self.across = patch.tangents - self.growth[..., None] * atoms[:, None]
        self._pull = (self.density.conj()[:, None] * self.residual).to(self.residual.dtype)
        pull = self._pull if atoms.is_complex() else self._pull.real
        self.descent = inner(self.across, pull[:, None]).real
        gram = inner(self.across[:, :, None], self.across[:, None]).real
        self.matrix = energy(self.density[:, None])[:, None, None] * gram

    def step(self, low: Tensor, high: Tensor, damping: Tensor | float = 0.0) -> Tensor:
        """The Levenberg-Marquardt step (n, free) between `low` ≤ 0 and `high` ≥ 0."""
        matrix = self.matrix + torch.diag_embed(damping * self.matrix.diagonal(dim1=1, dim2=2))
        pinned = ((low >= 0) & (self.descent < 0)) | ((high <= 0) & (self.descent > 0))
        step = solve_free(matrix, self.descent, pinned)
        # Coordinates that would leave the box stop at its wall, and the others make up for them.
        pinned = pinned | (step < low) | (step > high)
        forced = torch.where(pinned, step.clamp(low, high), 0)
        rest = solve_free(matrix, self.descent - inner(matrix, forced[:, None]), pinned)
        return (forced + rest).clamp(low, high)

    def change(self, step: Tensor) -> Tensor:
        """The energy of the change that `step` makes to the fitted signal."""
        return inner(step, inner(self.matrix, step[:, None]))

    def atoms_after(self, step: Tensor) -> Tensor:
        """The atoms one small `step` further on."""
        turned = self.patch.atoms + (step[..., None] * self.across).sum(1)
        return turned * (step * self.growth).sum(1, keepdim=True).exp()

    def hessian(self) -> Tensor:
        """The exact counterpart of `matrix`, which stands in for it away from a minimum."""
        assert self.patch.curvatures is not None
        density = self.density[:, None]
        drift = inner(self.patch.tangents, self.residual[:, None]) / self._norms - density * self.growth
        drift, scaling = drift.real if self.real else drift, density * self.growth
        density_terms = (
            scaling.conj()[:, :, None] * scaling[:, None] - drift.conj()[:, :, None] * drift[:, None]
        ).real
        bending = inner(self.patch.curvatures, self._pull[:, None, None]).real
        hessian = self.matrix + self._norms[..., None] * density_terms - bending
        return torch.where(hessian.isfinite(), hessian, self.matrix)


def restricted(matrix: Tensor, pinned: Tensor) -> Tensor:
    """`matrix` made safe to invert, with rows and columns of the identity for `pinned` coordinates."""
    ridge = _RIDGE + 8 * torch.finfo(matrix.dtype).eps * matrix.diagonal(dim1=1, dim2=2).abs()
    kept = torch.where(pinned[:, :, None] | pinned[:, None], 0, matrix)
    return kept + torch.diag_embed(torch.where(pinned, 1, ridge))


def solve_free(matrix: Tensor, right: Tensor, pinned: Tensor) -> Tensor:
    """The solution (n, free) in which `pinned` coordinates are 0."""
    right = torch.where(pinned, 0, right)
    return torch.linalg.solve_ex(restricted(matrix, pinned), right[..., None]).result[..., 0]


def as_rows(series: Tensor, frame_axis: int) -> Tensor:
    """(voxels, rank), in the order of the flattened maps."""
    return series.movedim(frame_axis, -1).reshape(-1, series.shape[frame_axis])


def with_rows(estimate: Reconstruction, maps: dict[str, Tensor], coefficients: Tensor) -> Reconstruction:
    """`estimate` with some flattened maps and its coefficients (voxels, rank) replaced."""
    shape = estimate.index.shape
    maps = {name: in_precision_of(value, estimate.maps[name]).reshape(shape) for name, value in maps.items()}
    coefficients = coefficients.to(estimate.coefficients.dtype).reshape(*shape, coefficients.shape[1])
    return replace(
        estimate,
        maps=estimate.maps | maps,
        coefficients=coefficients.movedim(-1, estimate.frame_axis).contiguous(),
    )
