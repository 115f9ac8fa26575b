"""Spatial priors, applied between the gradient step and the projection."""

import math

import torch
from torch import Tensor, nn

from mrftorch.errors import InputError

_DUAL_ITERATIONS = 5
# The penalty's weight at strength 1, in units of the noise level; see experiments/solver_tuning.py.
_WEIGHT = 1.7


class JointTotalVariation(nn.Module):
    """Denoises by total variation, with edges shared among all coefficients.

    The penalty is `strength` times a weight that follows the noise found in the input. One strength
    therefore suits data of any scale and SNR, and data without noise are left as they are.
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
        planes = torch.cat([items.real, items.imag], 1) if items.is_complex() else items
        peak = planes.detach().abs().flatten(1).amax(1)
        weight = self.strength * _WEIGHT * _noise_level(items if update is None else update.view_as(items))
        weight = weight.maximum(torch.finfo(peak.dtype).eps * torch.where(peak > 0, peak, 1))
        weight = weight.reshape(-1, *[1] * (spatial_dims + 1))
        planes = _denoise(planes / weight) * weight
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
    first, second = (items.narrow(axis, start, inner) for start in (0, 1))
    jumps = torch.where(first != 0, (second - first).abs(), torch.nan).flatten(2)
    levels = jumps.nanmedian(2).values.nan_to_num(nan=math.inf).amin(1)
    return levels.nan_to_num(posinf=0) / math.sqrt(2)


def _denoise(planes: Tensor) -> Tensor:
    """A few steps of Chambolle's projected gradient on the dual of min ½‖u − planes‖² + TV(u)."""
    axes = range(2, planes.ndim)
    step = 0.9 / (2 * len(axes))
    # The flow from each voxel to its next neighbour; none leaves the last one.
    flows = [torch.zeros_like(planes) for _ in axes]
    result = planes
    for _ in range(_DUAL_ITERATIONS):
        for axis, flow in zip(axes, flows, strict=True):
            inner = planes.shape[axis] - 1
            flow.narrow(axis, 0, inner).add_(result.diff(dim=axis), alpha=step)
        energy = torch.stack([(flow * flow).sum(1, keepdim=True) for flow in flows]).sum(0)
        shrink = energy.clamp(min=1).rsqrt()
        flows = [flow * shrink for flow in flows]
        result = planes.clone()
        for axis, flow in zip(axes, flows, strict=True):
            inner = planes.shape[axis] - 1
            result.add_(flow).narrow(axis, 1, inner).sub_(flow.narrow(axis, 0, inner))
    return result
