"""Optimise the flip angles of a FISP train by gradient descent on the Cramér–Rao bound.

Run as `python -m experiments.schedule_design`. The timing stays as it is. The result is written as a CSV file
for `mrftorch sequence=fisp sequence.schedule=FILE`, read back, and checked by Monte Carlo.
"""

import argparse
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import trange

import mrftorch as mrf
from mrftorch._runtime.atomic import atomic_path
from mrftorch.io import read_schedule
from mrftorch.phantoms.tissues import GREY_MATTER, SEGMENTS, TISSUES, WHITE_MATTER
from mrftorch.physics.trains import fisp_schedule

TARGETS = {SEGMENTS[label]: TISSUES[label][:2] for label in (GREY_MATTER, WHITE_MATTER)}
NOISE = 0.01
_DIFFERENCE = 1e-4
_LEARNING_RATE = math.radians(10)


class Limits(NamedTuple):
    """On the flip angle, and on its change from one frame to the next, in radians."""

    lowest: float
    highest: float
    change: float


def bounds(schedule: mrf.Schedule) -> Tensor:
    """The least relative standard deviations of T1 and T2, (targets, 2), at unit density and `NOISE`.

    The Jacobian comes from central differences, so its gradient takes one backward pass.
    """
    times = torch.tensor(list(TARGETS.values()), dtype=torch.float64)
    stencil = torch.tensor([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]], dtype=torch.float64)
    t1, t2 = (times[:, None] * torch.exp(_DIFFERENCE * stencil)).unbind(-1)
    signals = mrf.FISP(schedule)(t1=t1, t2=t2).real
    # The signals are real, so the unknown phase of the density costs nothing; its size is the last row.
    jacobian = torch.cat([(signals[:, 1:3] - signals[:, 3:]) / (2 * _DIFFERENCE), signals[:, :1]], dim=1)
    return NOISE * torch.linalg.inv(jacobian @ jacobian.mT).diagonal(dim1=1, dim2=2)[:, :2].sqrt()


def within(flip: Tensor, limits: Limits) -> Tensor:
    """A nearby train that obeys `limits`; `flip` itself if it does.

    It is the mean of the highest such train below the clipped flips and the lowest above them.
    """
    flip = flip.clamp(limits.lowest, limits.highest)
    frame = torch.arange(len(flip), dtype=flip.dtype)
    reach = limits.change * (frame[:, None] - frame).abs()
    return ((flip + reach).amin(dim=1) + (flip - reach).amax(dim=1)) / 2


def optimise(
    with_flips: Callable[[Tensor], mrf.Schedule], start: Tensor, limits: Limits, steps: int
) -> Tensor:
    """The flips that projected Adam finds for the mean variance, each as a share of that of `start`."""
    baseline = bounds(with_flips(start))
    flip = within(start, limits).requires_grad_()
    optimiser = torch.optim.Adam([flip], lr=_LEARNING_RATE)
    cooling = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    best, least = flip.detach().clone(), math.inf
    for _ in (bar := trange(steps, desc="design", disable=None)):
        loss = (bounds(with_flips(flip)) / baseline).square().mean().sqrt()
        if loss.item() < least:
            best, least = flip.detach().clone(), loss.item()
        bar.set_postfix(bound=f"{least:.3f}")
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        cooling.step()
        with torch.no_grad():
            flip.copy_(within(flip, limits))
    return best


def monte_carlo(schedule: mrf.Schedule, trials: int) -> Tensor:
    """Relative RMS errors of T1 and T2, (targets, 2), after matching and refining noisy signals."""
    model = mrf.FISP(schedule)
    grid = mrf.parameter_grid(t1=torch.logspace(-1, 0.7, 60), t2=torch.logspace(-2, 0, 60))
    dictionary = mrf.Dictionary.simulate(model, tolerance=1e-4, t1=grid["t1"], t2=grid["t2"])
    t1, t2 = torch.tensor(list(TARGETS.values())).T[..., None]
    noise = torch.randn(schedule.frames, len(TARGETS), trials, 2, generator=torch.Generator().manual_seed(0))
    series = model(t1=t1, t2=t2).movedim(-1, 0) + NOISE * torch.view_as_complex(noise)
    maps = mrf.GaussNewton(dictionary)(mrf.match(series, dictionary, frame_axis=0)).maps
    return torch.stack([maps["t1"] / t1 - 1, maps["t2"] / t2 - 1], dim=1).square().mean(dim=-1).sqrt()


