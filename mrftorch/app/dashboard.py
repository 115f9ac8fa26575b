"""TensorBoard: one run for each job, with curves, maps over the iterations, warnings and a row of HParams.

The HParams table takes its figures from the ends of the curves and at first shows five, in alphabetical
order. The tags are named so that these are the errors and the costs.
"""

import html
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from mrftorch.app.events import EventFile
from mrftorch.app.panels import Scale, as_pictures, paint, scale_of, style_of, visible
from mrftorch.recon.loop import Progress
from mrftorch.recon.result import Result
from mrftorch.scan import Scan, Series

_ERRORS = {"nrmse": ("nrmse", 1), "t1_mae": ("t1_ms", 1e3), "t2_mae": ("t2_ms", 1e3)}
_PERCENT = Scale(-10, 10)


class Dashboard:
    """Writes one job's events into its folder, from its first iteration on. `row` is its HParams."""

    def __init__(
        self, folder: Path, row: dict[str, Any], scan: Scan | Series, truth: dict[str, Tensor]
    ) -> None:
        self._events, self._scan, self._truth = EventFile(folder, row), scan, as_pictures(scan, truth)
        self._scales: dict[str, Scale] = {}

    def iteration(self, progress: Progress, errors: dict[str, float]) -> None:
        """Log the state after an iteration."""
        curves = {tag: factor * errors[name] for name, (tag, factor) in _ERRORS.items() if name in errors}
        costs = {"cost/distances": progress.distances, "cost/seconds": progress.seconds}
        self._events.add(
            progress.iteration,
            costs
            | {f"error/{tag}": value for tag, value in curves.items()}
            | {"fit/residual": progress.residual}
            | self._pictures(as_pictures(self._scan, progress.estimate.maps)),
        )
        curves = curves or {"residual": progress.residual}
        per_voxel = round(progress.distances / progress.estimate.index.numel())
        self._events.add(
            per_voxel, {f"versus_distances_per_voxel/{tag}": value for tag, value in curves.items()}
        )

    def finish(self, result: Result, warnings: dict[str, str]) -> None:
        """Log the check of the fit, and the warnings."""
        texts = {
            f"warnings/{kind}": f"<pre>{html.escape(message)}</pre>" for kind, message in warnings.items()
        }
        self._events.add(result.iterations, {"fit/unexplained": result.unexplained, **texts})
        for frame, share in enumerate(result.unexplained_by_frame.tolist()):
            self._events.add(frame, {"fit/unexplained_by_frame": share}, flush=False)
        self._events.flush()

    def _pictures(self, maps: dict[str, np.ndarray]) -> dict[str, Any]:
        bright, truth, painted = visible(maps["pd"]), self._truth, {}
        for name, picture in maps.items():
            style = style_of(name)
            if name not in self._scales:
                # One scale for all iterations, and with a known truth for all jobs.
                self._scales[name] = scale_of(
                    name, truth[name][truth["mask"]] if name in truth else picture[bright]
                )
            # In lower case, the density sorts after T1 and T2.
            tag, shown = "proton density" if name == "pd" else style.title, bright | (name == "pd")
            painted[tag] = paint(
                style.title, style.shown_unit, picture, shown, style.colours, self._scales[name]
            )
            if name in ("t1", "t2") and name in truth:
                percent = 100 * (picture / np.where(truth["mask"], truth[name], 1) - 1)
                painted[f"{tag} error"] = paint(f"{tag} error", "%", percent, truth["mask"], "vik", _PERCENT)
        return painted
