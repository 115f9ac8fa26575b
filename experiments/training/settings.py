"""The names and types of the training settings. Their values are in config.yaml."""

import math
from dataclasses import asdict, dataclass
from typing import Any

from mrftorch.errors import InputError


@dataclass
class Network:
    rank: int
    grid: int
    epsilon: float
    iterations: int
    width: int
    depth: int


@dataclass
class Scans:
    sampling: str
    ratios: list[float]
    snr_db: list[float]
    coils: int
    size: int
    head_size: list[int]


@dataclass
class Validation:
    phantoms: int
    size: int
    ratio: float
    snr_db: float


@dataclass
class Settings:
    folder: str
    device: str
    seed: int
    sequence: Any
    network: Network
    scans: Scans
    validation: Validation
    steps: int
    batch: int
    learning_rate: float
    checkpointing: bool
    save_every: int
    stop_after_s: float | None

    def __post_init__(self) -> None:
        values = self.flat()
        for key in _POSITIVE:
            if not 0 < values[key] < math.inf:
                raise InputError(f"{key} must be a positive number, not {values[key]}.")
        for key in ("scans.snr_db", "scans.head_size"):
            if len(values[key]) != 2 or not values[key][0] <= values[key][1]:
                raise InputError(f"{key} is {values[key]}; give [lowest, highest].")
        if self.seed < 0 or not self.scans.ratios:
            raise InputError("seed must be 0 or more, and scans.ratios must hold at least one ratio.")
        if not 4 <= self.scans.size <= self.scans.head_size[0]:
            raise InputError("scans.size must be at least 4, and at most the lowest scans.head_size.")

    def flat(self) -> dict[str, Any]:
        """Every setting under its dotted key."""
        values: dict[str, Any] = {}
        for name, value in asdict(self).items():
            values |= (
                {f"{name}.{key}": value[key] for key in value} if isinstance(value, dict) else {name: value}
            )
        return values

    def check_resumes(self, earlier: dict[str, Any]) -> None:
        """Refuse to go on from a checkpoint whose settings, `earlier`, lead to other weights."""
        for key, value in self.flat().items():
            if not key.startswith(_FREE_TO_CHANGE) and earlier.get(key) != value:
                raise InputError(
                    f"{self.folder} holds a training with {key}={earlier.get(key)}, not {value}. Resume "
                    "it with the same settings, or give another folder."
                )


_POSITIVE = (
    "steps",
    "batch",
    "learning_rate",
    "save_every",
    "network.grid",
    "scans.coils",
    "validation.phantoms",
)
# The schedule's file may move; loading the checkpoint compares the signals themselves.
_FREE_TO_CHANGE = (
    "folder",
    "device",
    "checkpointing",
    "save_every",
    "stop_after_s",
    "validation.",
    "sequence.",
)
