"""`maps.png`: the estimated maps, beside the truth and the error where those are known."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from mrftorch._runtime.atomic import atomic_path
from mrftorch.app.panels import STYLES, Scale, font, paint, scale_of, style_of, visible

Pictures = dict[str, np.ndarray]
_HEADING = 32


def draw_maps(file: Path, maps: Pictures, *, truth: Pictures, deviations: Pictures, title: str) -> None:
    """One column for each map. `truth` may lack any map; its "mask" says where the error counts."""
    bright = visible(maps["pd"])
    inside, columns = truth.get("mask", bright), []
    for name in sorted(maps, key=lambda name: [*STYLES, name].index(name)):
        style, estimate = style_of(name), maps[name]
        scale = scale_of(name, truth[name][inside] if name in truth else estimate[bright])
        panels = {"estimate": (estimate, bright | (name == "pd"), style.colours, scale)}
        if name in truth:
            reach = 1.2 * _reach((error := estimate - truth[name])[inside])
            panels["truth"] = (truth[name], inside, style.colours, scale)
            panels["error"] = (error, inside, "vik", Scale(-reach, reach))
        if name in deviations:
            panels["deviation"] = (
                deviations[name],
                bright,
                "lajolla",
                Scale(0, _reach(deviations[name][bright])),
            )
        columns.append(
            {kind: paint(f"{style.title} {kind}", style.shown_unit, *panels[kind]) for kind in panels}
        )

    rows = [
        kind for kind in ("truth", "estimate", "error", "deviation") if any(kind in each for each in columns)
    ]
    width, height = columns[0]["estimate"].size
    size = (max(len(columns) * width, int(font(15).getlength(title)) + 8), _HEADING + len(rows) * height)
    figure = Image.new("RGB", size, "white")
    ImageDraw.Draw(figure).text((4, _HEADING // 2), title, "black", font(15), "lm")
    for across, column in enumerate(columns):
        for kind, panel in column.items():
            figure.paste(panel, (across * width, _HEADING + rows.index(kind) * height))
    with atomic_path(file) as path:
        figure.save(path, compress_level=2)


def _reach(values: np.ndarray) -> float:
    """A limit that a few outliers do not set."""
    sizes = np.abs(values[np.isfinite(values)])
    return float(np.percentile(sizes, 98) or sizes.max() or 1) if sizes.size else 1
