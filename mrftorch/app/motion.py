"""The motion that was found, as a table and a plot."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from mrftorch._runtime.atomic import atomic_path


def write_motion(table: Path, picture: Path, motion: Tensor) -> None:
    """`motion` is `(*slices, frames, 3 or 6)`. The table has a row for each frame of each slice."""
    poses = motion.reshape(-1, *motion.shape[-2:]).numpy(force=True)
    dims = 2 if poses.shape[2] == 3 else 3
    shifts = [f"shift{axis}_voxels" for axis in range(dims)]
    turns = ["turn_deg"] if dims == 2 else [f"turn{axis}_deg" for axis in range(dims)]
    rows = np.column_stack([*np.indices(poses.shape[:2]).reshape(2, -1), poses.reshape(-1, poses.shape[2])])
    with atomic_path(table) as path:
        np.savetxt(path, rows, "%.6g", ",", header=",".join(["slice", "frame", *shifts, *turns]), comments="")

    figure = Figure(figsize=(8, 5), layout="constrained")
    above, below = figure.subplots(2, sharex=True)
    for column, name in enumerate(shifts + turns):
        lines = (above if column < dims else below).plot(poses[..., column].T, f"C{column % dims}")
        lines[0].set_label(name.split("_")[0])
    above.set(ylabel="Voxels")
    below.set(ylabel="Degrees", xlabel="Frame")
    above.legend()
    below.legend()
    with atomic_path(picture) as path:
        figure.savefig(path, dpi=90)
