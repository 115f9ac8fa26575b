"""Plots of the recorded runs."""

from collections.abc import Callable, Hashable
from pathlib import Path
from typing import TypeVar

from matplotlib.figure import Figure

from experiments.paper.records import Run
from mrftorch._runtime.atomic import atomic_path

Key = TypeVar("Key", bound=Hashable)
_ERRORS = {"nrmse": ("NRMSE", 1), "t1_mae": ("T1 error (ms)", 1e3), "t2_mae": ("T2 error (ms)", 1e3)}


def save(figure: Figure, file: Path) -> None:
    with atomic_path(file) as path:
        figure.savefig(path, dpi=85)


def grouped(runs: list[Run], key: Callable[[Run], Key]) -> dict[Key, list[Run]]:
    groups: dict[Key, list[Run]] = {}
    for run in runs:
        groups.setdefault(key(run), []).append(run)
    return groups


def accuracy_against_cost(runs: list[Run]) -> Figure:
    """A row for each scan, a line for each search, and a point for each iteration."""
    scans = grouped(runs, lambda run: run.scan)
    figure = Figure(figsize=(12, 3 * len(scans) + 0.5), layout="constrained")
    rows = figure.subplots(len(scans), len(_ERRORS), squeeze=False, sharex=True)
    for (scan, its_runs), row in zip(scans.items(), rows, strict=True):
        for (name, (label, factor)), panel in zip(_ERRORS.items(), row, strict=True):
            everything = []
            for run in its_runs:
                errors = [factor * error for error in run.history[name]]
                panel.plot(run.history["distances"], errors, ".-", lw=1, color=_colour(run), label=run.method)
                everything += errors
            panel.set(xscale="log", ylabel=label, title=scan)
            if 0 < 5 * min(everything) < max(everything):
                panel.set_yscale("log")
            else:
                # An axis that starts at zero keeps equal errors from looking different.
                panel.set_ylim(0, 1.2 * max(everything) or 1)
            panel.grid(alpha=0.3)
    for panel in rows[-1]:
        panel.set_xlabel("distances computed")
    figure.legend(handles=rows[0, 0].lines, loc="outside lower center", ncols=6, frameon=False)
    return figure


def cost_against_size(runs: list[Run]) -> Figure:
    """On the right, a cost that is logarithmic in the number of atoms is a straight line."""
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    everything, approximate = figure.subplots(1, 2)
    counts = sorted({run.atoms for run in runs})
    everything.loglog(counts, counts, "k", lw=1, label="exhaustive")
    for method, its_runs in grouped(runs, lambda run: run.method).items():
        colour, literal = _colour(its_runs[0]), [run.literal for run in its_runs]
        everything.plot(counts, literal, ".-", color=colour, label=method)
        if its_runs[0].epsilon:
            approximate.semilogx(counts, literal, ".-", color=colour)
    everything.set_title("Algorithm 1")
    approximate.set(title="The same for ε > 0, on a linear axis", ylim=(0, None))
    for panel in (everything, approximate):
        panel.set(xlabel="atoms", ylabel="distances a query")
        panel.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    return figure


def _colour(run: Run) -> str:
    return "black" if run.epsilon is None else f"C{round(5 * run.epsilon)}"
