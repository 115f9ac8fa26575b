"""The README's chart: cold search times, ours and the peers', at each noise level."""

from pathlib import Path

from matplotlib.figure import Figure

from experiments.benchmarks.report import Row
from experiments.benchmarks.search import WITH_BUILDING
from mrftorch._runtime.atomic import atomic_path


def draw(rows: list[Row], path: Path) -> None:
    timed = [row for row in rows if row.seconds and WITH_BUILDING not in row.case]
    whole = {(row.case, row.method): row.seconds or 0 for row in rows}
    cases, methods = (list(dict.fromkeys(getattr(row, key) for row in timed)) for key in ("case", "method"))
    figure = Figure(figsize=(10, 3), layout="constrained")
    panels = figure.subplots(1, len(cases), sharex=True, sharey=True, squeeze=False)[0]
    for panel, case in zip(panels, cases, strict=True):
        seconds = {row.method: row.seconds or 0 for row in timed if row.case == case}
        colours = ["tab:blue" if "mrftorch" in method else "0.7" for method in methods]
        with_building = [whole[case + WITH_BUILDING, method] for method in methods]
        outer = panel.barh(methods, with_building, color=colours, alpha=0.35, log=True)
        bars = panel.barh(methods, [seconds[method] for method in methods], color=colours, log=True)
        labels = [
            f"{bar.get_width():.2g} / {total:.2g}" for bar, total in zip(bars, with_building, strict=True)
        ]
        panel.bar_label(outer, labels, padding=2, fontsize=8)
        panel.set_title(case, fontsize=10)
        panel.margins(x=0.45)
        panel.spines[["top", "right"]].set_visible(False)
    panels[0].invert_yaxis()
    figure.supxlabel(
        "seconds to match 65,536 signals to 48,682 atoms at rank 24: search alone / with building the index",
        fontsize=10,
    )
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=110)
