"""The small text files that a job leaves: resolved config, metrics and, in a sweep, its status."""

import hashlib
import json
import os
import platform
from dataclasses import asdict
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

from omegaconf import OmegaConf

from mrftorch._runtime.atomic import atomic_path
from mrftorch.app.config import input_files
from mrftorch.app.settings import Settings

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


def write_config(folder: Path, settings: Settings) -> None:
    """Write every setting as it was used."""
    with atomic_path(folder / "config.yaml") as path:
        path.write_text(OmegaConf.to_yaml(asdict(settings)), encoding="utf-8")


def provenance(settings: Settings) -> Metrics:
    """What it takes to repeat a run, or to tell that it need not be repeated."""
    versions = {"python": platform.python_version()} | {name: metadata.version(name) for name in _PACKAGES}
    return {
        "format_version": FORMAT_VERSION,
        "seed": settings.seed,
        "versions": versions,
        "process": os.getpid(),
        "fingerprint": _fingerprint(settings),
    }


def write_metrics(folder: Path, metrics: Metrics) -> None:
    """Write the metrics. They come last, so a folder that has them is complete."""
    _write_json(folder / METRICS, metrics)


def read_metrics(folder: Path) -> Metrics:
    """The metrics of a finished run; empty for any other."""
    return _read_json(folder / METRICS)


def is_finished(folder: Path, settings: Settings) -> bool:
    """Whether `folder` holds the complete result of these settings, input files and code."""
    metrics = read_metrics(folder)
    return metrics.get("fingerprint") == _fingerprint(settings) and all(
        (folder / name).is_file() for name in metrics["files"]
    )


def write_status(file: Path, status: Status) -> None:
    """Record how far a sweep's job has come."""
    _write_json(file, {"format_version": FORMAT_VERSION, **status._asdict()})


def read_status(file: Path) -> Status:
    """What `write_status` last wrote, if anything."""
    return Status(**{key: value for key, value in _read_json(file).items() if key in Status._fields})


@cache
def source_digest(*parts: str) -> str:
    """A hash of these parts of the package, or of all. The version number misses a checkout's edits."""
    root = Path(__file__).parents[1]
    places = [root / part for part in parts] or [root]
    files = sorted(file for place in places for file in ([place] if place.is_file() else place.rglob("*.py")))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def _fingerprint(settings: Settings) -> str:
    values = {key: value for key, value in asdict(settings).items() if key not in _NO_EFFECT_ON_RESULTS}
    files = [each for file in input_files(settings) for each in (file, *_bart_pair(file))]
    files = list(filter(os.path.isfile, files))
    stamps = [(file.stat().st_size, file.stat().st_mtime_ns) for file in files]
    return hashlib.sha256(json.dumps([values, stamps, source_digest()]).encode()).hexdigest()[:16]


def _bart_pair(file: Path) -> list[Path]:
    """BART users name a pair of files by either one, or by the stem."""
    stem = str(file).removesuffix(".cfl").removesuffix(".hdr")
    return [Path(f"{stem}.cfl"), Path(f"{stem}.hdr")]


def _write_json(file: Path, content: Metrics) -> None:
    with atomic_path(file) as path:
        path.write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")


def _read_json(file: Path) -> Metrics:
    try:
        content = json.loads(file.read_bytes())
    except (OSError, ValueError):
        return {}
    return content if isinstance(content, dict) and content.get("format_version") == FORMAT_VERSION else {}
