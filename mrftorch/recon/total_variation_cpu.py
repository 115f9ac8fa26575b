"""The two passes of total-variation denoising that touch every plane, compiled.

Planes are flat here, so a neighbour is a fixed distance on. A face that would wrap around an edge has a
factor of 0, and so carries no flow.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from torch import Tensor

from mrftorch._runtime.kernels import Array, lean_kernel
from mrftorch._runtime.large import new_empty
from mrftorch._runtime.threads import run_in_chunks

_TILE = 2048


def denoise(
    planes: Tensor,
    axes: list[int],
    step: float,
    iterations: int,
    factors_of: Callable[[list[Tensor]], list[Tensor]],
) -> Tensor:
    """`planes`, `(batch, planes, *spatial)`, plus the divergence of flows along `axes`.

    An iteration moves the flows by `step` × the differences, and scales them by `factors_of` their energy.
    """
    planes = planes.contiguous()
    distances = np.array([math.prod(planes.shape[axis + 1 :]) for axis in axes])
    flows, result = new_empty(planes, (len(axes), *planes.shape)).zero_(), new_empty(planes, planes.shape)
    energies, factors = planes.new_zeros(2, len(axes), len(planes), 1, *planes.shape[2:])

    def on_faces(values: Tensor) -> list[Tensor]:
        return [each.narrow(axis, 0, each.shape[axis] - 1) for axis, each in zip(axes, values, strict=True)]

    given, found = planes.flatten(2).numpy(), result.flatten(2).numpy()
    state, voxels = (distances, flows.flatten(3).numpy(), factors.flatten(2).numpy()), given.shape[2]
    for iteration in range(iterations):
        moving = partial(_move, *state, found if iteration else given, given.dtype.type(step))
        run_in_chunks(partial(moving, energies.flatten(2).numpy()), voxels, _TILE)
        for target, factor in zip(on_faces(factors), factors_of(on_faces(energies)), strict=True):
            target.copy_(factor)
        run_in_chunks(partial(_diverge, *state, given, found), voxels, _TILE)
    return result


@lean_kernel
def _move(
    distances: Array,
    flows: Array,
    factors: Array,
    planes: Array,
    step: float,
    energies: Array,
    first: int,
    last: int,
) -> None:
    """The flows get their last factors only now, which saves a pass."""
    for item in range(len(planes)):
        for begin in range(first, last, _TILE):
            for axis, distance in enumerate(distances):
                end = min(begin + _TILE, last, planes.shape[2] - distance)
                factor, energy = factors[axis, item, begin:end], energies[axis, item, begin:end]
                energy[:] = 0
                for plane in range(planes.shape[1]):
                    flow = flows[axis, item, plane, begin:]
                    here, there = planes[item, plane, begin:], planes[item, plane, begin + distance :]
                    for i in range(end - begin):
                        moved = flow[i] * factor[i] + step * (there[i] - here[i])
                        flow[i] = moved
                        energy[i] += moved * moved


@lean_kernel
def _diverge(
    distances: Array, flows: Array, factors: Array, planes: Array, result: Array, first: int, last: int
) -> None:
    for item in range(len(planes)):
        for begin in range(first, last, _TILE):
            end = min(begin + _TILE, last)
            for plane in range(planes.shape[1]):
                given, total = planes[item, plane, begin:], result[item, plane, begin:]
                for i in range(end - begin):
                    total[i] = given[i]
                for axis, distance in enumerate(distances):
                    flow, factor = flows[axis, item, plane, begin:], factors[axis, item, begin:]
                    for i in range(end - begin):
                        total[i] += flow[i] * factor[i]
                    start = max(begin, distance)
                    flow, factor = (
                        flows[axis, item, plane, start - distance :],
                        factors[axis, item, start - distance :],
                    )
                    inside = result[item, plane, start:]
                    for i in range(end - start):
                        inside[i] -= flow[i] * factor[i]
