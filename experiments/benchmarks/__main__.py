"""Runs the benchmarks, prints their tables and writes them to a folder. Run it on an idle machine."""

import argparse
import platform
from pathlib import Path

import torch

from experiments.benchmarks import (
    chart,
    clinical,
    iteration,
    kernel,
    large_dictionary,
    matching,
    search,
    simulation,
    spiral,
    start_up,
    volume,
)
from experiments.benchmarks.report import table
from mrftorch._runtime.atomic import atomic_path

BENCHMARKS = {
    "start-up": start_up.run,
    "search": search.run,
    "other-searches": search.run_other_cases,
    "match": matching.run,
    "iteration": iteration.run,
    "clinical": clinical.run,
    "spiral": spiral.run,
    "simulation": simulation.run,
    "large-dictionary": large_dictionary.run,
    "voxels": iteration.run_voxels,
    "volume": volume.run,
    "radial-volume": volume.run_radial,
    "whole-brain": volume.run_whole_brain,
    "kernel": kernel.run,
}
_CHARTS = {"search": chart.draw, "spiral": spiral.draw}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmarks", description=__doc__)
    parser.add_argument(
        "names", nargs="*", help=f"of {', '.join(BENCHMARKS)}; by default all but whole-brain"
    )
    parser.add_argument("--output", type=Path, default=Path("outputs/benchmarks"))
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(BENCHMARKS):
        parser.error(f"no benchmark is called {', '.join(unknown)}; choose from {', '.join(BENCHMARKS)}")

    print(f"{platform.machine()}, {torch.get_num_threads()} threads, torch {torch.__version__}")
    for name in arguments.names or [each for each in BENCHMARKS if each != "whole-brain"]:
        rows = BENCHMARKS[name]()
        print(f"\n## {name}\n\n{table(rows)}", flush=True)
        with atomic_path(arguments.output / f"{name}.md") as temporary:
            temporary.write_text(table(rows) + "\n", encoding="utf-8")
        if name in _CHARTS:
            _CHARTS[name](rows, arguments.output / f"{name}.png")


if __name__ == "__main__":
    main()
