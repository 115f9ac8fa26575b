"""BART's way from k-space to subspace coefficients: coil compression, ESPIRiT and `pics`.

BART gets three things for nothing: its files, our density weights, and a shorter scan. It grids every frame,
so the frames that share an arm are merged into `rank` of them, which leaves the least-squares problem as it
is.
"""

import os
import subprocess
import time
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import mrftorch as mrf

_VIRTUAL_COILS = 8


class Bart:
    """One 2-D scan, calibrated in `folder`. BART has frames on axis 5 and the rank on axis 6."""

    def __init__(self, kspace: Tensor, operator: mrf.NUFFT, basis: Tensor, folder: Path) -> None:
        self.folder, self.shape = folder, operator.shape
        self._psf_seconds: float | None = None
        frames, kspace, basis = _merged(kspace, operator.trajectory, basis)
        cycles = torch.nn.functional.pad(operator.trajectory[frames] * torch.tensor(self.shape), (0, 1))
        weights = operator.density_weights()[frames]
        roots = (weights / weights.mean()).sqrt()
        self._write("trajectory", cycles.permute(2, 1, 0)[:, :, None, None, None, :])
        self._write("basis", basis[None, None, None, None, None])
        for name, values in {"kspace": kspace, "roots": roots, "first": weights * basis[:, :1, None]}.items():
            self._write(name, values.permute(2, 1, 0)[None, :, None, :, None, :])
        count = min(_VIRTUAL_COILS, kspace.shape[1])
        self._calibration = self._run(
            f"cc -A -p {count} kspace compressed" if count < kspace.shape[1] else "copy kspace compressed",
            # The maps come from the back-projection of the first coefficient.
            "fmac compressed first signal",
            "transpose 2 5 signal readouts",
            "transpose 2 5 trajectory points",
            "nufft -a -d {}:{}:1 points readouts images".format(*self.shape),
            "fft -u 3 images centre",
            "ecalib -m 1 -c 0 centre maps",
        )

    def solve(self, options: str) -> tuple[Tensor, float]:
        """Coefficients `(rank, *shape)`, and the seconds of calibration and `pics` together.

        The point-spread function is computed once, and its time is counted in every call.
        """
        command = f"pics -B basis -t trajectory -p roots --psf_{{}} psf {options} compressed maps result"
        whole = self._run(command.format("export")) if self._psf_seconds is None else 0
        seconds = self._run(command.format("import"))
        self._psf_seconds = whole - seconds if self._psf_seconds is None else self._psf_seconds
        result = np.fromfile(self.folder / "result.cfl", np.complex64).reshape(*self.shape, -1, order="F")
        return torch.tensor(result).movedim(
            -1, 0
        ).contiguous(), self._calibration + self._psf_seconds + seconds

    def _run(self, *commands: str) -> float:
        variables, began = (
            {**os.environ, "OMP_NUM_THREADS": str(torch.get_num_threads())},
            time.perf_counter(),
        )
        for command in commands:
            subprocess.run(
                ["bart", *command.split()], cwd=self.folder, env=variables, check=True, capture_output=True
            )
        return time.perf_counter() - began

    def _write(self, name: str, array: Tensor) -> None:
        (self.folder / f"{name}.hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape))}\n")
        (self.folder / f"{name}.cfl").write_bytes(array.numpy().astype(np.complex64).tobytes(order="F"))


def _merged(kspace: Tensor, trajectory: Tensor, basis: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For each new frame, an old one with its arm; its k-space; and its row of the real `basis`."""
    arms = trajectory.flatten(1).unique(dim=0, return_inverse=True)[1]
    frames, data, rows = [], [], []
    for arm in arms.unique():
        visits = (arms == arm).nonzero()[:, 0]
        rotation, triangle = torch.linalg.qr(basis[visits])
        frames.append(visits[: len(triangle)])
        data.append(torch.tensordot(rotation.T.to(kspace), kspace[visits], 1))
        rows.append(triangle)
    return torch.cat(frames), torch.cat(data), torch.cat(rows)
