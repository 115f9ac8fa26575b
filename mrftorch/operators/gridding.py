"""Gridding as a pair of torch operations. Their derivatives, by the points too, are gridding again.

Every FINUFFT plan runs on one thread, and the transforms are shared among torch's number of plain threads:
an OpenMP team would hang after a fork. Plans are cheap, so none is kept.
"""

import math
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mrftorch._runtime.kernels import Array
from mrftorch._runtime.tensors import has_values, is_tracked
from mrftorch._runtime.threads import run_in_chunks
from mrftorch.operators import spreading


def to_points(images: Tensor, points: Tensor) -> Tensor:
    """Σₓ images(x) exp(−2πi k·x), with x = 0 at `n // 2` and no scale.

    Complex `images` are `(sets, batch, *shape)`, and `points` `(sets, samples, ndim)` in cycles per voxel.
    The result is `(sets, batch, samples)`.
    """
    return (_ToPoints.apply if _is_recorded(images, points) else torch.ops.mrftorch.to_points)(images, points)


def to_grid(values: Tensor, points: Tensor, shape: list[int]) -> Tensor:
    """The adjoint of `to_points`."""
    transform = _ToGrid.apply if _is_recorded(values, points) else torch.ops.mrftorch.to_grid
    return transform(values, points, tuple(shape))


def _is_recorded(*tensors: Tensor) -> bool:
    """A bare operator has a backward pass, which suffices for `torch.compile`, but no other derivative."""
    return any(has_values(each) and is_tracked(each) for each in tensors)


def _transform(kind: int, data: Tensor, points: Tensor, shape: tuple[int, ...]) -> Tensor:
    sets, batch = data.shape[:2]
    source, coordinates = data.cpu().numpy(force=True), points.cpu().numpy(force=True)
    result = np.empty((sets, batch, *(shape if kind == 1 else points.shape[1:2])), source.dtype)
    if coordinates.size == 0:
        result[:] = 0
    elif data.dtype == torch.complex64 and spreading.suits(batch, coordinates):
        for job in zip(np.ascontiguousarray(source), np.ascontiguousarray(coordinates), result, strict=True):
            (spreading.spread if kind == 1 else spreading.interpolate)(*job)
    else:
        _by_finufft(kind, source, coordinates, shape, result)
    return torch.from_numpy(result).to(data.device)


