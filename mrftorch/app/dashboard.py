"""TensorBoard: one run for each job, with curves, maps over the iterations, and a row of HParams.

The HParams table takes its figures from the ends of the curves and at first shows five, in alphabetical
order. The tags are named so that these are the errors and the costs.
"""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Colormap, Normalize
from PIL import Image, ImageDraw
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from torch.utils.tensorboard import SummaryWriter

from mrftorch.app import config
from mrftorch.app.panels import flatten, scale_of, style_of, visible
from mrftorch.app.problem import Problem
from mrftorch.app.settings import Settings
from mrftorch.recon.ipg import Progress

_ERRORS = {"nrmse": ("nrmse", 1), "t1_mae": ("t1_ms", 1e3), "t2_mae": ("t2_ms", 1e3)}
_PERCENT_SHOWN = 10
_SMALLEST_PICTURE, _BAR_HEIGHT, _LABEL_HEIGHT = 256, 8, 14


class Dashboard:
    """Writes one job's events into its own folder."""

    def __init__(self, folder: Path, settings: Settings, problem: Problem, swept: dict[str, str]) -> None:
        self._writer = SummaryWriter(str(folder))
        self._problem, self._truth = problem, problem.for_picture(problem.truth)
        self._scales: dict[str, Normalize] = {}
        values = config.flat(settings)
        if swept:
            values = {key: values.get(key, values.get(f"{key}.name", text)) for key, text in swept.items()}
        row = {key: _cell(value) for key, value in values.items()}
        # `add_hparams` would put the row in a second run.
        trial = f"{folder.name} in {folder.parent}"
        self._writer._get_file_writer().add_summary(hparams_pb(row, trial_id=trial))

    def iteration(self, progress: Progress, errors: dict[str, float]) -> None:
        """Log the state after an iteration."""
        step, per_voxel = progress.iteration, round(progress.distances / progress.estimate.index.numel())
        curves = {tag: factor * errors[name] for name, (tag, factor) in _ERRORS.items() if name in errors}
        self._writer.add_scalar("cost/distances", progress.distances, step)
        self._writer.add_scalar("cost/seconds", progress.seconds, step)
        for tag, value in curves.items():
            self._writer.add_scalar(f"error/{tag}", value, step)
        self._writer.add_scalar("fit/residual", progress.residual, step)
        for tag, value in (curves or {"residual": progress.residual}).items():
            self._writer.add_scalar(f"versus_distances_per_voxel/{tag}", value, per_voxel)
        maps = {name: self._problem.slices_last(image) for name, image in progress.estimate.maps.items()}
        self._pictures(self._problem.for_picture(maps), step)

    def close(self) -> None:
        self._writer.close()

    def _pictures(self, maps: dict[str, np.ndarray], step: int) -> None:
        bright, truth = visible(maps["pd"]), self._truth
        for name, image in maps.items():
            style = style_of(name)
            if name not in self._scales:
                # One scale for all iterations, and with a known truth for all jobs.
                values = truth[name][truth["mask"]] if name in truth else image[bright]
                self._scales[name] = scale_of(name, style.factor * values)
            # In lower case, the density sorts after T1 and T2.
            tag, shown = ("proton density", np.ones_like(bright)) if name == "pd" else (style.title, bright)
            picture = self._paint(
                style.factor * image, shown, style.colours, self._scales[name], style.shown_unit
            )
            self._writer.add_image(tag, picture, step, dataformats="HWC")
            if name in ("t1", "t2") and name in truth:
                percent = 100 * (image / np.where(truth["mask"], truth[name], 1) - 1)
                scale = Normalize(-_PERCENT_SHOWN, _PERCENT_SHOWN)
                picture = self._paint(percent, truth["mask"], colormaps["RdBu_r"], scale, "%")
                self._writer.add_image(f"{tag} error", picture, step, dataformats="HWC")

    def _paint(
        self, image: np.ndarray, shown: np.ndarray, colours: Colormap, scale: Normalize, unit: str
    ) -> np.ndarray:
        """RGB, with a labelled colour bar below. Matplotlib would take longer than an iteration."""
        image, shown = (flatten(each, self._problem.sliced) for each in (image, shown))
        zoom = max(1, _SMALLEST_PICTURE // max(image.shape))
        pixels = (
            (colours(scale(image), bytes=True)[..., :3] * shown[..., None]).repeat(zoom, 0).repeat(zoom, 1)
        )
        width = pixels.shape[1]
        bar = colours(np.tile(np.linspace(0, 1, width), (_BAR_HEIGHT, 1)), bytes=True)[..., :3]
        labels = Image.new("RGB", (width, _LABEL_HEIGHT))
        pen = ImageDraw.Draw(labels)
        for place in (0, 0.5, 1):
            text = f"{float(f'{scale.inverse(place):.3g}'):g} {unit}"
            pen.text((2 + place * (width - 4 - pen.textlength(text)), 1), text, fill="white")
        return np.concatenate([pixels, bar, np.asarray(labels)])


def _cell(value: Any) -> str | float | bool:
    return value if isinstance(value, str | float | int | bool) else str(value)
