"""Time and peak memory of 3-D scans, from k-space to maps. Each is simulated in its own fresh process."""

import time
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

import mrftorch as mrf
from experiments.benchmarks.released import CURRENT, VERSIONS, run_function
from experiments.benchmarks.report import Row
from experiments.common import RAW_DATA_DEFAULTS, relative_errors, tissue_grid
from mrftorch import phantoms
from mrftorch.operators.coils import estimate_maps
from mrftorch.operators.trajectories import radial, spiral
from mrftorch.physics.trains import fisp_schedule

_FRAMES, _ITERATIONS, _SNR_DB = 500, 10, 30
_Shape = tuple[int, int, int]
_TRAJECTORIES: dict[str, Callable[[_Shape], torch.Tensor]] = {
    "stack of spirals": partial(spiral, frames=_FRAMES, ratio=32),
    "3-D radial": partial(radial, frames=_FRAMES, ratio=400),
    "interleaved stack": lambda shape: _interleaved_stack(shape, arms=48, skip=5),
}


def run() -> list[Row]:
    return [_row(version, "stack of spirals", (128, 128, 64), 4) for version in VERSIONS]


def run_radial() -> list[Row]:
    """No axis of this trajectory is Cartesian."""
    return [_row(version, "3-D radial", (48, 48, 48), 4) for version in VERSIONS]


def run_whole_brain() -> list[Row]:
    """Voxels of 1 mm. It needs 16 GB."""
    return [_row(CURRENT, "interleaved stack", (220, 220, 220), 8)]


def _row(version: str, sampling: str, shape: _Shape, coils: int) -> Row:
    run_function(version, partial(_reconstruct, "stack of spirals", (48, 48, 2), 2))  # to compile the kernels
    process = run_function(version, partial(_reconstruct, sampling, shape, coils))
    seconds, note = process.result
    case = f"{sampling}, {' × '.join(map(str, shape))}, {_FRAMES} frames, {coils} coils"
    return Row(case, version, seconds, process.megabytes, f"{note}; whole process {process.seconds:.0f} s")


@torch.no_grad()
def _reconstruct(sampling: str, shape: _Shape, coils: int) -> tuple[float, str]:
    model, phantom = mrf.FISP(fisp_schedule(_FRAMES)), phantoms.brain(shape)
    dictionary = mrf.Dictionary.simulate(model, rank=RAW_DATA_DEFAULTS["rank"], **tissue_grid())
    assert dictionary.basis is not None
    solver = mrf.IPG(mrf.ConeProjection(dictionary, RAW_DATA_DEFAULTS["epsilon"]), _ITERATIONS)
    operator = mrf.NUFFT(_TRAJECTORIES[sampling](shape).float(), shape)
    kspace = phantoms.simulate_scan(
        phantom, model, operator.with_coil_maps(phantoms.coil_maps(shape, coils)), snr_db=_SNR_DB
    )

    began, busy = time.perf_counter(), time.process_time()
    maps = estimate_maps(kspace, operator.in_subspace(dictionary.basis))
    calibration = time.perf_counter() - began
    estimate = solver(kspace, operator.with_coil_maps(maps))
    seconds, busy = time.perf_counter() - began, time.process_time() - busy

    t1, t2 = relative_errors(estimate.maps, phantom.maps, phantom.mask)
    return seconds, (
        f"coil maps {calibration:.1f} s; {busy:.0f} processor seconds; {estimate.iterations} iterations; "
        f"errors: T1 {t1:.2f}%, T2 {t2:.2f}%"
    )


def _interleaved_stack(shape: _Shape, arms: int, skip: int) -> Tensor:
    """Each frame measures one arm in every `skip`th partition, one further on than the frame before."""
    arm, depth = spiral(shape[:2], _FRAMES, arms).float(), shape[2]
    partitions = torch.arange(_FRAMES)[:, None] % skip + torch.arange(0, depth, skip)
    heights = (partitions - depth // 2) / depth
    parts = torch.broadcast_tensors(*arm[:, None].unbind(-1), heights[..., None])
    return torch.stack(parts, -1).flatten(1, 2)
