"""A spiral scan of a brain, with its true coil maps: IPG against BART's subspace reconstruction.

Each has its best of twelve settings on this scan, and the same dictionary and threads. Our time includes
density weights, the Toeplitz kernel and all matching; BART's leaves matching out.
"""

import math
import os
import shutil
import subprocess
import tempfile
import time
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import mrftorch as mrf
from experiments.benchmarks.report import Row, measure, skipped
from experiments.common import NoReferenceData, reference_data
from experiments.spiral_scan import SpiralScan

_CASE = "spiral brain, 128 × 128, 500 frames, 4 coils"
_RANK, _ITERATIONS, _STRENGTHS = 6, (5, 8, 12), (0.4, 0.6, 0.8, 1.0)
_BART_SETTINGS = "-i 200 -u 0.005 -R T:3:64:0.00005"


@torch.no_grad()
def run() -> list[Row]:
    try:
        scan = SpiralScan.load(reference_data())
    except NoReferenceData as error:
        return [Row(_CASE, "all", note=f"skipped: {error}")]
    project = mrf.ConeProjection(scan.dictionary(_RANK))

    def reconstruct(iterations: int, strength: float) -> mrf.Reconstruction:
        solver = mrf.IPG(project, iterations, prior=mrf.JointTotalVariation(strength))
        return solver(scan.kspace, mrf.NUFFT(scan.trajectory, scan.shape, scan.truth["coil_maps"]))

    def note(estimate: mrf.Reconstruction) -> str:
        return "errors: T1 {:.3f}%, T2 {:.3f}%".format(*scan.errors(estimate))

    errors = {setting: scan.errors(reconstruct(*setting)) for setting in product(_ITERATIONS, _STRENGTHS)}
    iterations, strength = min(errors, key=lambda setting: math.prod(errors[setting]))
    ours = measure(partial(reconstruct, iterations, strength))
    rows = [ours.row(_CASE, f"mrftorch, {iterations} iterations, strength {strength}", note(ours.result))]
    if shutil.which("bart") is None:
        return [*rows, skipped(_CASE, "BART pics", "bart")]
    assert project.dictionary.basis is not None
    coefficients, seconds = _bart(scan, project.dictionary.basis)
    return [*rows, Row(_CASE, "BART pics", seconds, note=note(project(coefficients)))]


def _bart(scan: SpiralScan, basis: Tensor) -> tuple[Tensor, float]:
    """Coefficients `(rank, *shape)` and the seconds they took. BART has frames on axis 5 and rank on 6."""
    cycles = torch.nn.functional.pad(scan.trajectory * torch.tensor(scan.shape), (0, 1))
    arrays = {
        "trajectory": cycles.permute(2, 1, 0)[:, :, None, None, None, :],
        "kspace": scan.kspace.permute(2, 1, 0)[None, :, None, :, None, :],
        "maps": scan.truth["coil_maps"].permute(1, 2, 0)[:, :, None, :],
        "basis": basis[None, None, None, None, None],
    }
    command = f"bart pics -e -B basis {_BART_SETTINGS} -t trajectory kspace maps result".split()
    environment = {**os.environ, "OMP_NUM_THREADS": str(torch.get_num_threads())}
    with tempfile.TemporaryDirectory() as folder:
        for name, array in arrays.items():
            Path(folder, f"{name}.hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape))}\n")
            Path(folder, f"{name}.cfl").write_bytes(array.numpy().astype(np.complex64).tobytes(order="F"))
        began = time.perf_counter()
        subprocess.run(command, cwd=folder, env=environment, check=True, stdout=subprocess.DEVNULL)
        seconds = time.perf_counter() - began
        result = np.fromfile(Path(folder, "result.cfl"), np.complex64).reshape(*scan.shape, -1, order="F")
    return torch.tensor(result).movedim(-1, 0).contiguous(), seconds
