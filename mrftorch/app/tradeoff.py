"""The figure of accuracy against cost that ends a sweep."""

from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullFormatter

from mrftorch._runtime.atomic import atomic_path
from mrftorch.app.report import ERRORS, RESIDUAL

Result = tuple[dict[str, str], dict[str, float]]
"""A job's swept settings and its headline figures."""

_COSTS = {"distances": "distances computed", "solve_s": "time to solve (s)"}
_MARKERS = "osD^v<>P"
_LONGEST_LEGEND = 24


def draw_tradeoff(file: Path, results: list[Result]) -> None:
    """Plot each error, or without a truth the residual, against distances and against time.

    Colour shows ε, or else the first swept setting. A marker and a line join the jobs that share the rest.
    """
    errors = [each for each in ERRORS if all(each.name in figures for _, figures in results)] or [RESIDUAL]
    keys = sorted(results[0][0], key=lambda key: key != "search.epsilon")
    firsts, rests = ([_label(swept, some) for swept, _ in results] for some in (keys[:1], keys[1:]))
    shades = colormaps["viridis"](np.linspace(0, 0.9, len(set(firsts))))
    colours = dict(zip(dict.fromkeys(firsts), shades, strict=True))
    markers = {rest: _MARKERS[number % len(_MARKERS)] for number, rest in enumerate(dict.fromkeys(rests))}

    figure = Figure(figsize=(4 * len(errors) + 2.5, 6.5), layout="constrained")
    for row, cost in zip(figure.subplots(2, len(errors), squeeze=False), _COSTS, strict=True):
        for panel, error in zip(row, errors, strict=True):
            x, y = (np.array([figures[name] for _, figures in results]) for name in (cost, error.name))
            y = 1e3 * y if error.name.endswith("_s") else y
            for rest, marker in markers.items():
                jobs = [number for number, each in enumerate(rests) if each == rest]
                panel.plot(x[jobs], y[jobs], color="0.75", linewidth=1, zorder=1)
                fills = [colours[firsts[job]] for job in jobs]
                panel.scatter(x[jobs], y[jobs], 50, fills, marker=marker, edgecolors="white", linewidths=0.5)
            panel.set(xlabel=_COSTS[cost], ylabel=error.heading)
            _scale_axes(panel, x, y)

    entries = [Line2D([], [], color=colour, linewidth=6, label=name) for name, colour in colours.items()]
    entries += [
        Line2D([], [], color="0.5", marker=marker, label=name) for name, marker in markers.items() if name
    ]
    if keys and len(entries) <= _LONGEST_LEGEND:
        for text in figure.legend(handles=entries, loc="outside right center", frameon=False).get_texts():
            text.set_parse_math(False)
    figure.suptitle("Accuracy against cost")
    with atomic_path(file) as path:
        figure.savefig(path, dpi=100)


def _label(swept: dict[str, str], keys: list[str]) -> str:
    shortened = {key: swept[key] if len(swept[key]) < 28 else f"…{swept[key][-26:]}" for key in keys}
    return "\n".join(f"{key}={value}" for key, value in shortened.items())


def _scale_axes(panel: Axes, x: np.ndarray, y: np.ndarray) -> None:
    """Logarithmic over more than a decade. Otherwise from zero, so that near-equal values look so."""
    for name, axis, values in (("x", panel.xaxis, x), ("y", panel.yaxis, y)):
        if 0 < 10 * values.min() < values.max():
            panel.set(**{f"{name}scale": "log", f"{name}lim": (values.min() / 2, values.max() * 2)})
            axis.set_minor_formatter(NullFormatter())
        else:
            panel.set(**{f"{name}lim": (0, 1.2 * values.max() or 1)})
    panel.grid(alpha=0.3)
