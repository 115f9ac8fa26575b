"""The small text files that a job leaves: resolved config, metrics and, in a sweep, its status."""

import hashlib
import json
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import metadata
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import yaml
from filelock import FileLock, Timeout

from mrftorch._runtime.atomic import atomic_path
from mrftorch._runtime.bookkeeping import source_digest
from mrftorch.app.config import Job
from mrftorch.app.targets import target_files
from mrftorch.errors import InputError

FORMAT_VERSION = 1
METRICS = "metrics.json"
_PACKAGES = ("mrftorch", "torch", "numpy", "numba", "finufft", "hydra-core")
_NO_EFFECT_ON_RESULTS = ("cache", "skip_finished")

Metrics = dict[str, Any]


class Status(NamedTuple):
    """A sweep's job is not started, running, finished, skipped or failed; then `message` says why."""

    state: str = "not started"
    folder: str = ""
    message: str = ""


class FreshFolders:
    """Hydra names a folder by the second. This makes it, with a number added if another run was first."""

    def __init__(self) -> None:
        self._made: dict[str, str] = {}

    def __call__(self, wanted: str) -> str:
        for number in count(1):
            if wanted in self._made:
                break
            with suppress(FileExistsError):
                Path(name := wanted if number == 1 else f"{wanted}_{number}").mkdir(parents=True)
                self._made[wanted] = name
        return self._made[wanted]


@contextmanager
def sole_use(folder: Path) -> Iterator[None]:
    """Refuse a folder in which another run is at work."""
    lock = FileLock(folder / ".lock", timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"Another run is writing to {folder}. Give each its own hydra.run.dir.") from None
    except (NotImplementedError, OSError):  # Some file systems have no locks.
        pass
    try:
        yield
    finally:
        lock.release()


def write_config(folder: Path, values: dict[str, Any]) -> None:
    """Write every setting as it was used."""
    tree: dict[str, Any] = {}
    for key, value in values.items():
        *groups, name = key.split(".")
        node = tree
        for group in groups:
            node = node.setdefault(group, {})
        node[name] = value
    with atomic_path(folder / "config.yaml") as path:
        path.write_text(yaml.safe_dump(tree, allow_unicode=True, sort_keys=False), encoding="utf-8")


def provenance(job: Job) -> Metrics:
    """What it takes to repeat a run, or to tell that it need not be repeated."""
    versions = {"python": platform.python_version()} | {name: metadata.version(name) for name in _PACKAGES}
    return {
        "format_version": FORMAT_VERSION,
        "seed": job.command.seed,
        "versions": versions,
        "process": os.getpid(),
        "fingerprint": _fingerprint(job),
    }


def write_metrics(folder: Path, metrics: Metrics) -> None:
    """Write the metrics. They come last, so a folder that has them is complete."""
    _write_json(folder / METRICS, metrics)


def read_metrics(folder: Path) -> Metrics:
    """The metrics of a finished run; empty for any other."""
    return _read_json(folder / METRICS)


def is_finished(folder: Path, job: Job) -> bool:
    """Whether `folder` holds the complete result of these settings, input files and code."""
    metrics = read_metrics(folder)
    return metrics.get("fingerprint") == _fingerprint(job) and all(
        (folder / name).is_file() for name in metrics["files"]
    )


def write_status(file: Path, status: Status) -> None:
    """Record how far a sweep's job has come."""
    _write_json(file, {"format_version": FORMAT_VERSION, **status._asdict()})


def read_status(file: Path) -> Status:
    """What `write_status` last wrote, if anything."""
    return Status(**{key: value for key, value in _read_json(file).items() if key in Status._fields})


def _fingerprint(job: Job) -> str:
    values = {key: value for key, value in job.values.items() if key not in _NO_EFFECT_ON_RESULTS}
    files = [file for _, path in job.inputs for file in _parts(path)] + target_files(job.values)
    # A copy may keep the size and the time of modification, but not the time of the last change of status.
    stamps = [(each.st_size, each.st_mtime_ns, each.st_ctime_ns) for each in map(Path.stat, files)]
    return hashlib.sha256(json.dumps([values, stamps, source_digest()]).encode()).hexdigest()[:16]


def _parts(path: Path) -> list[Path]:
    """The files that make up an input: all in a folder, or a file with its header or sidecar."""
    stem = str(path.with_name(path.name.removesuffix(".gz") or "_").with_suffix("")) if path.is_file() else ""
    parts = (
        [path, *(Path(stem + end) for end in (".cfl", ".hdr", ".json"))] if stem else sorted(path.rglob("*"))
    )
    return list(filter(Path.is_file, parts))


def _write_json(file: Path, content: Metrics) -> None:
    with atomic_path(file) as path:
        path.write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")


def _read_json(file: Path) -> Metrics:
    try:
        content = json.loads(file.read_bytes())
    except (OSError, ValueError):
        return {}
    return content if isinstance(content, dict) and content.get("format_version") == FORMAT_VERSION else {}
