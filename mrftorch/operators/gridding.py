"""FINUFFT as a pair of torch operations, each the other's gradient.

Every FINUFFT plan runs on one thread, and the transforms are shared among torch's number of plain threads:
an OpenMP team would hang after a fork. Plans are cheap, so none is kept.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mrftorch._threads import run_in_chunks


@torch.library.custom_op("mrftorch::to_points", mutates_args=())
def to_points(images: Tensor, points: Tensor) -> Tensor:
    """Σₓ images(x) exp(−2πi k·x), with x = 0 at `n // 2` and no scale.

    Complex `images` are `(sets, batch, *shape)`, and `points` `(sets, samples, ndim)` in cycles per voxel.
    The result is `(sets, batch, samples)`.
    """
    return _transform(2, images, points, tuple(images.shape[2:]))


@torch.library.custom_op("mrftorch::to_grid", mutates_args=())
def to_grid(values: Tensor, points: Tensor, shape: list[int]) -> Tensor:
    """The adjoint of `to_points`."""
    return _transform(1, values, points, tuple(shape))


def _transform(kind: int, data: Tensor, points: Tensor, shape: tuple[int, ...]) -> Tensor:
    import finufft

    sets, batch = data.shape[:2]
    source = np.ascontiguousarray(data.numpy(force=True))
    result = np.empty((sets, batch, *(shape if kind == 1 else points.shape[1:2])), source.dtype)
    coordinates = points.numpy(force=True)

    def work(first: int, last: int) -> None:
        plan = finufft.Plan(
            kind,
            shape,
            eps=_tolerance(data.dtype, shape),
            dtype=source.dtype.name,
            nthreads=1,
            # Left to choose, the two directions may differ, and are then not exact adjoints.
            upsampfac=2.0,
        )
        for job in range(first, last):
            group, item = divmod(job, batch)
            if job == first or item == 0:
                axes = np.array(coordinates[group].T, source.real.dtype, order="C")
                axes *= 2 * math.pi
                plan.setpts(*axes)
            plan.execute(source[group, item], out=result[group, item])

    run_in_chunks(work, sets * batch, max(1, sets * batch // torch.get_num_threads()))
    return torch.from_numpy(result).to(data.device)


def _tolerance(dtype: torch.dtype, shape: tuple[int, ...]) -> float:
    """Rounding of the phases grows with the size, and FINUFFT refuses to aim below it."""
    floor = 1e-5 if dtype == torch.complex64 else 1e-12
    return max(floor, 2 * torch.finfo(dtype).eps * max(shape))


@to_points.register_fake
def _(images: Tensor, points: Tensor) -> Tensor:
    return images.new_empty(*images.shape[:2], points.shape[1])


@to_grid.register_fake
def _(values: Tensor, points: Tensor, shape: list[int]) -> Tensor:
    return values.new_empty(*values.shape[:2], *shape)


def _keep_geometry(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(inputs[1])
    ctx.shape = list(inputs[0].shape[2:])


to_points.register_autograd(
    lambda ctx, gradient: (to_grid(gradient, ctx.saved_tensors[0], ctx.shape), None),
    setup_context=_keep_geometry,
)
to_grid.register_autograd(
    lambda ctx, gradient: (to_points(gradient, *ctx.saved_tensors), None, None),
    setup_context=_keep_geometry,
)
