"""Receive coils: decorrelate their noise, reduce their number, and estimate their maps, in that order."""

from itertools import cycle
from typing import NamedTuple

import torch
from torch import Tensor

from mrftorch._runtime.large import multiply, new_empty, pieces
from mrftorch._runtime.tensors import (
    as_floating,
    complex_type,
    has_values,
    in_precision_of,
    may_run_compiled,
    real_type,
    require_finite,
)
from mrftorch.errors import InputError
from mrftorch.operators.base import LinearOperator

# Calibration images for each coil; later subspace coefficients hold more aliasing than signal.
_CONTRASTS = 3
# Standard deviation of the window over which a map counts as constant, as a share of the image's size.
_WINDOW = 0.02
_POWER_ITERATIONS = 4


class VirtualCoils(NamedTuple):
    """K-space `(*batch, frames, coils, samples)` after its coils were mixed, and any maps mixed alike."""

    kspace: Tensor
    coil_maps: Tensor | None


def prewhiten(kspace: Tensor, noise: Tensor, *, coil_maps: Tensor | None = None) -> VirtualCoils:
    """Mix the coils so that their noise is uncorrelated and equally strong.

    `noise` is a scan without signal, `(coils, samples)`. The mean noise power, and so the data's scale, is
    kept. Dead or duplicated channels are left out of the mix. `coil_maps` is `(*batch, coils, *shape)`,
    with the batch axes of `kspace`.
    """
    kspace = _checked(kspace)
    coils = kspace.shape[-2]
    if noise.ndim != 2 or len(noise) != coils or noise.shape[1] <= coils:
        raise InputError(
            f"The noise scan has shape {tuple(noise.shape)}; the data need ({coils} coils, samples), with "
            "more samples than coils. Give such a scan, or turn prewhitening off."
        )
    if has_values(noise) and not (noise.isfinite().all() and noise.any()):
        raise InputError("The noise scan is all zeros, or holds NaN or infinity. Turn prewhitening off.")
    power, modes = torch.linalg.eigh(_covariance(noise[None].to(torch.complex128)))
    gain = torch.where(power > 1e-6 * power[-1], (power.mean() / power).sqrt(), 0)
    return _mixed((modes * gain) @ modes.mH, kspace, coil_maps)


def compress(kspace: Tensor, coils: int, *, coil_maps: Tensor | None = None) -> VirtualCoils:
    """Keep the `coils` strongest principal components of each slice's coils, or all if there are no more.

    `coil_maps` is `(*batch, coils, *shape)`, with the batch axes of `kspace`.
    """
    kspace = _checked(kspace)
    if coils < 1:
        raise InputError(f"Coil compression must keep at least 1 coil; got {coils}.")
    if coils >= kspace.shape[-2]:
        return VirtualCoils(kspace, coil_maps)
    modes = torch.linalg.eigh(_covariance(kspace)).eigenvectors
    return _mixed(modes[..., -coils:].flip(-1).mH, kspace, coil_maps)


@torch.no_grad()
def estimate_maps(kspace: Tensor, operator: LinearOperator) -> Tensor:
    """Sensitivities `(*batch, coils, *shape)` from the scan itself, with unit root sum of squares.

    At each voxel they are the dominant pattern over the coils in its neighbourhood, as in Walsh's adaptive
    combination. Give the `operator` in the dictionary's subspace if there is one: otherwise the calibration
    images are slow temporal cosines, which suit only signals of steady phase. Its own maps are ignored.
    """
    kspace = _checked(kspace)
    single, dims = operator.with_coil_maps(None), len(operator.shape)
    if (kspace.shape[-3], 1, kspace.shape[-1]) != single.kspace_shape:
        raise InputError(
            f"The k-space has shape {tuple(kspace.shape)}, but the sampling has {single.frames} frames of "
            f"{single.samples} samples. Give (*batch, frames, coils, samples)."
        )
    if kspace.shape[-2] == 1:
        return kspace.new_ones(*kspace.shape[:-3], 1, *operator.shape)
    basis = _cosines(single.frames) if single.basis is None else single.basis
    single, weights = single.in_subspace(basis[:, :_CONTRASTS]), single.density_weights()
    weights = kspace.real.new_ones(1, 1, 1) if weights is None else in_precision_of(weights, kspace)
    scans = kspace.reshape(-1, *kspace.shape[-3:])
    each = zip(scans, cycle(single._items(kspace)), cycle(weights.reshape(-1, *weights.shape[-3:])))
    maps = [
        dominant_pattern(torch.stack([item.adjoint(multiply(coil, own)) for coil in scan.split(1, 1)]))
        for scan, item, own in each
    ]
    return torch.stack(maps).reshape(*kspace.shape[:-3], *maps[0].shape[-dims - 1 :])


