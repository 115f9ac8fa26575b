"""The figure of accuracy against cost that ends a sweep."""

from collections import defaultdict
from pathlib import Path

from matplotlib.figure import Figure

from mrftorch._atomic import atomic_path
from mrftorch.app.report import ERRORS, RESIDUAL

Result = tuple[dict[str, str], dict[str, float]]
"""A job's swept settings and its headline figures."""

_MARKERS = "osD^v<>P"
_LONGEST_LEGEND = 16


def draw_tradeoff(file: Path, results: list[Result]) -> bool:
    """Plot each error against distances and against time. Returns False if no job has an error to plot.

    A line joins the jobs that differ only in ε, or else only in the first swept setting.
    """
    known = {name for _, figures in results for name in figures}
    errors = [each for each in ERRORS if each.name in known] or [RESIDUAL]
    if errors[0].name not in known:
        return False
    keys = list(results[0][0])
    along = "search.epsilon" if "search.epsilon" in keys else next(iter(keys), "")
    lines: dict[str, list[Result]] = defaultdict(list)
    for swept, figures in results:
        lines[", ".join(f"{key}={swept[key]}" for key in keys if key != along)].append((swept, figures))

    figure = Figure(figsize=(max(4.2 * len(errors), 6), 7), layout="constrained")
    panels = figure.subplots(2, len(errors), squeeze=False)
    costs = {"distances": "distances computed", "solve_s": "time to solve (s)"}
    for row, cost in zip(panels, costs, strict=True):
        for panel, error in zip(row, errors, strict=True):
            scale = 1e3 if error.name.endswith("_s") else 1
            everything = []
            for number, (label, jobs) in enumerate(lines.items()):
                points = [
                    (figures[cost], scale * figures[error.name], Path(swept.get(along, "")).name)
                    for swept, figures in jobs
                    if error.name in figures
                ]
                everything += points
                x, y = [point[0] for point in points], [point[1] for point in points]
                (line,) = panel.plot(x, y, marker=_MARKERS[number % len(_MARKERS)], lw=1, label=label)
                for *place, value in points:
                    panel.annotate(
                        value,
                        place,
                        xytext=(3, -12 if number % 2 else 6),
                        textcoords="offset points",
                        color=line.get_color(),
                        fontsize=8,
                        parse_math=False,
                    )
            panel.set(xlabel=costs[cost], ylabel=error.heading)
            panel.set_xscale("log" if _spans_decade([point[0] for point in everything]) else "linear")
            panel.set_yscale("log" if _spans_decade([point[1] for point in everything]) else "linear")
            panel.margins(0.1)
            if panel.get_yscale() == "linear":
                # An axis that starts at zero keeps equal errors from looking different.
                panel.set_ylim(0, 1.25 * max(point[1] for point in everything) or 1)
            panel.grid(alpha=0.3)

    figure.suptitle("Accuracy against cost" + (f"; points are labelled by {along}" if along else ""))
    if 1 < len(lines) <= _LONGEST_LEGEND:
        legend = figure.legend(handles=panels[0, 0].lines, loc="outside lower center", ncols=2, frameon=False)
        for text in legend.get_texts():
            text.set_parse_math(False)
    with atomic_path(file) as path:
        figure.savefig(path, dpi=110)
    return True


def _spans_decade(values: list[float]) -> bool:
    return 0 < 10 * min(values) < max(values)
