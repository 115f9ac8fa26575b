"""How a benchmark measures and reports."""

import contextlib
import ctypes
import gc
import importlib
import multiprocessing
import resource
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Generic, TypeVar

import torch

Key = TypeVar("Key")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Row:
    """One method on one case. The first row of a case is the one that the others are compared with."""

    case: str
    method: str
    seconds: float | None = None
    megabytes: float | None = None
    note: str = ""


@dataclass(frozen=True)
class Measurement(Generic[Result]):
    result: Result
    seconds: float
    megabytes: float

    def row(self, case: str, method: str, note: str = "") -> Row:
        return Row(case, method, self.seconds, self.megabytes, note)


def measure(work: Callable[[], Result], repeats: int = 5, budget: float = 2.0) -> Measurement[Result]:
    """The best time of up to `repeats` calls, fewer once `budget` seconds are spent.

    Memory is the peak of the first call, over what the process held before. Compile before measuring.
    """
    before, times, megabytes = _reset_peak(), list[float](), 0.0
    while len(times) < repeats and sum(times) < budget:
        began = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - began)
        if len(times) == 1:
            megabytes = peak_megabytes() - before
    return Measurement(result, min(times), megabytes)


def measure_in_turns(
    works: Mapping[Key, Callable[[], Result]], rounds: int = 6, budget: float = 3.0, calls: int = 4
) -> dict[Key, Measurement[Result]]:
    """Like `measure` for each work. They take turns, so that a slow spell of the machine hits all alike.

    A turn has several `calls`, since the first one must wake its threads and fill the cache.
    """
    firsts = {key: measure(work, repeats=1) for key, work in works.items()}
    times = {key: [first.seconds] for key, first in firsts.items()}
    for _ in range(rounds):
        for key, work in works.items():
            for _ in range(calls):
                if sum(times[key]) < budget:
                    began = time.perf_counter()
                    work()
                    times[key].append(time.perf_counter() - began)
    return {key: replace(first, seconds=min(times[key])) for key, first in firsts.items()}


def in_new_process(work: Callable[[], Result]) -> Result:
    """For memory figures that earlier work must not hide or inflate."""
    context, threads = multiprocessing.get_context("spawn"), torch.get_num_threads()
    with ProcessPoolExecutor(1, context, torch.set_num_threads, (threads,)) as pool:
        return pool.submit(work).result()


def peak_megabytes() -> float:
    """The largest resident size that this process has had."""
    status = Path("/proc/self/status")
    if status.exists():  # Linux's getrusage would report the parent's peak, if that was higher.
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0]) / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def _reset_peak() -> float:
    """Give back freed memory, which would hide a call's own, and lower the peak to match. Linux only."""
    gc.collect()
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
    return peak_megabytes()


def is_installed(module: str) -> bool:
    """Whether it imports: a peer can be present and still fail on a dependency of its own."""
    try:
        importlib.import_module(module)
    except (ImportError, RuntimeError):
        return False
    return True


def skipped(case: str, method: str, package: str) -> Row:
    return Row(case, method, note=f"skipped: {package} is not installed, or does not load")


def table(rows: list[Row]) -> str:
    """A Markdown table, with each time also as a multiple of its case's first."""
    lines = ["| case | method | seconds | ratio | MB | note |", "|---|---|--:|--:|--:|---|"]
    first: dict[str, float | None] = {}
    for row in rows:
        ours = first.setdefault(row.case, row.seconds)
        seconds = "" if row.seconds is None else f"{row.seconds:.3g}"
        ratio = f"{row.seconds / ours:.3g}" if row.seconds and ours else ""
        megabytes = "" if row.megabytes is None else f"{row.megabytes:.0f}"
        lines.append(f"| {row.case} | {row.method} | {seconds} | {ratio} | {megabytes} | {row.note} |")
    return "\n".join(lines)