def dominant_pattern(images: Tensor) -> Tensor:
    """Power iteration on the local covariance of `(coils, contrasts, *shape)`, which is never formed.

    Smoothing within the iteration also leaves the phase, which is arbitrary at each voxel, smooth.
    """
    tiny = torch.finfo(images.dtype).tiny
    images /= (
        torch.stack([bound.abs() for bound in torch.view_as_real(images).aminmax()]).max().clamp(min=tiny)
    )
    strongest = torch.linalg.eigh(_covariance(images.flatten(2).transpose(0, 1))).eigenvectors[:, -1]
    maps = in_precision_of(strongest, images).reshape(-1, *[1] * (images.ndim - 2))
    for _ in range(_POWER_ITERATIONS):
        combined = torch.zeros_like(images[0])
        for coil, pattern in zip(images, maps.conj().resolve_conj(), strict=True):
            combined.addcmul_(coil, pattern)
        combined, maps = combined.conj().resolve_conj(), new_empty(images, images[:, 0].shape)
        for some in pieces(len(images), images[0]):
            maps[some] = _smooth((images[some] * combined).sum(1))
        to_unit_norm(maps)
    return maps


def to_unit_norm(maps: Tensor) -> Tensor:
    """Scale `(coils, *shape)` in place to a root sum of squares of 1."""
    energy = sum((torch.view_as_real(coil).square() for coil in maps), start=maps.real.new_zeros(()))
    norm = (energy[..., 0] + energy[..., 1]).sqrt()
    return maps.mul_(norm.clamp(min=torch.finfo(maps.dtype).tiny).reciprocal())


def _smooth(maps: Tensor) -> Tensor:
    """A Gaussian blur that, unlike one by FFT, does not wrap around the edges."""
    parts = torch.stack([maps.real, maps.imag])
    for size in maps.shape[1:]:
        position = torch.arange(size, dtype=real_type(maps), device=maps.device)
        offset = (position[:, None] - position) / max(1, _WINDOW * size)
        parts = parts.movedim(2, -1) @ torch.where(offset.abs() < 5, torch.exp(-0.5 * offset**2), 0)
    return torch.complex(*parts)


def _cosines(frames: int) -> Tensor:
    phase = (torch.arange(frames)[:, None] + 0.5) * torch.arange(min(frames, _CONTRASTS)) * torch.pi / frames
    return torch.nn.functional.normalize(phase.cos(), dim=0)


def _covariance(data: Tensor) -> Tensor:
    """`(*batch, coils, coils)` in double from `(*batch, frames, coils, samples)`."""
    parts = [data.detach()[..., some, :, :] for some in pieces(data.shape[-3], data[..., 0, :, :])]
    total = torch.stack([(part @ part.mH).sum(-3, dtype=torch.complex128) for part in parts]).sum(0)
    power = total.abs().amax((-2, -1))
    if data.dtype == torch.complex128 or not has_values(data) or ((power > 1e-20) & (power < 1e35)).all():
        return total
    # Single precision cannot hold the squares of such data.
    return torch.stack([_covariance(part.to(torch.complex128)) for part in parts]).sum(0)


def _mixed(matrix: Tensor, kspace: Tensor, coil_maps: Tensor | None) -> VirtualCoils:
    matrix = in_precision_of(matrix, kspace)
    if coil_maps is not None:
        batch = kspace.ndim - 3
        if coil_maps.shape[: batch + 1] != (*kspace.shape[:batch], kspace.shape[-2]):
            raise InputError(
                f"`coil_maps` has shape {tuple(coil_maps.shape)}, but the k-space has batch shape "
                f"{tuple(kspace.shape[:batch])} and {kspace.shape[-2]} coils. Give (*batch, coils, *shape)."
            )
        flat = matrix @ coil_maps.flatten(batch + 1).to(matrix)
        coil_maps = flat.unflatten(-1, coil_maps.shape[batch + 1 :])
    shape = (*kspace.shape[:-2], matrix.shape[-2], kspace.shape[-1])
    mixed = new_empty(kspace, shape) if may_run_compiled(kspace) else None
    return VirtualCoils(torch.matmul(matrix.unsqueeze(-3), kspace, out=mixed), coil_maps)


def _checked(kspace: Tensor) -> Tensor:
    if kspace.ndim < 3 or kspace.numel() == 0:
        raise InputError(
            f"The k-space has shape {tuple(kspace.shape)}; give (*batch, frames, coils, samples)."
        )
    kspace = as_floating(kspace)
    require_finite(kspace, "The k-space")
    return kspace.to(complex_type(kspace))
