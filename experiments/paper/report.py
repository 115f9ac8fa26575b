"""Tables and figures from the stages that have run."""

from pathlib import Path

from experiments.paper import records
from experiments.paper.curves import accuracy_against_cost, cost_against_size, grouped, save
from experiments.paper.records import Run
from experiments.paper.stages import EXPERIMENTS
from mrftorch import InputError
from mrftorch._runtime.atomic import atomic_path

_ACCURACY_FIGURES = {
    "accuracy": ("lattice-8", "lattice-16"),
    "full-length": ("full-length",),
    "random": ("random",),
    "noise": ("noise",),
}


def report(folder: Path) -> str:
    """Draw the figures, write `tables.md`, and return its text."""
    results = {stage: records.read(folder / f"{stage}.json").get("runs", []) for stage in EXPERIMENTS}
    results["size"] += results.pop("largest")
    sections = {}
    if facts := records.read(folder / "setup.json"):
        sections["setup"] = _table([{"fact": name, "value": _number(value)} for name, value in facts.items()])
    for stage, runs in results.items():
        if runs:
            sections[stage] = _table({"size": _size_rows, "time": _time_rows}.get(stage, _rows)(runs))
    if not sections:
        raise InputError(f"{folder} holds no results to report; run a stage first.")

    for name, stages in _ACCURACY_FIGURES.items():
        if runs := [run for stage in stages for run in results[stage]]:
            save(accuracy_against_cost(runs), folder / f"{name}.png")
    if results["size"]:
        save(cost_against_size(results["size"]), folder / "size.png")
    text = "\n".join(f"## {stage}\n\n{table}\n" for stage, table in sections.items())
    with atomic_path(folder / "tables.md") as path:
        path.write_text(text, encoding="utf-8")
    return text


def saving(run: Run, runs: list[Run], per_query: float) -> float:
    """The distances of exhaustive search over those of `run`, if each of its queries costs `per_query`.

    Exhaustive search takes as many iterations as the exact run on the same scan, where `runs` has one.
    """
    exact = next((other for other in runs if other.scan == run.scan and not other.epsilon), run)
    return run.atoms * exact.iterations / (per_query * run.iterations)


def _rows(runs: list[Run]) -> list[dict[str, str]]:
    return [
        {
            "scan": run.scan,
            "search": run.method,
            "rank": str(run.rank),
            "iterations": f"{run.iterations}, diverged" if run.diverged else str(run.iterations),
            "NRMSE": f"{run.history['nrmse'][-1]:.2e}",
            "T1 (ms)": f"{1e3 * run.history['t1_mae'][-1]:.2f}",
            "T2 (ms)": f"{1e3 * run.history['t2_mae'][-1]:.2f}",
            "same atoms": f"{run.same_atoms:.2%}",
            "a query": _number(run.per_query),
            "saving": _number(saving(run, runs, run.per_query)),
            "literal: a query": _number(run.literal),
            "in the object": _number(run.literal_in_object),
            "literal saving": _number(saving(run, runs, run.literal)),
            "over 256 candidates": f"{run.crowded:.1%}",
        }
        for run in runs
    ]


def _size_rows(runs: list[Run]) -> list[dict[str, str]]:
    return [
        {"atoms": f"{atoms:,}", "scales": str(its_runs[0].scales)}
        | {"NRMSE, exact": f"{its_runs[0].history['nrmse'][-1]:.1e}"}
        | {f"literal, {run.method}": _number(run.literal) for run in its_runs}
        for atoms, its_runs in grouped(runs, lambda run: run.atoms).items()
    ]


def _time_rows(runs: list[Run]) -> list[dict[str, str]]:
    timed = [(run, run.seconds) for run in runs if run.seconds]
    return [
        {
            "search": run.method,
            "iterations": str(run.iterations),
            "saving in distances": _number(saving(run, runs, run.per_query)),
            "seconds": f"{seconds:.2f}",
            "saving in time": _number(timed[0][1] / seconds),
        }
        for run, seconds in timed
    ]


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 10 else f"{value:.2g}"


def _table(rows: list[dict[str, str]]) -> str:
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(list(row.values()) for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
