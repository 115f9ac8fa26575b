"""The command on a scan of clinical size, from its file to its maps, at the default settings."""

import json
from pathlib import Path

from experiments.benchmarks import head_scan
from experiments.benchmarks.released import VERSIONS, run_command
from experiments.benchmarks.report import Row
from experiments.common import NoReferenceData

_ROUNDS = 3
_ARGUMENTS = (
    "data=kspace data.path=scan.npz data.truth=truth.npz data.truth_unit=s sequence=fisp sequence.frames=1000"
)


def run() -> list[Row]:
    """Each version's best `seconds.total`. They take turns, and the first turn fills their caches."""
    try:
        folder = head_scan.stored()
    except NoReferenceData as error:
        return [Row(head_scan.CASE, "all", note=f"skipped: {error}")]
    rows = [_row(version, folder) for _ in range(_ROUNDS) for version in VERSIONS]
    return [
        min((row for row in rows if row.method == each), key=lambda row: row.seconds or 0)
        for each in VERSIONS
    ]


def _row(version: str, folder: Path) -> Row:
    process = run_command(version, [*_ARGUMENTS.split(), f"hydra.run.dir=run-{version}"], folder)
    metrics = json.loads((folder / f"run-{version}" / "metrics.json").read_text())
    total = metrics["seconds"].pop("total")
    stages = ", ".join(f"{stage} {seconds:.2f}" for stage, seconds in metrics["seconds"].items())
    note = (
        f"{stages}; whole process {process.seconds:.1f} s; {metrics['iterations']} iterations; "
        f"errors: T1 {metrics['t1_relative']:.2%}, T2 {metrics['t2_relative']:.2%}"
    )
    return Row(head_scan.CASE, version, total, process.megabytes, note)
