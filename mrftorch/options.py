"""The settings of a reconstruction, for `reconstruct` and the command alike. This module needs no torch."""

import difflib
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mrftorch._runtime.settings import (
    FRACTION,
    NOT_NEGATIVE,
    POSITIVE,
    Derived,
    Lookup,
    filled,
    follows,
    setting,
    settings_of,
)
from mrftorch.errors import InputError

STEP_RULES = ("auto", "ratio", "backtracking", "lipschitz")


def _suitable_preset(get: Lookup) -> str:
    if get("data.name") not in ("phantom", "series", "dicom") or get("sampling.name") in ("spiral", "radial"):
        return "scanner"
    if get("data.name") != "phantom":
        return "series"
    if get("sequence.name") == "pulseq":
        return "scanner"
    return "paper" if get("data.snr_db") is None and get("data.coils") == 1 else "scanner"


def _suitable_rank(get: Lookup) -> int | None:
    stays_whole = get("preset") == "series" and get("dictionary.name") == "file"
    if stays_whole or get("dictionary.tolerance") is not None:
        return None
    return 8 if get("preset") == "scanner" else 24


def _suitable_tolerance(get: Lookup) -> float:
    """With noise, the maps settle long before x stands still. But shorter steps would only look settled."""
    usual = (
        get("solver.step") == "auto" and get("solver.precondition") and get("solver.momentum") is not False
    )
    return 1.5e-3 if get("preset") == "scanner" and usual and get("refine.iterations") == 0 else 1e-5


def _cache_folder(_: Lookup) -> str:
    return os.environ.get("MRFTORCH_CACHE") or f"{os.environ.get('XDG_CACHE_HOME') or '~/.cache'}/mrftorch"


