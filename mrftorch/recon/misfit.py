"""How much of a measurement its maps leave unexplained, beyond what noise accounts for.

The plain residual is mostly noise. A mismatch, unlike noise, is coherent from voxel to voxel, so it shows at
the centre of k-space, while the rim tells the noise.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mrftorch._runtime.tensors import as_floating, in_precision_of, times
from mrftorch.recon.result import Reconstruction
from mrftorch.scan import Scan, Series, radii

# In cycles per voxel; on a small matrix, the centre reaches a number of cells of k-space instead.
_CENTRE, _CENTRE_CELLS = 0.05, 2.1
_RIM = 0.7  # of the largest radius
_MOST_COILS, _MOST_NOISE_SAMPLES, _MOST_VOXELS = 2, 2**15, 2048
# Voxels this far apart have independent noise, even in interpolated images.
_VOXELS_APART = 2
# How many standard deviations of the noise's own energy are let pass.
_MARGIN = 2


class Misfit(NamedTuple):
    """Fractions of the signal's root mean square: in all, and in each frame."""

    total: float
    by_frame: Tensor


def misfit_of(scan: Scan | Series, estimate: Reconstruction) -> Misfit:
    excess, signal, doubt = (
        _of_images(scan, estimate) if isinstance(scan, Series) else _of_kspace(scan, estimate)
    )
    signal = max(signal, 1e-300)
    total = math.sqrt(max(0, float(excess.sum()) - _MARGIN * doubt) / signal)
    return Misfit(total, (excess.clamp(min=0) * len(excess) / signal).sqrt().float())


def _of_kspace(scan: Scan, estimate: Reconstruction) -> tuple[Tensor, float, float]:
    """Each frame's energy beyond noise, the signal's energy, and how far the noise's energy may be off."""
    operator, measured = scan.operator(), as_floating(scan.kspace)
    if operator.coils > _MOST_COILS and operator.coil_maps is not None:
        strongest = (
            measured[..., ::16].abs().square().movedim(-2, 0).flatten(1).sum(1).topk(_MOST_COILS).indices
        )
        operator = operator.with_coil_maps(operator.coil_maps.index_select(-len(scan.shape) - 1, strongest))
        measured = measured.index_select(-2, strongest)
    predicted = (operator if estimate.basis is None else operator.in_subspace(estimate.basis))(
        estimate.coefficients
    )
    if scan.weights is not None:
        measured = predicted + (measured - predicted) * in_precision_of(scan.weights, measured).sqrt()
    # One row for each coil of each slice, with noise of its own.
    measured, predicted = (each.movedim(-2, 0).flatten(0, -3).flatten(1) for each in (measured, predicted))
    if scan.positions(slice(1)) is None:
        strength = predicted.abs().sum(0)
        centre, rim = torch.ones_like(strength, dtype=torch.bool), strength <= strength.median()
    else:
        radius = radii(scan).flatten()
        centre = radius <= max(_CENTRE, _CENTRE_CELLS / max(scan.shape), float(radius.min()))
        rim = radius >= _RIM * radius.max()
    inner, outer = centre.nonzero()[:, 0], rim.nonzero()[:, 0]
    outer = outer[:: 1 + len(outer) // _MOST_NOISE_SAMPLES]
    left, noisy = (
        (measured[:, some] - predicted[:, some]).abs().double().square() for some in (inner, outer)
    )
    noise = noisy.median(1).values / math.log(2)
    excess = left.new_zeros(scan.kspace.shape[-3])
    excess.index_add_(0, inner // scan.kspace.shape[-1], left.sum(0) - noise.sum())
    doubt = float(noise.norm()) * math.sqrt(len(inner) * (1 + 2 * len(inner) / len(outer)))
    return excess, float(measured[:, inner].abs().double().square().sum()), doubt


def _of_images(series: Series, estimate: Reconstruction) -> tuple[Tensor, float, float]:
    """As `_of_kspace`, from products of nearby voxels, in which their noise averages out."""
    shape, density = series.map_shape, estimate.maps["pd"].flatten()
    axis = shape.index(max(shape))
    apart = min(_VOXELS_APART, shape[axis] - 1)
    numbers = torch.arange(len(density), device=density.device).view(shape)
    pairs = torch.stack([numbers.narrow(axis, start, shape[axis] - apart).flatten() for start in (0, apart)])
    pairs = pairs[:, (density[pairs] != 0).all(0)]
    pairs = pairs[
        :, torch.randperm(pairs.shape[1], generator=torch.Generator().manual_seed(0))[:_MOST_VOXELS]
    ]
    fitted = estimate.coefficients.flatten(1)[:, pairs].movedim(0, -1)
    fitted = fitted if estimate.basis is None else times(fitted, estimate.basis.T)
    measured = as_floating(series.images.flatten(1)[:, pairs]).movedim(0, -1)
    # Without the image's phase, the mismatch has the same sign in both voxels.
    left = (measured - fitted) * density[pairs].sgn().conj()[..., None]
    left = left.to(torch.promote_types(left.dtype, torch.float64))
    products = (left[0] * left[1].conj()).real
    signal = torch.linalg.vector_norm(measured, dim=-1).double().prod(0).sum()
    doubt = torch.linalg.vector_norm(left, dim=-1).prod(0).norm() / math.sqrt(series.frames)
    return products.sum(0), float(signal), float(doubt)
