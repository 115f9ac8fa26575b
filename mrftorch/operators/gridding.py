"""Gridding as a pair of torch operations, each the other's gradient.

Every FINUFFT plan runs on one thread, and the transforms are shared among torch's number of plain threads:
an OpenMP team would hang after a fork. Plans are cheap, so none is kept.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mrftorch._runtime.kernels import Array
from mrftorch._runtime.threads import run_in_chunks
from mrftorch.operators import spreading


def to_points(images: Tensor, points: Tensor) -> Tensor:
    """Σₓ images(x) exp(−2πi k·x), with x = 0 at `n // 2` and no scale.

    Complex `images` are `(sets, batch, *shape)`, and `points` `(sets, samples, ndim)` in cycles per voxel.
    The result is `(sets, batch, samples)`.
    """
    return torch.ops.mrftorch.to_points(images, points)


def to_grid(values: Tensor, points: Tensor, shape: list[int]) -> Tensor:
    """The adjoint of `to_points`."""
    return torch.ops.mrftorch.to_grid(values, points, shape)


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


def _keep_geometry(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(inputs[1])
    ctx.shape = list(inputs[0].shape[2:])


def _define(name: str, arguments: str, compute: Any, shape_only: Any, backward: Any) -> None:
    """Not by `custom_op`, whose first call spends over a second on importing the compiler."""
    torch.library.define(name, f"({arguments}) -> Tensor")
    torch.library.impl(name, "default", compute)
    torch.library.register_fake(name, shape_only)
    torch.library.register_autograd(name, backward, setup_context=_keep_geometry)


_define(
    "mrftorch::to_points",
    "Tensor images, Tensor points",
    lambda images, points: _transform(2, images, points, tuple(images.shape[2:])),
    lambda images, points: images.new_empty(*images.shape[:2], points.shape[1]),
    lambda ctx, gradient: (to_grid(gradient, ctx.saved_tensors[0], ctx.shape), None),
)
_define(
    "mrftorch::to_grid",
    "Tensor values, Tensor points, int[] shape",
    lambda values, points, shape: _transform(1, values, points, tuple(shape)),
    lambda values, points, shape: values.new_empty(*values.shape[:2], *shape),
    lambda ctx, gradient: (to_points(gradient, *ctx.saved_tensors), None, None),
)
