"""Errors and times with each fault of a real scan, left alone and corrected.

    python -m experiments.faults [ANATOMY ...]

The corrections were tuned on anatomy 1. The table and a picture go to outputs/benchmarks.
"""

import logging
import sys
import time
from collections import defaultdict
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import torch
from cmcrameri import cm
from matplotlib.figure import Figure
from torch import Tensor

import mrftorch as mrf
from experiments.common import relative_errors
from experiments.faulty_scans import Faults, anatomy, measure
from mrftorch._runtime.atomic import atomic_path
from mrftorch.operators import trajectories
from mrftorch.phantoms.faults import field_map
from mrftorch.physics.trains import fisp_schedule

_SHAPE, _FRAMES, _ARMS, _READOUT_S = (120, 120), 600, 48, 6e-3
_OUTPUT = Path("outputs/benchmarks")
_LEFT_ALONE: dict[str, Any] = {"correct_b0": False, "correct_spikes": False}
_ALL = "All four"


def cases() -> dict[str, tuple[Faults, dict[str, Any]]]:
    """Each fault, and the settings that correct it."""
    when = torch.linspace(0, 1, _FRAMES)[:, None]
    pose, b0 = torch.tensor([1.0, -1.0, 3.0]), field_map(_SHAPE, 140)
    step, spikes = pose * (when >= 5 / 8), [0.5, 1.0, 1.0, 2.0, 3.0]
    several = sum(
        torch.tensor(move) * (when >= start)
        for start, move in ((0.3, [-0.8, 0.5, -2.0]), (0.55, [1.5, 0.6, 3.0]), (0.8, [-0.4, -1.4, 1.5]))
    )
    assert isinstance(several, Tensor)
    motion, delay = {"correct_motion": True}, {"correct_delay": True}
    return {
        "Ideal": (Faults(), {}),
        "Ideal, with `correct.motion`": (Faults(), motion),
        "Ideal, with `correct.delay`": (Faults(), delay),
        "Off-resonance, 140 Hz": (Faults(b0=b0), {}),
        "Five spikes": (Faults(spikes=spikes), {}),
        "One movement": (Faults(motion=step), motion),
        "Three movements": (Faults(motion=several), motion),
        "Slow drift": (Faults(motion=pose * when), motion),
        "Delays of 1.5 and 0.7 samples": (Faults(delay=(1.5, 0.7)), delay),
        _ALL: (Faults(b0, step, (1.5, 0.7), spikes), motion | delay),
    }


def readouts_of(kind: str) -> tuple[Tensor, Tensor]:
    """One spiral arm or four spokes in a frame, repeated after 48 frames; and the times of a readout."""
    if kind == "spiral":
        readouts = trajectories.spiral(_SHAPE, _FRAMES, _ARMS)[:, None]
    else:
        spokes = trajectories.radial(_SHAPE, _ARMS, _ARMS).unflatten(1, (-1, 2 * _SHAPE[0]))
        readouts = spokes[torch.arange(_FRAMES) % _ARMS]
    samples = readouts.shape[2]
    return readouts, _READOUT_S * (torch.arange(samples) / samples - 0.5 * (kind == "radial"))


def main(*anatomies: int) -> None:
    logging.getLogger("mrftorch").setLevel(logging.ERROR)
    model, rows, shown = mrf.FISP(fisp_schedule(_FRAMES)), defaultdict(list), None
    for number, kind in product(anatomies or (2, 3, 5), ("spiral", "radial")):
        head = anatomy(number, _SHAPE[0])
        clean = measure(head, model, *readouts_of(kind), Faults(), seed=number)
        ideal = torch.tensor(
            relative_errors(mrf.reconstruct(clean, model, **_LEFT_ALONE).maps, head.maps, head.mask)
        )
        for name, (faults, settings) in cases().items():
            is_clean = name.startswith("Ideal")
            scan = clean if is_clean else measure(head, model, *readouts_of(kind), faults, seed=number)
            before = None if is_clean else mrf.reconstruct(replace(scan, _built=[]), model, **_LEFT_ALONE)
            began = time.perf_counter()
            after = mrf.reconstruct(replace(scan, _built=[]), model, **settings)
            seconds = [time.perf_counter() - began, after.metrics["seconds"]["solve"]]
            errors = torch.tensor(relative_errors(after.maps, head.maps, head.mask))
            left = ideal.tolist() if before is None else relative_errors(before.maps, head.maps, head.mask)
            rows[name, kind].append([*left, *errors.tolist(), *(errors / ideal).tolist(), *seconds])
            told = "" if before is None else f"{before.unexplained:.1%} {list(before.warnings)} left alone"
            print(
                number, kind, name, (errors / ideal).numpy().round(3), list(after.warnings), told, flush=True
            )
            if name == _ALL and shown is None and before is not None:
                shown = {"Truth": head.maps, "Left alone": before.maps, "Corrected": after.maps}
                _draw(shown, head.mask)
    print(text := _table(rows))
    with atomic_path(_OUTPUT / "faults.md") as path:
        path.write_text(text + "\n", encoding="utf-8")


def _table(rows: dict[tuple[str, str], list[list[float]]]) -> str:
    lines = [
        "| scan | | left alone | corrected | worst ratio | seconds | solve |",
        "|---|---|--:|--:|--:|--:|--:|",
    ]
    for name, kind in product(cases(), ("spiral", "radial")):
        values = torch.tensor(rows[name, kind])
        mean, worst = values.mean(0).tolist(), values[:, 4:6].amax(0).tolist()
        lines.append(
            "| {} | {} | {:.1f} / {:.1f} | {:.2f} / {:.2f} | {:.2f} / {:.2f} | {:.1f} | {:.1f} |".format(
                name if kind == "spiral" else "", kind, *mean[:4], *worst, *mean[6:]
            )
        )
    return "\n".join(lines)


def _draw(columns: dict[str, dict[str, Tensor]], mask: Tensor) -> None:
    figure = Figure(figsize=(8, 4.8), layout="constrained")
    styles = (("t1", cm.lipari, 3000), ("t2", cm.navia, 150))
    for axes, (name, colours, top) in zip(figure.subplots(2, len(columns)), styles, strict=True):
        for each, (title, maps) in zip(axes, columns.items(), strict=True):
            image = each.imshow(1e3 * maps[name] * mask, colours, vmin=0, vmax=top)
            each.set(title=title if name == "t1" else None, xticks=[], yticks=[])
        figure.colorbar(image, ax=axes, label=f"{name.upper()} (ms)")
    with atomic_path(_OUTPUT / "faults.png") as path:
        figure.savefig(path, dpi=80)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
