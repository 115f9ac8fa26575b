"""Error against seconds on two spiral scans: `reconstruct` and BART's subspace reconstruction.

Both start from k-space in memory or in BART's files and end with maps, so coil compression, coil maps and
matching are timed; simulating the dictionary and building its tree are not. BART's coefficients are matched
by our tree. Its settings were the best of sixteen on a scan of another head, as are our defaults.
"""

import shutil
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure

import mrftorch as mrf
from experiments.benchmarks import head_scan
from experiments.benchmarks.bart import Bart
from experiments.benchmarks.report import Row, measure, skipped
from experiments.common import NoReferenceData, reference_data
from experiments.spiral_scan import SpiralScan
from mrftorch._runtime.atomic import atomic_path
from mrftorch.dictionary.axes import grid_values

_OURS: dict[str, list[dict[str, Any]]] = {
    "defaults": [{}],
    "total variation": [{"iterations": count, "tolerance": 0} for count in (1, 3, 6, 20)],
    "no prior": [{"iterations": count, "tolerance": 0, "prior": "none"} for count in (1, 3, 6, 20)],
}
_BARTS = {
    "no prior": ["-i 10 -l2 -r 0"],
    "wavelets": [f"-e -i {count} -R W:3:64:0.003" for count in (10, 40)],
    "weaker wavelets": ["-e -i 40 -R W:3:64:0.001"],
    "locally low rank": ["-e -i 40 -R L:3:3:0.001"],
    "total variation": ["-i 60 -u 0.05 -C 5 -R T:3:64:0.002"],
}
_BARTS_RANK = 6


@dataclass(frozen=True)
class Point(Row):
    """A row with its mean relative errors of T1 and T2, in percent."""

    errors: tuple[float, float] = (0, 0)


@torch.no_grad()
def run() -> list[Row]:
    try:
        brain, head = SpiralScan.load(reference_data()), SpiralScan.read(head_scan.stored(), head_scan.MODEL)
    except NoReferenceData as error:
        return [Row("spiral scans", "all", note=f"skipped: {error}")]
    cases = {"spiral brain, 128 × 128, 4 coils, 500 frames": brain, head_scan.CASE: head}
    return [row for case, scan in cases.items() for side in (_ours, _barts) for row in side(case, scan)]


def _ours(case: str, scan: SpiralScan) -> Iterator[Row]:
    def reconstruct(settings: dict[str, Any]) -> mrf.Result:
        return mrf.reconstruct(
            mrf.Scan(scan.kspace, tuple(scan.shape), scan.trajectory), scan.model, **settings
        )

    reconstruct({})  # to fill the caches
    for name, choices in _OURS.items():
        for settings in choices:
            timing = measure(partial(reconstruct, settings), budget=1)
            how = f"{timing.result.iterations} iterations"
            yield _point(case, f"mrftorch, {name}", timing.seconds, how, scan.errors(timing.result))


def _barts(case: str, scan: SpiralScan) -> Iterator[Row]:
    if shutil.which("bart") is None:
        yield skipped(case, "BART", "bart")
        return
    grid: dict[str, Any] = grid_values()
    project = mrf.ConeProjection(mrf.Dictionary.simulate(scan.model, rank=_BARTS_RANK, **grid))
    assert project.dictionary.basis is not None
    with tempfile.TemporaryDirectory() as folder:
        bart = Bart(
            scan.kspace, mrf.NUFFT(scan.trajectory, scan.shape), project.dictionary.basis, Path(folder)
        )
        for name, choices in _BARTS.items():
            for options in choices:
                (coefficients, seconds), began = bart.solve(options), time.perf_counter()
                estimate = project(coefficients)
                seconds += time.perf_counter() - began
                yield _point(case, f"BART, {name}", seconds, f"`{options}`", scan.errors(estimate))


def _point(case: str, method: str, seconds: float, how: str, errors: tuple[float, float]) -> Point:
    return Point(
        case, method, seconds, None, "{}; errors: T1 {:.2f}%, T2 {:.2f}%".format(how, *errors), errors
    )


def draw(rows: list[Row], path: Path) -> None:
    """A column for each scan, with the error of T1 above that of T2."""
    points = [row for row in rows if isinstance(row, Point)]
    cases, methods = (list(dict.fromkeys(getattr(row, key) for row in points)) for key in ("case", "method"))
    figure = Figure(figsize=(10, 5), layout="constrained")
    panels = figure.subplots(2, max(1, len(cases)), sharex="col", squeeze=False)
    for column, case in enumerate(cases):
        for line, name in enumerate(("T1", "T2")):
            panel = panels[line, column]
            for method, marker in zip(methods, "*osv^<>Dp", strict=False):
                some = [point for point in points if (point.case, point.method) == (case, method)]
                panel.semilogx(
                    [point.seconds for point in some],
                    [point.errors[line] for point in some],
                    marker=marker,
                    markersize=13 if marker == "*" else 6,
                    color="tab:blue" if "mrftorch" in method else "tab:orange",
                    linewidth=1,
                    label=method,
                )
            panel.set(ylabel=f"{name} error, %", title="" if line else case, xlabel="seconds" if line else "")
            panel.spines[["top", "right"]].set_visible(False)
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=100)
