"""What a user waits for around the solve: the whole default command, beside the released one."""

import json
import os
import statistics
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from experiments.benchmarks.released import VERSIONS, run_command
from experiments.benchmarks.report import Row

_ROUNDS = 5
# A solve long enough for two runs to overlap in it.
_LONG_SOLVE = ["solver.iterations=30", "solver.tolerance=0"]


def run() -> list[Row]:
    """Times are medians, and the versions take turns. Their Python files are compiled already."""
    os.environ.pop("OMP_WAIT_POLICY", None)
    with tempfile.TemporaryDirectory() as name:
        folder, rows = Path(name), []
        # Both keep their kernels where this says, so the first run starts from nothing.
        kernels = {version: {"NUMBA_CACHE_DIR": str(folder / f"kernels-{version}")} for version in VERSIONS}

        def command(version: str, *arguments: str, to: str = "run", check: bool = True) -> float:
            settings = [*arguments, f"hydra.run.dir={to}"]
            return run_command(version, settings, folder, kernels[version], check).seconds

        def solve(version: str, to: str) -> float:
            command(version, *_LONG_SOLVE, to=to)
            return json.loads((folder / to / "metrics.json").read_text())["seconds"]["solve"]

        for version in VERSIONS:
            command(version, "data=kspace", "data.path=missing.npz", check=False)
            rows.append(Row("first run", version, command(version)))
        cases = {"cached": (), "missing file": ("data=kspace", "data.path=missing.npz")}
        for case, arguments in cases.items():
            turns = [
                [command(each, *arguments, check=not arguments) for each in VERSIONS] for _ in range(_ROUNDS)
            ]
            medians = map(statistics.median, zip(*turns, strict=True))
            rows += [Row(case, version, seconds) for version, seconds in zip(VERSIONS, medians, strict=True)]
        for version in VERSIONS:
            rows.append(Row(f"solve, {version}", "alone", solve(version, "run")))
            with ThreadPoolExecutor(2) as pool:
                slower = max(pool.map(partial(solve, version), ("one", "other")))
            rows.append(Row(f"solve, {version}", "the slower of two at once", slower))
    return rows
