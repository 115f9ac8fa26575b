"""The results of a stage, as they are kept in the output folder."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from mrftorch import InputError
from mrftorch._runtime.atomic import atomic_path

_VERSION = 1


@dataclass(frozen=True)
class Run:
    """One reconstruction. `epsilon` is None for exhaustive search.

    Attributes:
        history: "distances" so far, "nrmse", "t1_mae" and "t2_mae" (seconds), after each iteration.
        literal, literal_in_object: the mean distances a query of the literal Algorithm 1, over the sampled
            voxels or those of them in the object. After exhaustive search, they are those of ε = 0.
        crowded: the share of the sampled queries that had too many candidates for the library's buffer.
        same_atoms: the share of the object that ends on the same atom as in the first run on this scan.
        seconds: the whole call of the solver, where it was timed.
        diverged: the solver gave up; the history holds the iterations before that.
    """

    scan: str
    epsilon: float | None
    stop: str
    atoms: int
    rank: int
    scales: int
    voxels: int
    history: dict[str, list[float]]
    literal: float
    literal_in_object: float
    crowded: float
    same_atoms: float
    seconds: float | None
    diverged: bool = False

    @property
    def method(self) -> str:
        if self.epsilon is None:
            return "exhaustive"
        return f"ε = {self.epsilon:g}" + ("" if self.stop == "level" else f", {self.stop} rule")

    @property
    def iterations(self) -> int:
        return len(self.history["distances"])

    @property
    def per_query(self) -> float:
        """The distances that the library computed for one voxel in one iteration."""
        return self.history["distances"][-1] / (self.voxels * self.iterations)


def write(file: Path, content: dict[str, Any]) -> None:
    with atomic_path(file) as path:
        path.write_text(json.dumps({"version": _VERSION} | content, default=asdict), encoding="utf-8")


def read(file: Path) -> dict[str, Any]:
    """What a stage wrote, or nothing if it has not run."""
    if not file.exists():
        return {}
    try:
        content = json.loads(file.read_bytes())
        if content.pop("version") != _VERSION:
            raise ValueError("another version")
        if "runs" in content:
            content["runs"] = [Run(**run) for run in content["runs"]]
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{file} is damaged or of another version; run its stage again.") from error
    return content
