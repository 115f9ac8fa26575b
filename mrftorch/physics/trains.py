"""The default schedules."""

import math

import torch
from torch import Tensor

from mrftorch.errors import InputError
from mrftorch.physics.schedule import Schedule


def paper_schedule(frames: int = 1024) -> Schedule:
    """Inversion-recovery bSSFP with the paper's settings: flips of 0–60°, TR 37 ms, alternating RF phase.

    The flips are arches of 256 frames and unequal heights. Fewer frames give the start of the same train.
    """
    frame = _frame_numbers(frames)
    flip = _arches(frame, length=256, peaks=(60, 30, 50, 20), floor=0)
    return Schedule(flip, tr=0.037, rf_phase=math.pi * (frame % 2), inversion_time=0.0)


def fisp_schedule(frames: int = 500) -> Schedule:
    """Inversion-recovery FISP: flips of 5–70° in arches of 125 frames, TR 12 ms, TE 2 ms, inversion 20 ms."""
    flip = _arches(_frame_numbers(frames), length=125, peaks=(35, 70, 20, 55), floor=5)
    return Schedule(flip, tr=0.012, te=0.002, inversion_time=0.02)


def _frame_numbers(frames: int) -> Tensor:
    if frames < 1:
        raise InputError(f"frames is {frames}; give at least 1.")
    return torch.arange(frames, dtype=torch.float64)


def _arches(frame: Tensor, length: int, peaks: tuple[float, ...], floor: float) -> Tensor:
    """Half sine waves, in radians, that rise from `floor` to each of `peaks` degrees in turn."""
    peak = frame.new_tensor(peaks)[(frame // length).long() % len(peaks)]
    return torch.deg2rad(floor + (peak - floor) * torch.sin(math.pi * (frame % length + 0.5) / length))
