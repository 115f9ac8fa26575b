"""Calls a prior in whichever of its three forms it was written, so that any prior suits any solver."""

import inspect
from collections.abc import Callable

import torch
from torch import Tensor, nn

from mrftorch.errors import InputError

Prior = Callable[..., Tensor]


def apply_prior(prior: Prior, images: Tensor, update: Tensor, dims: int, *, prepared: bool = False) -> Tensor:
    """`prior(images, spatial_dims=, update=)`, `prior(images, spatial_dims)` or `prior(images)`.

    The last form is that of networks, which get one batch axis and voxels of norm about 1. Images that are
    `prepared` are so already, and there an optional second argument is not taken for `spatial_dims`.
    """

    def as_a_network() -> Tensor:
        if prepared:
            return prior(images)
        batch = images.reshape(-1, *images.shape[-dims - 1 :])
        scale = typical_norm(batch)
        return (scale * _same_shape(prior(batch / scale), batch)).reshape(images.shape)

    forms: list[tuple[int, tuple[str, ...], Callable[[], Tensor]]] = [
        (2, (), lambda: prior(images, dims)),
        (1, (), as_a_network),
    ]
    forms = [
        (1, ("spatial_dims", "update"), lambda: prior(images, spatial_dims=dims, update=update)),
        *(reversed(forms) if prepared else forms),
    ]
    calls = [call for count, names, call in forms if _accepts(prior, count, names)]
    if not calls:
        raise InputError(
            "A prior must take (images), (images, spatial_dims) or (images, spatial_dims, update)."
        )
    # A wrapper that takes any arguments shows only by failing what the prior inside it takes.
    for call in calls[:-1]:
        try:
            return _same_shape(call(), images)
        except TypeError as error:
            if "argument" not in str(error):
                raise
    return _same_shape(calls[-1](), images)


def typical_norm(images: Tensor) -> Tensor:
    """For each of a batch, the mean of the voxels' norms, weighted by themselves to leave out empty space."""
    axes = tuple(range(1, images.ndim))
    peak = images.detach().abs().amax(axes, keepdim=True)
    peak = torch.where(peak > 0, peak, 1)
    norms = torch.linalg.vector_norm(images / peak, dim=1, keepdim=True).clamp(min=1e-10)
    return peak * norms.square().sum(axes, keepdim=True) / norms.sum(axes, keepdim=True)


def _accepts(prior: Prior, count: int, names: tuple[str, ...]) -> bool:
    try:
        signature = inspect.signature(prior.forward if isinstance(prior, nn.Module) else prior)
        signature.bind(*range(count), **dict.fromkeys(names))
    except ValueError:  # Built-in functions show no signature.
        return True
    except TypeError:
        return False
    return True


def _same_shape(result: Tensor, images: Tensor) -> Tensor:
    if result.shape != images.shape:
        raise InputError(
            f"The prior must keep the shape {tuple(images.shape)}, but gave {tuple(result.shape)}."
        )
    return result
