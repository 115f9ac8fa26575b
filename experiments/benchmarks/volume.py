"""Time and peak memory of a 3-D scan with four coils, from k-space to maps in ten iterations."""

import time
from functools import partial

import torch

import mrftorch as mrf
from experiments.benchmarks.report import Row, in_new_process, peak_megabytes
from experiments.common import RAW_DATA_DEFAULTS, relative_errors, tissue_grid
from mrftorch import phantoms
from mrftorch.operators.coils import estimate_maps
from mrftorch.operators.trajectories import spiral
from mrftorch.physics.trains import fisp_schedule

_COILS, _RATIO, _SNR_DB = 4, 32, 30


def run(shape: tuple[int, int, int] = (128, 128, 64), frames: int = 500, iterations: int = 10) -> list[Row]:
    """The memory is the peak resident size of a fresh process, which simulates the scan too."""
    return [in_new_process(partial(_reconstruct, shape, frames, iterations))]


@torch.no_grad()
def _reconstruct(shape: tuple[int, int, int], frames: int, iterations: int) -> Row:
    model, phantom = mrf.FISP(fisp_schedule(frames)), phantoms.brain(shape)
    dictionary = mrf.Dictionary.simulate(model, rank=RAW_DATA_DEFAULTS["rank"], **tissue_grid())
    assert dictionary.basis is not None
    solver = mrf.IPG(mrf.ConeProjection(dictionary, RAW_DATA_DEFAULTS["epsilon"]), iterations)
    sampling = mrf.NUFFT(spiral(shape, frames, _RATIO).float(), shape)
    scanner = sampling.with_coil_maps(phantoms.coil_maps(shape, _COILS))
    kspace = phantoms.simulate_scan(phantom, model, scanner, snr_db=_SNR_DB)

    began = time.perf_counter()
    maps = estimate_maps(kspace, sampling.in_subspace(dictionary.basis))
    estimate = solver(kspace, sampling.with_coil_maps(maps))
    seconds = time.perf_counter() - began

    case = f"stack of spirals, {' × '.join(map(str, shape))}, {frames} frames, {_COILS} coils"
    t1, t2 = relative_errors(estimate.maps, phantom.maps, phantom.mask)
    note = f"{estimate.iterations} iterations; errors: T1 {t1:.1f}%, T2 {t2:.1f}%"
    return Row(case, "mrftorch", seconds, peak_megabytes(), note)
