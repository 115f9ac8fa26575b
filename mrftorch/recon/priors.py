"""Spatial priors, applied between the gradient step and the projection."""

import math

import torch
from torch import Tensor, nn

from mrftorch.errors import InputError

_DUAL_ITERATIONS = 5


class JointTotalVariation(nn.Module):
    """Denoises by total variation with edges shared among all coefficients.

    Args:
        strength: the weight of the penalty, as a share of the object's typical magnitude. Scaling the
            input therefore scales the output and changes nothing else.
    """

    def __init__(self, strength: float = 0.004) -> None:
        super().__init__()
        if not 0 <= strength < math.inf:
            raise InputError(f"The prior's `strength` must be 0 or a positive number; got {strength}.")
        self.strength = strength

    def forward(self, images: Tensor, spatial_dims: int) -> Tensor:
        """Denoise `(*batch, rank, *spatial)`, real or complex, each batch item by itself."""
        if not 1 <= spatial_dims < images.ndim:
            raise InputError(
                f"Images of shape {tuple(images.shape)} do not have a rank axis and {spatial_dims} spatial "
                "axes. Give (*batch, rank, *spatial)."
            )
        if self.strength == 0:
            return images
        planes = images.reshape(-1, *images.shape[-spatial_dims - 1 :])
        if images.is_complex():
            planes = torch.cat([planes.real, planes.imag], 1)
        scale = _typical_magnitude(planes)
        planes = _denoise(planes / scale, self.strength) * scale
        return (torch.complex(*planes.chunk(2, 1)) if images.is_complex() else planes).reshape(images.shape)

    def extra_repr(self) -> str:
        return f"strength={self.strength}"


def _typical_magnitude(planes: Tensor) -> Tensor:
    """The mean of the voxels' norms, weighted by themselves so that empty space does not count."""
    axes = tuple(range(1, planes.ndim))
    peak = planes.detach().abs().amax(axes, keepdim=True)
    peak = torch.where(peak > 0, peak, 1)
    energy = (planes / peak).square().sum(1, keepdim=True).clamp(min=1e-20)
    return peak * energy.sum(axes, keepdim=True) / energy.sqrt().sum(axes, keepdim=True)


def _denoise(planes: Tensor, weight: float) -> Tensor:
    """A few steps of Chambolle's projected gradient on the dual of min ½‖u − planes‖² + weight TV(u)."""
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
        shrink = (energy / weight**2).clamp(min=1).rsqrt()
        flows = [flow * shrink for flow in flows]
        result = planes.clone()
        for axis, flow in zip(axes, flows, strict=True):
            inner = planes.shape[axis] - 1
            result.add_(flow).narrow(axis, 1, inner).sub_(flow.narrow(axis, 0, inner))
    return result
