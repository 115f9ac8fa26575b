"""FISP dictionary simulation against blochsim, on the same train, atoms, states and threads."""

import math
from functools import partial

import torch
from torch import Tensor

from experiments.benchmarks.report import Row, is_installed, measure, skipped
from mrftorch import FISP, Schedule, parameter_grid
from mrftorch.physics.trains import fisp_schedule

_TR, _INVERSION_TIME = 0.012, 0.02
_CHECKED_ATOMS = slice(None, None, 37)


def run(atoms: int = 22_500, frames: int = 500) -> list[Row]:
    """Single precision. Each note gives the largest error against a double-precision run with all states."""
    side = math.isqrt(atoms)
    grid = parameter_grid(
        t1=torch.logspace(-1, math.log10(5), side), t2=torch.logspace(-2, math.log10(2), side)
    )
    # blochsim reads the signal straight after the pulse.
    schedule = Schedule(fisp_schedule(frames).flip, tr=_TR, te=0, inversion_time=_INVERSION_TIME)
    exact = FISP(schedule, states=frames)(
        **{name: value[_CHECKED_ATOMS].double() for name, value in grid.items()}
    )

    rows = []
    # Half as many states as frames leave nothing out.
    for states in (16, 64, (frames + 1) // 2):
        case = f"FISP, {side**2:,} atoms of {frames} frames, {states} states"
        methods = {"mrftorch": partial(FISP(schedule, states=states), **grid)}
        if is_installed("blochsim"):
            methods["blochsim"] = _blochsim(schedule, states, grid)
        if 2 * states >= frames:
            methods["mrftorch, states from the default tolerance"] = partial(FISP(schedule), **grid)
        for method, simulate in methods.items():
            simulate()
            timed = measure(simulate)
            error = (timed.result[_CHECKED_ATOMS] - exact).abs().max()
            rows.append(timed.row(case, method, f"error {error:.1e}"))
        if "blochsim" not in methods:
            rows.append(skipped(case, "blochsim", "blochsim"))
    return rows


def _blochsim(schedule: Schedule, states: int, grid: dict[str, Tensor]) -> "partial[Tensor]":
    from blochsim.simulators import MRFSimulator

    simulator = MRFSimulator(
        flip=schedule.flip.rad2deg().float(), TR=1000 * _TR, TI=1000 * _INVERSION_TIME, states=states
    )
    return partial(simulator.simulate, T1=1000 * grid["t1"], T2=1000 * grid["t2"])