@dataclass(frozen=True)
class Options:
    """The keywords of `reconstruct`."""

    preset: str = setting(
        Derived("by the data", _suitable_preset),
        "Chooses other defaults: paper for the phantom with EPI, one coil and no noise; series for images; "
        "else scanner",
        choices=("paper", "series", "scanner"),
    )
    device: str = setting("auto", "auto is a CUDA GPU if there is one", choices=("auto", "cpu", "cuda"))
    cache: str | None = setting(
        Derived("the variable MRFTORCH_CACHE, or ~/.cache/mrftorch", _cache_folder),
        "Folder for dictionaries and their trees; null for none",
    )
    uncertainty: bool = setting(
        Derived("true with refinement", lambda get: get("refine.name") != "none"),
        "Give maps of standard deviation; for k-space, from three simulated repeats of the scan",
    )
    demodulate: bool = setting(
        False, "Remove the RF phase, which the receiver did not follow", key="data.demodulate"
    )
    prewhiten: bool = setting(True, "Decorrelate the coils if there is a noise scan", key="data.prewhiten")
    virtual_coils: int | None = setting(
        8, "Compress to at most this many coils; null keeps all", key="data.virtual_coils", limits=POSITIVE
    )
    correct_b0: bool = setting(
        True, "Put the field map, if there is one, into the encoding", key="correct.b0"
    )
    correct_spikes: bool = setting(True, "Find spikes, and leave them out", key="correct.spikes")
    correct_delay: Any = setting(
        False,
        "true fits a gradient delay for each axis; a list gives them, in samples",
        key="correct.delay",
    )
    correct_motion: bool = setting(False, "Fit rigid motion, and undo it", key="correct.motion")
    rank: int | None = setting(
        Derived("8 for scanner, else 24", _suitable_rank),
        "Size of the subspace; null for full length. By default your own atoms stay as they are if they are "
        "compressed, or for a series.",
        key="dictionary.rank",
        limits=POSITIVE,
    )
    subspace_tolerance: float | None = setting(
        None,
        "In place of the rank: the root-mean-square error that the subspace may leave in unit atoms",
        key="dictionary.tolerance",
        limits=FRACTION,
    )
    search: str = setting(
        "cover_tree", "How atoms are found", key="search.name", choices=("cover_tree", "exhaustive")
    )
    epsilon: float = setting(
        follows("preset", 0.0, paper=0.4, scanner=0.02),
        "The atom found is at most 1 + ε times as far as the nearest",
        key="search.epsilon",
        limits=NOT_NEGATIVE,
    )
    stop: str = setting(
        "node", "level is the paper's rule, which costs more", key="search.stop", choices=("node", "level")
    )
    solver: str = setting(
        "ipg",
        "template matches the back-projection once",
        key="solver.name",
        choices=("ipg", "template", "network"),
    )
    density: str = setting(
        follows("preset", "complex", paper="real"),
        "real is the paper's γ ≥ 0",
        key="solver.density",
        choices=("real", "complex"),
    )
    iterations: int = setting(30, "At most", key="solver.iterations", limits=POSITIVE)
    tolerance: float = setting(
        Derived(
            "1.5e-3 for scanner with its own steps and no refine.iterations, else 1e-5", _suitable_tolerance
        ),
        "Stop once an iteration changes the images by this fraction or less; 0 never stops early",
        key="solver.tolerance",
        limits=FRACTION,
    )
    step: Any = setting(
        follows("preset", "auto", paper="ratio"),
        "A rule of IPG, or a number",
        key="solver.step",
        choices=STEP_RULES,
    )
    momentum: bool | None = setting(None, "true or false; null suits the step", key="solver.momentum")
    precondition: bool = setting(True, "Weight samples by their density", key="solver.precondition")
    prior: Any = setting(
        follows("preset", "none", scanner="total_variation"),
        "Or your own: a callable in Python, {_target_:...} in the command",
        key="solver.prior",
        choices=("none", "total_variation"),
    )
    prior_strength: float = setting(
        0.9, "Of total variation, relative to the noise", key="solver.prior_strength", limits=NOT_NEGATIVE
    )
    checkpoint: str | None = setting(
        None,
        "The trained network of solver=network. It brings its own dictionary, search and iterations.",
        key="solver.checkpoint",
        file=True,
    )
    refine: str = setting(
        "none",
        "gauss_newton moves each voxel off the grid to its best fit",
        key="refine.name",
        choices=("none", "gauss_newton"),
    )
    refine_iterations: int = setting(
        0, "Further iterations, each with refinement", key="refine.iterations", limits=NOT_NEGATIVE
    )

    @classmethod
    def of(cls, given: Mapping[str, Any], *, images: bool, own_atoms: bool) -> "Options":
        """The `given` keywords, checked, with the defaults that suit the data and the atoms."""
        known = {each.name: each for each in settings_of(cls)}
        for name, value in given.items():
            if name not in known:
                close = difflib.get_close_matches(name, known, 1) or ["one of " + ", ".join(known)]
                raise InputError(f"reconstruct has no setting {name}. Did you mean {close[0]}?")
            known[name].check(value, name)
        values = {
            "data.name": "series" if images else "kspace",
            "dictionary.name": "file" if own_atoms else "grid",
        }
        return filled(cls, values | {known[name].key: value for name, value in given.items()})

    def __post_init__(self) -> None:
        if type(self.step) in (bool, list, dict, type(None)) or (
            type(self.step) in (int, float) and self.step <= 0
        ):
            raise InputError(
                f"solver.step is {self.step!r}; give a positive number, or {', '.join(STEP_RULES)}."
            )
        delay = self.correct_delay
        if not (
            type(delay) is bool
            or (isinstance(delay, list | tuple) and all(type(each) in (int, float) for each in delay))
        ):
            raise InputError(f"correct.delay is {delay!r}; give true, false, or samples such as [1.5,0.7].")
        if self.solver == "network" and self.checkpoint is None:
            raise InputError("solver=network needs solver.checkpoint=FILE, from a training run.")
        if self.solver != "network" and self.checkpoint is not None:
            raise InputError("solver.checkpoint is used only by solver=network; add that.")
        if self.rank is not None and self.subspace_tolerance is not None:
            raise InputError("Set only one of dictionary.rank and dictionary.tolerance.")

    def idle(self, images: bool) -> dict[str, str]:
        """The keywords that have no effect on this run, each with the reason."""
        looping = "iterations tolerance step momentum precondition prior prior_strength refine_iterations"
        fitted = "correct_b0 correct_spikes correct_delay correct_motion"
        rules = [
            (self.prior != "total_variation", "prior_strength", "the prior is not total_variation"),
            (self.refine == "none", "refine_iterations", "refine is none"),
            (self.search == "exhaustive", "epsilon stop", "exhaustive search is exact"),
            (self.solver != "ipg", looping, f"solver={self.solver} does not use it"),
            (
                images,
                f"{looping} demodulate prewhiten virtual_coils {fitted}",
                "images are matched as they are",
            ),
            (
                self.solver == "network",
                "rank subspace_tolerance search epsilon stop density",
                "the network brings its own",
            ),
        ]
        return {name: reason for holds, names, reason in rules if holds for name in names.split()}


