"""Runs a command or a function in a fresh process, with the current library or with the released one.

    for version in VERSIONS:
        timing = run_command(version, ["data.shape=[64,64]"], folder)
        rows.append(timing.row("small phantom", version))

Seconds and megabytes are those of the whole process. Each version compiles its kernels in its first run.
"""

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

from experiments.benchmarks.report import Measurement

Result = TypeVar("Result")
CURRENT, RELEASED = VERSIONS = ("current", "05a9beb")
_ROOT = Path(__file__).parents[2]

# Linux starts a child's peak memory at its parent's, so the parent must be small.
_WATCH = """
import pathlib, resource, subprocess, sys, time
began = time.perf_counter()
status = subprocess.call(sys.argv[2:])
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
pathlib.Path(sys.argv[1]).write_text(f"{time.perf_counter() - began} {peak / 1e6}")
sys.exit(status)
"""
_COMMAND = "from mrftorch.app.cli import main; main()"
_CALL = """
import pathlib, pickle, sys
file = pathlib.Path(sys.argv[1])
file.write_bytes(pickle.dumps(pickle.loads(file.read_bytes())()))
"""


def run_command(
    version: str,
    arguments: Sequence[str],
    folder: Path,
    environment: Mapping[str, str] | None = None,
    check: bool = True,
) -> Measurement[subprocess.CompletedProcess[str]]:
    """`mrftorch *arguments` in `folder`, with the version's own dictionary cache in there.

    `environment` adds variables, such as an empty `NUMBA_CACHE_DIR` for a first run.
    """
    variables = {"MRFTORCH_CACHE": str(folder.resolve() / f"cache-{version}"), **(environment or {})}
    command = [sys.executable, "-P", "-c", _COMMAND, *arguments]
    return run_process(command, folder, _search_path(version) | variables, check)


def run_function(version: str, work: Callable[[], Result]) -> Measurement[Result]:
    """`work()`, which is pickled: its module must import, and its result load, under either version."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "call.pickle")
        file.write_bytes(pickle.dumps(work))
        timing = run_process([sys.executable, "-P", "-c", _CALL, str(file)], Path(), _search_path(version))
        return Measurement(pickle.loads(file.read_bytes()), timing.seconds, timing.megabytes)


def run_process(
    command: Sequence[str], folder: Path, environment: Mapping[str, str], check: bool = True
) -> Measurement[subprocess.CompletedProcess[str]]:
    """Any program, with its output captured. With `check`, a failure raises an error that quotes it."""
    with tempfile.TemporaryDirectory() as scratch:
        figures = Path(scratch, "figures")
        watched = [sys.executable, "-I", "-S", "-c", _WATCH, str(figures), *command]
        done = subprocess.run(
            watched, cwd=folder, env={**os.environ, **environment}, capture_output=True, text=True
        )
        if (check and done.returncode) or not figures.exists():
            raise RuntimeError(f"{' '.join(command)} ended with status {done.returncode}:\n{done.stderr}")
        seconds, megabytes = map(float, figures.read_text().split())
    return Measurement(done, seconds, megabytes)


def _search_path(version: str) -> dict[str, str]:
    """The experiments are always the current ones."""
    folders = [_ROOT] if version == CURRENT else [_copy_of(version), _ROOT]
    return {"PYTHONPATH": os.pathsep.join(map(str, folders))}


def _copy_of(commit: str) -> Path:
    """The package as it would be installed. The copy is kept, and with it the compiled kernels."""
    folder = _ROOT / "outputs" / "versions" / commit
    if not (folder / "mrftorch" / "conf").is_dir():
        folder.mkdir(parents=True, exist_ok=True)
        archive = subprocess.check_output(["git", "archive", commit, "mrftorch", "conf"], cwd=_ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        (folder / "conf").rename(folder / "mrftorch" / "conf")
    return folder
