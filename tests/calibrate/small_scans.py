"""Small scans whose faults come from a direct Fourier sum."""

from functools import cache

import torch

import mrftorch as mrf
from experiments.faulty_scans import Faults, measure
from mrftorch import phantoms
from mrftorch.operators import trajectories

SHAPE, FRAMES = (32, 32), 160
HEAD = phantoms.brain(SHAPE, phase=1.0)
MODEL = mrf.FISP(
    mrf.Schedule(0.15 + torch.sin(torch.arange(FRAMES) / 17).abs(), tr=0.012, inversion_time=0.02)
)


@cache
def atoms():
    grid = mrf.parameter_grid(t1=torch.logspace(-1, 0.8, 60), t2=torch.logspace(-2, 0.3, 50))
    return mrf.Dictionary.simulate(MODEL, rank=6, **grid)


def scanned(kind="spiral", head=HEAD, coils=3, snr_db=35, **faults):
    shape = tuple(head.mask.shape)
    if kind == "spiral":
        readouts = trajectories.spiral(shape, FRAMES, 8).unflatten(1, ([*shape, 1][2], -1))
    else:
        readouts = trajectories.radial(shape, FRAMES, 16).unflatten(1, (-1, 2 * shape[0]))
    times = 6e-3 * (torch.arange(readouts.shape[2]) / readouts.shape[2] - 0.5 * (kind == "radial"))
    return measure(head, MODEL, readouts, times, Faults(**faults), coils=coils, snr_db=snr_db)


def solved(scan, **settings):
    return mrf.reconstruct(scan, atoms(), **{"iterations": 15, "cache": None} | settings)


def error(result):
    """The mean of the relative errors in T1 and T2."""
    return (
        sum(float((result.maps[name] / HEAD.maps[name] - 1)[HEAD.mask].abs().mean()) for name in ("t1", "t2"))
        / 2
    )


@cache
def ideal(kind="spiral"):
    return error(solved(scanned(kind)))
