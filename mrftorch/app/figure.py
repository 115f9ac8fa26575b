"""`maps.png`: the estimated maps, beside the truth and the error where those are known."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator, StrMethodFormatter

from mrftorch._runtime.atomic import atomic_path
from mrftorch.app.panels import flatten, in_order, scale_of, style_of, visible

Maps = dict[str, np.ndarray]
_PANEL_INCHES = 2.9


class _Panel(NamedTuple):
    title: str
    unit: str
    image: np.ndarray
    shown: np.ndarray
    colours: Colormap
    scale: Normalize


def draw_maps(file: Path, maps: Maps, *, truth: Maps, deviations: Maps, sliced: bool, title: str) -> None:
    """One column for each map. `truth` may lack any map; its "mask" says where the error counts."""
    bright = visible(maps["pd"])
    inside = truth.get("mask", bright)
    columns = []
    for name in in_order(list(maps)):
        style = style_of(name)
        estimate = style.factor * maps[name]
        true = style.factor * truth[name] if name in truth else None
        scale = scale_of(name, estimate[bright] if true is None else true[inside])
        shown = np.ones_like(bright) if name == "pd" else bright
        column = {"estimate": _Panel(style.title, style.shown_unit, estimate, shown, style.colours, scale)}
        if true is not None:
            column["truth"] = column["estimate"]._replace(image=true, shown=inside)
            error = estimate - true
            reach = 1.2 * _reach(error[inside])
            column["error"] = column["truth"]._replace(
                image=error, colours=colormaps["RdBu_r"], scale=Normalize(-reach, reach)
            )
        if name in deviations:
            deviation = style.factor * deviations[name]
            column["standard deviation"] = column["estimate"]._replace(
                image=deviation, colours=colormaps["plasma"], scale=Normalize(0, _reach(deviation[bright]))
            )
        columns.append(column)

    kinds = ("truth", "estimate", "error", "standard deviation")
    rows = [kind for kind in kinds if any(kind in column for column in columns)]
    height, width = flatten(bright, sliced).shape
    tall = _PANEL_INCHES * np.clip(height / width, 0.4, 1.6)
    size = (len(columns) * (_PANEL_INCHES + 0.65), len(rows) * (tall + 0.35) + 0.4)
    figure = Figure(figsize=size, layout="constrained")
    for kind, row in zip(rows, figure.subplots(len(rows), len(columns), squeeze=False), strict=True):
        for column, axes in zip(columns, row, strict=True):
            axes.set_axis_off()
            if kind in column:
                _draw(axes, column[kind], kind, sliced)
    figure.suptitle(title, parse_math=False, fontsize=11, wrap=True)
    with atomic_path(file) as path:
        figure.savefig(path, dpi=100)


def _reach(values: np.ndarray) -> float:
    """A limit that a few outliers do not set."""
    sizes = np.abs(values[np.isfinite(values)])
    return float(np.percentile(sizes, 98) or sizes.max() or 1) if sizes.size else 1


def _draw(axes: Axes, panel: _Panel, kind: str, sliced: bool) -> None:
    picture = np.ma.masked_array(flatten(panel.image, sliced), ~flatten(panel.shown, sliced))
    colours = panel.colours.with_extremes(bad="black")
    drawn = axes.imshow(picture, cmap=colours, norm=panel.scale, interpolation="nearest")
    unit = f" ({panel.unit})" if panel.unit else ""
    axes.set_title(f"{panel.title} {kind}{unit}", fontsize=10, parse_math=False)
    bar = axes.figure.colorbar(drawn, cax=axes.inset_axes((1.03, 0, 0.05, 1)))
    bar.ax.tick_params(labelsize=8)
    if isinstance(panel.scale, LogNorm):
        bar.ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        bar.ax.yaxis.set_minor_locator(NullLocator())
        bar.ax.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
