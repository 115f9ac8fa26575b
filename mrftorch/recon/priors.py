"""Spatial priors, applied between the gradient step and the projection."""

import math
from functools import reduce

import torch
from torch import Tensor, nn

from mrftorch._runtime.large import new_empty, pieces
from mrftorch._runtime.tensors import may_run_compiled
from mrftorch.errors import InputError
from mrftorch.recon import total_variation_cpu

_DUAL_ITERATIONS = 5
# The penalty's weight at strength 1, in units of the noise level; see experiments/solver_tuning.py.
_WEIGHT = 1.1
# Voxels fainter than this share of the typical one are smoothed no harder.
_FAINTEST = 0.2


class JointTotalVariation(nn.Module):
    """Denoises by total variation, with edges shared among all coefficients.

    The penalty is `strength` times a weight that follows the noise found in the input. One strength
    therefore suits data of any scale and SNR, and data without noise are left as they are. Faint
    voxels, whose maps the noise harms most, are smoothed harder.

    >>> noisy = 1 + 0.1 * torch.randn(3, 16, 16)
    >>> bool(JointTotalVariation()(noisy, spatial_dims=2).std() < noisy.std() / 2)
    True
    """

    def __init__(self, strength: float = 1.0) -> None:
        super().__init__()
        if not 0 <= strength < math.inf:
            raise InputError(f"The prior's `strength` must be 0 or a positive number; got {strength}.")
        self.strength = strength

    def forward(self, images: Tensor, spatial_dims: int, *, update: Tensor | None = None) -> Tensor:
        """Denoise `(*batch, rank, *spatial)`, real or complex, each batch item by itself.

        A solver gives its last `update` of the images. The noise is then measured there, where fine anatomy
        cannot be mistaken for it.
        """
        if not 1 <= spatial_dims < images.ndim:
            raise InputError(
                f"Images of shape {tuple(images.shape)} do not have a rank axis and {spatial_dims} spatial "
                "axes. Give (*batch, rank, *spatial)."
            )
        items = images.reshape(-1, *images.shape[-spatial_dims - 1 :])
        if self.strength == 0 or max(items.shape[2:]) == 1:
            return images
        weight = (
            self.strength * _WEIGHT * _noise_level(items if update is None else update.reshape(items.shape))
        )
        parts = (
            torch.view_as_real(items.resolve_conj()).movedim(-1, 1) if items.is_complex() else items[:, None]
        )
        planes = new_empty(parts, parts.shape).copy_(parts).flatten(1, 2)
        values = planes.detach().flatten(1)
        peak = values.amax(1).maximum(-values.amin(1))
        weight = weight.maximum(torch.finfo(peak.dtype).eps * torch.where(peak > 0, peak, 1))
        weight = weight.reshape(-1, *[1] * (spatial_dims + 1))
        planes /= weight
        planes = _denoise(planes, _local_weight(planes)).mul_(weight)
        return (torch.complex(*planes.chunk(2, 1)) if items.is_complex() else planes).reshape(images.shape)

    def extra_repr(self) -> str:
        return f"strength={self.strength}"


def _noise_level(items: Tensor) -> Tensor:
    """The median difference between neighbours in the calmest coefficient, `(batch,)`.

    Voxels that are exactly empty, as outside cropped coil maps, say nothing of the noise. A coefficient in
    which only the edges of regions differ has none.
    """
    sizes = items.shape[2:]
    axis = 2 + sizes.index(max(sizes))
    inner = max(sizes) - 1
    levels = []
    for some in pieces(items.shape[1], items[:, 0]):
        first, second = (items[:, some].narrow(axis, start, inner) for start in (0, 1))
        jumps = torch.where(first != 0, (second - first).abs(), torch.nan).flatten(2)
        levels.append(jumps.nanmedian(2).values)
    return torch.cat(levels, 1).nan_to_num(nan=math.inf).amin(1).nan_to_num(posinf=0) / math.sqrt(2)


def _local_weight(planes: Tensor) -> Tensor:
    """The root of the typical magnitude over each voxel's own; empty space has no say in what is typical."""
    axes = tuple(range(1, planes.ndim))
    energy = _energy(planes).clamp(min=1e-12)
    magnitude = energy.sqrt()
    typical = energy.sum(axes, keepdim=True) / magnitude.sum(axes, keepdim=True)
    return (magnitude / typical).clamp(min=_FAINTEST).rsqrt()


def _denoise(planes: Tensor, weight: Tensor) -> Tensor:
    """A few steps of Chambolle's dual projection for min ½‖u − planes‖² + Σ weight ‖∇u‖.

    The dual variable is a flow between neighbours. Its size on a face includes the flows across it, averaged
    from both sides: the usual one-sided form favours one diagonal, and gives worse maps.
    """
    axes = [axis for axis in range(2, planes.ndim) if planes.shape[axis] > 1]
    step = 0.9 / (2 * len(axes))
    limits = [_between(weight, axis).square() for axis in axes]

    def factors_of(on_faces: list[Tensor]) -> list[Tensor]:
        """From the flows' energy, the factors that bring them within the limits."""
        on_voxels = [_between(_padded(face, axis), axis) for axis, face in zip(axes, on_faces, strict=True)]
        energies = (
            sum((_between(other, axis) for other in on_voxels[:i] + on_voxels[i + 1 :]), on_faces[i])
            for i, axis in enumerate(axes)
        )
        return [(energy / limit).clamp(min=1).rsqrt() for energy, limit in zip(energies, limits, strict=True)]

    if may_run_compiled(planes, weight):
        return total_variation_cpu.denoise(planes, axes, step, _DUAL_ITERATIONS, factors_of)
    flows, result = [planes.new_zeros(()) for _ in axes], planes
    for _ in range(_DUAL_ITERATIONS):
        flows = [flow.add(result.diff(dim=axis), alpha=step) for axis, flow in zip(axes, flows, strict=True)]
        factors = factors_of([_energy(flow) for flow in flows])
        flows, result = [flow * factor for flow, factor in zip(flows, factors, strict=True)], planes.clone()
        for axis, flow in zip(axes, flows, strict=True):
            result.narrow(axis, 0, flow.shape[axis]).add_(flow)
            result.narrow(axis, 1, flow.shape[axis]).sub_(flow)
    return result


def _energy(planes: Tensor) -> Tensor:
    parts = (planes[:, some] for some in pieces(planes.shape[1], planes[:, 0]))
    return reduce(torch.add, ((part * part).sum(1, keepdim=True) for part in parts))


def _between(values: Tensor, axis: int) -> Tensor:
    """The means of neighbours along `axis`."""
    inner = values.shape[axis] - 1
    return torch.lerp(values.narrow(axis, 0, inner), values.narrow(axis, 1, inner), 0.5)


def _padded(values: Tensor, axis: int) -> Tensor:
    return nn.functional.pad(values, (0, 0) * (values.ndim - 1 - axis) + (1, 1))
