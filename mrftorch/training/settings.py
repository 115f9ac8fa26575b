"""The settings of a training. This module needs no torch."""

from dataclasses import dataclass
from typing import Any

from mrftorch._runtime.settings import NOT_NEGATIVE, POSITIVE, setting, spelt
from mrftorch.errors import InputError

# A schedule's file may move; loading the checkpoint compares the signals themselves.
_FREE_TO_CHANGE = (
    *("folder", "device", "workers", "checkpointing", "save_every", "stop_after_s"),
    *("validation.", "sequence.", "maps.path"),
)


@dataclass(frozen=True)
class Maps:
    path: str | None = setting(
        None,
        "A folder with one volume in each array file (t1, t2, pd, and any phase and mask) or run folder; "
        "by default random heads",
    )
    unit: str | None = setting(None, "Of maps called just t1 and t2", choices=(None, "s", "ms"))
    held_out: int = setting(
        1,
        "So many volumes, the last by name, are not trained on; validation takes the first",
        limits=POSITIVE,
    )


@dataclass(frozen=True)
class Network:
    rank: int = setting(8, "Size of the subspace", limits=POSITIVE)
    grid: int = setting(80, "Values of T1 and of T2; maps are refined between them", limits=(2, 1000))
    b1: list[float] | None = setting(None, "[lowest,highest]: the network is then given a B1 map")
    epsilon: float = setting(0.1, "Of the search", limits=NOT_NEGATIVE)
    iterations: int = setting(8, "Of data consistency, prior and projection", limits=POSITIVE)
    width: int = setting(32, "Channels of the prior's hidden layers", limits=POSITIVE)
    depth: int = setting(4, "How many of those", limits=POSITIVE)


@dataclass(frozen=True)
class Scans:
    sampling: str = setting("spiral", "Of the scans", choices=("epi", "epi_random", "spiral", "radial"))
    ratios: list[float] = setting([16, 32, 48], "Each step takes one of these undersampling ratios")
    snr_db: list[float] = setting([20, 45], "[lowest,highest]")
    coils: int = setting(4, "Simulated coils", limits=POSITIVE)
    size: int = setting(48, "Side of the patches, each scanned as a whole field of view", limits=(4, 1024))
    head_size: list[int] = setting([96, 160], "[lowest,highest] side of the random heads")


@dataclass(frozen=True)
class Validation:
    phantoms: int = setting(1, "How many whole heads are scored at each save", limits=POSITIVE)
    size: int = setting(128, "Their side, if they are random", limits=(4, 1024))
    ratio: float = setting(32.0, "Their undersampling", limits=POSITIVE)
    snr_db: float = setting(25.0, "Their SNR")


@dataclass(frozen=True)
class Settings:
    folder: str = setting("outputs/training", "For the results; one that holds a checkpoint is resumed")
    device: str = setting("cpu", "Where to train", choices=("cpu", "cuda"))
    seed: int = setting(0, "Of the weights and the scans", limits=(0, 2**32))
    steps: int = setting(4000, "Over which the learning rate rises and then falls to 0", limits=POSITIVE)
    batch: int = setting(2, "Patches in a step, shared out under torchrun", limits=POSITIVE)
    learning_rate: float = setting(3e-3, "At its peak", limits=(1e-12, 10**6))
    workers: int = setting(
        0, "Processes that simulate the scans; 0 is the trainer's own", limits=NOT_NEGATIVE
    )
    checkpointing: bool = setting(False, "Less memory for more time")
    save_every: int = setting(200, "Steps between checkpoints", limits=POSITIVE)
    stop_after_s: float | None = setting(None, "Save and stop after so long", limits=NOT_NEGATIVE)
    maps: Maps = setting({}, "")
    network: Network = setting({}, "")
    scans: Scans = setting({}, "")
    validation: Validation = setting({}, "")

    def __post_init__(self) -> None:
        values = self.flat()
        for key in ("scans.snr_db", "scans.head_size", "network.b1"):
            if values[key] is not None and (len(values[key]) != 2 or not values[key][0] <= values[key][1]):
                raise InputError(f"{key} is {values[key]}; give [lowest, highest].")
        if self.network.b1 is not None and not 0 < self.network.b1[0] < self.network.b1[1] <= 3:
            raise InputError(f"network.b1 is {self.network.b1}; give factors around 1, such as [0.7,1.3].")
        if not self.scans.ratios:
            raise InputError("scans.ratios must hold at least one ratio.")
        if self.maps.path is None and self.scans.size > self.scans.head_size[0]:
            raise InputError("scans.size must be at most the lowest scans.head_size.")

    def flat(self) -> dict[str, Any]:
        """Every setting under its dotted key."""
        values: dict[str, Any] = {}
        for name, value in vars(self).items():
            parts = getattr(value, "__dict__", None)
            values |= {name: value} if parts is None else {f"{name}.{key}": parts[key] for key in parts}
        return values

    def check_resumes(self, earlier: dict[str, Any]) -> None:
        """Refuse to go on from a checkpoint whose settings, `earlier`, lead to other weights."""
        others = [
            f"{key}={spelt(earlier[key]).replace(' ', '')}"
            for key, value in self.flat().items()
            if not key.startswith(_FREE_TO_CHANGE) and earlier.get(key, value) != value
        ]
        if others:
            raise InputError(
                f"{self.folder} holds a training with other settings. Resume it with {' '.join(others)}, or "
                "give another folder."
            )
