"""A scan of clinical size, simulated from the reference data's in vivo maps, and kept as a user's files."""

from pathlib import Path

import numpy as np
import torch
from torch.nn.functional import interpolate, pad

import mrftorch as mrf
from experiments.common import reference_data
from mrftorch import phantoms
from mrftorch._runtime.atomic import atomic_path
from mrftorch.operators.trajectories import spiral
from mrftorch.physics.trains import fisp_schedule

CASE = "240 × 240, 32 coils, 1,000 frames"
MODEL = mrf.FISP(fisp_schedule(1000))
# Settings are tuned on the other volumes.
_VOLUME, _SLICE = 0, 5
_SHAPE, _COILS, _ARMS, _SNR_DB = (240, 240), 32, 48, 30


def head(volume: int, size: int) -> phantoms.Phantom:
    """The middle slice of a volume. It gets a margin, and is then resampled without mixing tissues."""
    with np.load(reference_data() / "in-vivo-maps" / f"volume_{volume:02}.npz") as file:
        maps = {
            name: torch.tensor(file[name][_SLICE]).float() for name in ("t1", "t2", "pd", "phase", "mask")
        }
    maps = {name: interpolate(pad(image, [5] * 4)[None, None], size)[0, 0] for name, image in maps.items()}
    mask, density = maps.pop("mask") > 0, torch.polar(maps.pop("pd"), maps.pop("phase"))
    return phantoms.from_maps({**maps, "pd": density}, mask=mask)


def stored() -> Path:
    """The folder with `scan.npz` and `truth.npz`, which the first call simulates."""
    folder = Path("outputs", "head-scan")
    if not (folder / "scan.npz").exists():
        phantom, trajectory = head(_VOLUME, _SHAPE[0]), spiral(_SHAPE, MODEL.schedule.frames, _ARMS).float()
        scanner = mrf.NUFFT(trajectory, _SHAPE, phantoms.coil_maps(_SHAPE, _COILS))
        kspace = phantoms.simulate_scan(phantom, MODEL, scanner, snr_db=_SNR_DB)
        with atomic_path(folder / "truth.npz") as temporary:
            np.savez(temporary, t1=phantom.maps["t1"], t2=phantom.maps["t2"], mask=phantom.mask)
        with atomic_path(folder / "scan.npz") as temporary:
            np.savez(temporary, kspace=kspace, trajectory=trajectory, shape=_SHAPE)
    return folder