@dataclass(frozen=True)
class Axis:
    """One parameter's values in a grid."""

    min: float | None = setting(None, "The lowest value")
    max: float | None = setting(None, "The highest value")
    count: int | None = setting(None, "How many values")
    spacing: str = setting("linear", "Of the values", choices=("log", "linear"))
    points: list[float] | None = setting(None, "A list, in place of the other four")

    @property
    def size(self) -> int:
        """The number of values; 0 if the grid lacks this axis."""
        return len(self.points) if self.points is not None else self.count or 0

    def check(self, name: str) -> None:
        key, is_time = f"dictionary.{name}", name.endswith("_ms")
        if self.points is not None:
            lowest, highest = min(self.points, default=1), max(self.points, default=1)
        elif (self.min, self.max, self.count) == (None, None, None) and not is_time:
            return
        elif self.min is None or self.max is None or self.count is None:
            raise InputError(f"{key} needs min, max and count, or else a list of points.")
        else:
            lowest, highest = self.min, self.max
        if self.size < 1 or lowest > highest:
            cause = (
                "has no points" if self.size < 1 else f"has its min, {lowest:g}, above its max, {highest:g}"
            )
            raise InputError(f"The grid is empty: {key} {cause}.")
        if lowest <= 0 and (name != "df_hz" or (self.points is None and self.spacing == "log")):
            reason = " with log spacing" if name == "df_hz" else ""
            raise InputError(f"{key} goes down to {lowest:g}, but must be positive{reason}.")
        if name == "t1_ms" and highest < 20:
            raise InputError(f"{key} ends at {highest:g} ms, which looks like seconds. Give milliseconds.")
        if name == "b1" and highest > 10:
            raise InputError(f"{key} goes up to {highest:g}, which looks like percent. The nominal B1 is 1.")


@dataclass(frozen=True)
class Grid:
    """The parameters for which a model is simulated."""

    t1_ms: Axis = setting({"min": 100, "max": 5000, "count": 241, "spacing": "log"}, "The axis of T1")
    t2_ms: Axis = setting(
        {
            "min": follows("data.name", 10, phantom=20),
            "max": follows("data.name", 2000, phantom=1800),
            "count": 202,
            "spacing": "log",
        },
        "The axis of T2",
    )
    df_hz: Axis = setting({}, "The axis of off-resonance")
    b1: Axis = setting({}, "The axis of the factor on the flip angles")
    t2_below_t1: bool = setting(follows("data.name", True, phantom=False), "Drop the atoms with T2 ≥ T1")

    def __post_init__(self) -> None:
        for name, axis in self.axes.items():
            axis.check(name)

    @property
    def axes(self) -> dict[str, Axis]:
        return {name: axis for name, axis in vars(self).items() if isinstance(axis, Axis)}
