"""The reference spiral scan of a brain."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import mrftorch as mrf
from experiments.common import relative_errors, tissue_grid
from mrftorch.io import read_schedule


class SpiralScan(NamedTuple):
    kspace: Tensor
    trajectory: Tensor
    shape: list[int]
    truth: dict[str, Tensor]
    model: mrf.FISP

    @classmethod
    def load(cls, reference_data: Path) -> "SpiralScan":
        folder = reference_data / "spiral-brain"
        train: dict[str, Any] = read_schedule(folder / "schedule.csv")
        return cls.read(folder, mrf.FISP(mrf.Schedule(**train, inversion_time=0.02)))

    @classmethod
    def read(cls, folder: Path, model: mrf.FISP) -> "SpiralScan":
        """Any scan that is laid out like the reference one."""
        with np.load(folder / "scan.npz") as scan, np.load(folder / "truth.npz") as truth:
            kspace, trajectory, shape = (torch.tensor(scan[key]) for key in ("kspace", "trajectory", "shape"))
            maps = {name: torch.tensor(truth[name]) for name in truth}
        return cls(kspace, trajectory, shape.tolist(), maps, model)

    def dictionary(self, rank: int) -> mrf.Dictionary:
        return mrf.Dictionary.simulate(self.model, rank=rank, **tissue_grid())

    def errors(self, estimate: mrf.Reconstruction) -> tuple[float, float]:
        return relative_errors(estimate.maps, self.truth, self.truth["mask"])
