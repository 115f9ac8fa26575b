"""The closing words of a single run, and the headline figures that every report shares."""

import shlex
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from mrftorch.app.records import Metrics


class Figure(NamedTuple):
    """One headline figure: its name in files, its heading for people, and how it is printed."""

    name: str
    heading: str
    show: Callable[[float], str]


def _milliseconds(seconds: float) -> str:
    return f"{1e3 * seconds:.3g}" if seconds < 0.1 else f"{1e3 * seconds:.0f}"


ERRORS = (
    Figure("nrmse", "NRMSE", "{:.2e}".format),
    Figure("t1_mae_s", "T1 error (ms)", _milliseconds),
    Figure("t2_mae_s", "T2 error (ms)", _milliseconds),
)
UNEXPLAINED = Figure("unexplained", "unexplained", "{:.1%}".format)
RESIDUAL = Figure("residual", "residual", "{:.2e}".format)
COSTS = (
    Figure("iterations", "iterations", "{:d}".format),
    Figure("distances", "distances", "{:.2e}".format),
    Figure("solve_s", "solve (s)", "{:.2f}".format),
)
FIGURES = (*ERRORS, RESIDUAL, *COSTS, UNEXPLAINED)


def headline(metrics: Metrics) -> dict[str, float]:
    """The headline figures that a run has, by name."""
    flat = metrics | {"solve": metrics.get("seconds", {}).get("solve")}
    found = {each.name: flat.get(each.name.removesuffix("_s")) for each in FIGURES}
    return {name: value for name, value in found.items() if value is not None}


def short_path(path: Path) -> str:
    """`path` as one would type it from the working folder."""
    here = Path.cwd()
    return shlex.quote(str(path.relative_to(here) if path.is_relative_to(here) else path))


def print_report(metrics: Metrics, folder: Path) -> None:
    """Say what was done, how well, and where the results are."""
    iterations, seconds = metrics["iterations"], metrics["seconds"]
    saving = metrics["exhaustive_distances"] / max(metrics["distances"], 1)
    lines = {
        "Problem": f"{' x '.join(map(str, metrics['shape']))} voxels, {_count(metrics['frames'], 'frame')}, "
        f"{_count(metrics['atoms'], 'atom')}, rank {metrics['rank']}",
        "Solve": f"{_count(iterations, 'iteration')} in {seconds['solve']:.2f} s "
        f"({seconds['total']:.1f} s in all)",
        "Search": f"{metrics['distances']:,} distances"
        + (f", {saving:,.0f} times fewer than exhaustive search" if saving >= 2 else ""),
    }
    errors = [f"NRMSE {metrics['nrmse']:.2e}"] if "nrmse" in metrics else []
    errors += [
        f"{name.upper()} {_milliseconds(metrics[f'{name}_mae'])} ms "
        f"({100 * metrics[f'{name}_relative']:.3g}%)"
        for name in ("t1", "t2")
        if f"{name}_mae" in metrics
    ]
    if errors:
        lines["Errors"] = ", ".join(errors)
    if found := _corrections(metrics["corrections"]):
        lines["Undone"] = found
    warned = f"; see the warnings above ({', '.join(metrics['warnings'])})" if metrics["warnings"] else ""
    lines["Fit"] = f"{metrics['unexplained']:.1%} of the signal is left over, beyond noise{warned}"
    lines["Results"] = f"{short_path(folder)} (start with maps.png)"
    lines["Curves"] = f"tensorboard --logdir {short_path(folder)}"
    print("\n".join(f"{name:<8} {text}" for name, text in lines.items()))


def _corrections(made: Metrics) -> str:
    parts = [_count(len(made["spikes"]), "spike")] if "spikes" in made else []
    if "delay_samples" in made:
        parts.append(f"delays of {', '.join(f'{each:.2f}' for each in made['delay_samples'])} samples")
    if "largest_turn_deg" in made:
        parts.append(
            "motion of up to {largest_shift_voxels:.1f} voxels and {largest_turn_deg:.1f}°".format(**made)
        )
    return "; ".join(parts)


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