def _by_finufft(kind: int, source: Array, points: Array, shape: tuple[int, ...], result: Array) -> None:
    import finufft

    sets, batch = source.shape[:2]
    single = source.dtype == np.complex64
    # A small fine grid pays unless the points far outnumber the voxels, but cannot reach full precision.
    # Left to choose, FINUFFT may take another size for each direction, which are then not exact adjoints.
    upsampling = 1.25 if single and points.shape[1] < 2 * math.prod(shape) else 2.0

    def work(first: int, last: int) -> None:
        # Always in double: in single precision the error grows with the image, and small grids are worse.
        plan = finufft.Plan(kind, shape, eps=1e-5 if single else 1e-11, nthreads=1, upsampfac=upsampling)
        for job in range(first, last):
            group, item = divmod(job, batch)
            if job == first or item == 0:
                plan.setpts(*2 * math.pi * np.ascontiguousarray(points[group].T, np.float64))
            result[group, item] = plan.execute(np.ascontiguousarray(source[group, item], np.complex128))

    run_in_chunks(work, sets * batch, max(1, sets * batch // torch.get_num_threads()))


def _phase_slopes(images: Tensor) -> list[Tensor]:
    """The derivative of −2πi k·x by each component of k, shaped to multiply `images`."""
    sizes, device = images.shape[2:], images.device
    return [
        (-2j * math.pi * (torch.arange(size, dtype=images.real.dtype, device=device) - size // 2)).view(
            size, *[1] * (len(sizes) - 1 - axis)
        )
        for axis, size in enumerate(sizes)
    ]


def _slopes(images: Tensor, points: Tensor) -> Tensor:
    """The derivative of `to_points` by each point's coordinates, along a last axis."""
    return torch.stack([to_points(slope * images, points) for slope in _phase_slopes(images)], -1)


def _pull_on_points(images: Tensor, values: Tensor, points: Tensor) -> Tensor:
    """The gradient of Re⟨values, to_points(images)⟩ by the points."""
    return (values.conj()[..., None] * _slopes(images, points)).real.sum(1).to(points.dtype)


def _keep_inputs(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    data, points, *shape = inputs
    ctx.save_for_backward(data if points.requires_grad else None, points)
    ctx.save_for_forward(data, points)
    ctx.shape = list(shape[0] if shape else data.shape[2:])


class _ToPoints(torch.autograd.Function):
    generate_vmap_rule = True
    setup_context = staticmethod(_keep_inputs)

    @staticmethod
    def forward(images: Tensor, points: Tensor) -> Tensor:
        return torch.ops.mrftorch.to_points(images, points)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor | None]:
        images, points = ctx.saved_tensors
        pull = _pull_on_points(images, gradient, points) if ctx.needs_input_grad[1] else None
        return to_grid(gradient, points, ctx.shape), pull

    @staticmethod
    def jvp(ctx: Any, change: Tensor, move: Tensor) -> Tensor:
        images, points = ctx.saved_tensors
        return to_points(change, points) + (_slopes(images, points) * move[:, None]).sum(-1)


class _ToGrid(torch.autograd.Function):
    generate_vmap_rule = True
    setup_context = staticmethod(_keep_inputs)

    @staticmethod
    def forward(values: Tensor, points: Tensor, shape: tuple[int, ...]) -> Tensor:
        return torch.ops.mrftorch.to_grid(values, points, shape)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor | None, None]:
        values, points = ctx.saved_tensors
        pull = _pull_on_points(gradient, values, points) if ctx.needs_input_grad[1] else None
        return to_points(gradient, points), pull, None

    @staticmethod
    def jvp(ctx: Any, change: Tensor, move: Tensor, _: Any) -> Tensor:
        values, points = ctx.saved_tensors
        images = to_grid(change, points, ctx.shape)
        for slope, along in zip(_phase_slopes(images), move.unbind(-1), strict=True):
            images = images - slope * to_grid(values * along[:, None], points, ctx.shape)
        return images


def _as_more_sets(transform: Any, batch: Any, axes: Any, data: Tensor, points: Tensor, *shape: Any) -> Any:
    """The rule for `torch.vmap`."""
    data, points = (
        (each.expand(batch.batch_size, *each.shape) if axis is None else each.movedim(axis, 0)).flatten(0, 1)
        for each, axis in zip((data, points), axes, strict=False)
    )
    return transform(data, points, *shape).unflatten(0, (batch.batch_size, -1)), 0


def _define(name: str, arguments: str, compute: Any, shape_only: Any, backward: Any) -> None:
    """Not by `custom_op`, whose first call spends over a second on importing the compiler."""
    full_name = f"mrftorch::{name}"
    torch.library.define(full_name, f"({arguments}) -> Tensor")
    torch.library.impl(full_name, "default", compute)
    torch.library.register_fake(full_name, shape_only)
    torch.library.register_autograd(full_name, backward, setup_context=_keep_inputs)
    torch.library.register_vmap(full_name, partial(_as_more_sets, getattr(torch.ops.mrftorch, name)))


_define(
    "to_points",
    "Tensor images, Tensor points",
    lambda images, points: _transform(2, images, points, tuple(images.shape[2:])),
    lambda images, points: images.new_empty(*images.shape[:2], points.shape[1]),
    _ToPoints.backward,
)
_define(
    "to_grid",
    "Tensor values, Tensor points, int[] shape",
    lambda values, points, shape: _transform(1, values, points, tuple(shape)),
    lambda values, points, shape: values.new_empty(*values.shape[:2], *shape),
    _ToGrid.backward,
)
