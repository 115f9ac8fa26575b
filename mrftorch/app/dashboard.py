"""TensorBoard: one run for each job, with curves, maps over the iterations, and a row of HParams."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import Normalize
from tensorboard.plugins.hparams import summary_v2 as hparams
from torch.utils.tensorboard import SummaryWriter

from mrftorch.app import config, records
from mrftorch.app.panels import flatten, in_order, scale_of, style_of, to_array, visible
from mrftorch.app.problem import Problem
from mrftorch.app.report import ERRORS, RESIDUAL, headline
from mrftorch.app.settings import Settings
from mrftorch.recon.ipg import Progress

# The HParams columns of a single run. Those of a sweep are the swept settings.
_COLUMNS = ("search.epsilon", "sampling.ratio", "sampling", "data", "sequence", "solver", "search", "refine")
_SMALLEST_PICTURE = 256


class Dashboard:
    """Writes one job's events into its own folder."""

    def __init__(self, folder: Path, settings: Settings, problem: Problem, swept: dict[str, str]) -> None:
        self._writer = SummaryWriter(str(folder))
        self._folder, self._problem = folder, problem
        self._scales: dict[str, Normalize] = {}
        values = config.flat(settings)
        self._columns = {
            key: _cell(values.get(key, values.get(f"{key}.name", swept.get(key))))
            for key in swept or _COLUMNS
        }

    def iteration(self, progress: Progress, errors: dict[str, float]) -> None:
        """Log the state after an iteration."""
        step, per_voxel = progress.iteration, progress.distances / progress.estimate.index.numel()
        curves = _shown(headline(errors)) | {RESIDUAL.name: progress.residual}
        for name, value in curves.items():
            self._writer.add_scalar(f"by_iteration/{name}", value, step)
            self._writer.add_scalar(f"by_distances_per_voxel/{name}", value, round(per_voxel))
        self._writer.add_scalar("cost/distances", progress.distances, step)
        self._writer.add_scalar("cost/seconds", progress.seconds, step)
        maps = {
            name: to_array(self._problem.slices_last(each)) for name, each in progress.estimate.maps.items()
        }
        self._pictures(maps, step)

    def finish(self, metrics: records.Metrics) -> None:
        """Add the job's row to the HParams table. `add_hparams` would put it in a second run."""
        figures = _shown(headline(metrics))
        table = hparams.hparams_config_pb(
            [hparams.HParam(name) for name in self._columns],
            [hparams.Metric(f"result/{name}", display_name=name) for name in figures],
        )
        events = self._writer._get_file_writer()
        events.add_summary(table)
        events.add_summary(hparams.hparams_pb(self._columns, trial_id=self._folder.name))
        for name, value in figures.items():
            self._writer.add_scalar(f"result/{name}", value, metrics["iterations"])

    def close(self) -> None:
        self._writer.close()

    def _pictures(self, maps: dict[str, np.ndarray], step: int) -> None:
        bright = visible(maps["pd"])
        for name in in_order(list(maps)):
            style = style_of(name)
            image = style.factor * maps[name]
            if name not in self._scales:
                # One scale for all iterations, and with a known truth for all jobs.
                truth = self._problem.truth
                values = (
                    style.factor * to_array(truth[name][truth["mask"]]) if name in truth else image[bright]
                )
                self._scales[name] = scale_of(name, values)
            scale = self._scales[name]
            colours = style.colours(scale(flatten(image, self._problem.sliced)), bytes=True)[..., :3]
            if name != "pd":
                colours = colours * flatten(bright, self._problem.sliced)[..., None]
            zoom = max(1, _SMALLEST_PICTURE // max(colours.shape))
            picture = colours.repeat(zoom, 0).repeat(zoom, 1)
            self._writer.add_image(f"maps/{style.stem}", picture, step, dataformats="HWC")


def _shown(figures: dict[str, float]) -> dict[str, float]:
    """Errors in milliseconds, which TensorBoard's few digits show better than seconds."""
    times = {each.name for each in ERRORS if each.name.endswith("_s")}
    return {
        name[:-1] + "ms" if name in times else name: 1e3 * value if name in times else value
        for name, value in figures.items()
    }


def _cell(value: Any) -> str | float | bool:
    return value if isinstance(value, str | float | int | bool) else str(value)
