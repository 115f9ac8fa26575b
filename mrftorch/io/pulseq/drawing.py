"""A picture of what was understood of a sequence."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from mrftorch._runtime.atomic import atomic_path
from mrftorch.io.pulseq.layout import Layout
from mrftorch.io.pulseq.summary import preparation_name
from mrftorch.physics.models import SignalModel

_TISSUES = ((0.8, 0.06), (1.3, 0.1), (1.3, 0.045))
_MOST_ARMS = 256
_DOTS: dict[str, Any] = {"marker": ".", "markersize": 2, "linestyle": ""}


def draw(file: Path, layout: Layout, model: SignalModel | None) -> None:
    figure = Figure(figsize=(5, 5) if model is None else (13, 6), layout="constrained")
    rows: Any = [["k"]] if model is None else [["flip", "k"], ["times", "k"], ["signal", "profile"]]
    axes = figure.subplot_mosaic(rows, width_ratios=None if model is None else [5, 2])
    figure.suptitle(layout.blocks.path.name.encode(errors="replace").decode(), parse_math=False)
    readouts = np.concatenate(list(layout.frames()))
    for number, index in reversed(list(enumerate(readouts[:_MOST_ARMS]))):
        kx, ky, _ = layout.readouts.positions(layout.blocks, index).T
        axes["k"].plot(kx, ky, color="0.75" if number else "C3", linewidth=0.3 if number else 1)
    axes["k"].set(title="Trajectory, first readout in red", xlabel="kx (1/m)", ylabel="ky (1/m)", aspect=1)
    if model is not None:
        schedule, times = model.schedule, layout.blocks.centres[layout.pulses[0, 0]]
        times = times - times[0]
        flips = schedule.flip.rad2deg().numpy()
        axes["flip"].plot(times, flips, **_DOTS)
        named = {(each.frame, name) for each in schedule.preparations if (name := preparation_name(each))}
        for number, name in enumerate(sorted({name for _, name in named})[:9], start=1):
            at = [times[frame] for frame, own in named if own == name]
            axes["flip"].vlines(at, 0, flips.max(), f"C{number}", label=name)
        for name, values in (("TR", schedule.tr), ("TE", schedule.te)):
            axes["times"].plot(times, 1e3 * values.numpy(), label=name, **_DOTS)
        with torch.no_grad():
            for t1, t2 in _TISSUES:
                axes["signal"].plot(
                    times, model(t1, t2).abs().numpy(), label=f"T1 {1e3 * t1:g}, T2 {1e3 * t2:g} ms", **_DOTS
                )
        for name, label in (("flip", "Flip (°)"), ("times", "ms"), ("signal", "|Signal|")):
            axes[name].set(ylabel=label, ylim=0, xlabel="Seconds" if name == "signal" else None)
            if name != "flip" or named:
                axes[name].legend(
                    loc="lower left", bbox_to_anchor=(0, 1), ncols=3, markerscale=4, frameon=False
                )
        axes["profile"].bar(np.arange(len(model.slice_profile)), model.slice_profile.numpy())
        axes["profile"].set(title="Fitted slice profile", ylabel="Relative flip", xticks=[])
    with atomic_path(file) as path:
        figure.savefig(path, dpi=90)