def write(path: Path, schedule: mrf.Schedule) -> None:
    columns = torch.stack([schedule.flip.rad2deg(), 1000 * schedule.tr, 1000 * schedule.te], dim=1)
    with atomic_path(path) as temporary:
        np.savetxt(temporary, columns.numpy(), "%.8g", ",", header="flip_deg,tr_ms,te_ms", comments="")


def report(before: mrf.Schedule, after: mrf.Schedule, trials: int) -> str:
    """A Markdown table of the bounds and the Monte Carlo errors; "both" is the root sum of squares."""
    pairs = [(bounds(before), bounds(after)), (monte_carlo(before, trials), monte_carlo(after, trials))]
    lines = [
        "| | bound, before | after | lower by | Monte Carlo, before | after | lower by |",
        "|---|" + "--:|" * 6,
    ]
    for row, tissue in enumerate(TARGETS):
        for name, columns in {"T1": [0], "T2": [1], "both": [0, 1]}.items():
            figures = [(old[row, columns].norm(), new[row, columns].norm()) for old, new in pairs]
            cells = " | ".join(f"{old:.2%} | {new:.2%} | {1 - new / old:.1%}" for old, new in figures)
            lines.append(f"| {tissue}, {name} | {cells} |")
    return "\n".join(lines)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument("--schedule", help="table to start from, in place of the built-in FISP train")
    parser.add_argument("--flip-deg", help="file or column of the flip angles to start from")
    parser.add_argument("--tr-ms", help="number, file or column of the repetition times")
    parser.add_argument("--te-ms", help="number, file or column of the echo times")
    parser.add_argument("--frames", type=int, help="use only this many frames")
    parser.add_argument(
        "--inversion-ms", type=float, default=20, help="from the inversion to the first pulse"
    )
    parser.add_argument("--lowest-deg", type=float, default=0, help="least flip angle")
    parser.add_argument("--highest-deg", type=float, default=70, help="greatest flip angle")
    parser.add_argument("--change-deg", type=float, default=2, help="greatest change between frames")
    parser.add_argument("--steps", type=int, default=150, help="steps of gradient descent")
    parser.add_argument("--trials", type=int, default=5000, help="noisy signals for each tissue")
    parser.add_argument("--output", type=Path, default=Path("outputs/schedule.csv"), help="file to write")
    options = parser.parse_args(arguments)
    limits = Limits(*map(math.radians, (options.lowest_deg, options.highest_deg, options.change_deg)))
    if not (0 <= limits.lowest < limits.highest <= math.pi and 0 < limits.change < math.inf):
        parser.error("give 0 ≤ --lowest-deg < --highest-deg ≤ 180, and a positive --change-deg")
    if min(options.steps, options.trials) < 1:
        parser.error("--steps and --trials must be at least 1")
    try:
        _design(options, limits)
    except mrf.InputError as error:
        parser.exit(1, f"{error}\n")


def _design(options: argparse.Namespace, limits: Limits) -> None:
    sources = {name: getattr(options, name) for name in ("schedule", "flip_deg", "tr_ms", "te_ms")}
    given = read_schedule(**sources, frames=options.frames) if any(sources.values()) else {}
    if "rf_phase" in given and given["rf_phase"].diff().any():
        raise mrf.InputError(
            "The schedule's RF phase varies, but the design is for a constant one. Leave it out."
        )
    default = fisp_schedule(max(map(len, given.values()), default=options.frames or 500))
    if default.frames < 10:
        raise mrf.InputError(f"The train has {default.frames} frames; give at least 10.")
    start, tr, te = (given.get(name, getattr(default, name)) for name in ("flip", "tr", "te"))

    def with_flips(flip: Tensor) -> mrf.Schedule:
        return mrf.Schedule(flip, tr=tr, te=te, inversion_time=options.inversion_ms / 1000)

    write(options.output, with_flips(optimise(with_flips, start, limits, options.steps)))
    print(report(with_flips(start), with_flips(read_schedule(options.output)["flip"]), options.trials))
    settings = f"sequence.schedule={options.output} sequence.inversion_ms={options.inversion_ms:g}"
    print(f"\nmrftorch sequence=fisp {settings}")


if __name__ == "__main__":
    main()
