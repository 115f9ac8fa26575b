"""The signal model that the `sequence` settings describe."""

import logging
import math
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from mrftorch.app.config import Job
from mrftorch.app.data import chosen_slices, follows_pulseq
from mrftorch.app.settings import CountedData, PhantomData, Sequence, Train
from mrftorch.app.targets import build_target
from mrftorch.errors import InputError
from mrftorch.io.columns import read_columns
from mrftorch.io.schedules import read_schedule
from mrftorch.physics import FISP, BalancedSSFP, Delay, Inversion, Schedule, T2Prep
from mrftorch.physics.schedule import Preparation
from mrftorch.physics.trains import fisp_schedule, paper_schedule

if TYPE_CHECKING:
    from mrftorch.io import Pulseq

_PREPARATIONS: dict[str, Any] = {"inversion_ms": Inversion, "t2prep_ms": T2Prep, "delay_ms": Delay}
_EXAMPLE = "[{frame:0,inversion_ms:21},{frame:[47,94],delay_ms:500},{frame:94,t2prep_ms:30}]"

logger = logging.getLogger(__name__)


def read_pulseq(job: Job, atom_frames: int | None) -> "Pulseq | None":
    """The job's Pulseq file, if any. With a dictionary of `atom_frames`, only its sampling is needed."""
    sequence, data = job.sequence, job.data
    if sequence.path is None:
        return None
    from mrftorch.io.pulseq.sequence import read_sequence

    beats = None if sequence.heartbeat_ms is None else np.divide(sequence.heartbeat_ms, 1e3)
    slices = [0] if isinstance(data, PhantomData) else chosen_slices(data) if follows_pulseq(job) else None
    part = {name: getattr(data, name) for name in ("group", "measurement") if hasattr(data, name)}
    pulseq = read_sequence(
        sequence.path,
        frames=sequence.frames,
        slices=slices,
        heartbeat=beats,
        timed_by=data.path if isinstance(data, CountedData) else None,
        atom_frames=None if isinstance(data, PhantomData) else atom_frames,
        **part,
    )
    logger.info("%s", pulseq)
    if problem := pulseq.missing_timing():
        raise InputError(
            f"{problem} No time stamps in the data tell it. Set it, as in sequence.heartbeat_ms=1000."
        )
    if pulseq.model is None and isinstance(data, PhantomData):
        raise InputError(f"{sequence.path} is read as one frame, and a phantom needs a train of them.")
    return pulseq


def build_model(sequence: Sequence, pulseq: "Pulseq | None" = None) -> Any:
    """bSSFP, FISP or the user's own model, on their schedule."""
    if pulseq is None:
        schedule, profile = build_schedule(sequence), _slice_profile(sequence.slice_profile)
    elif pulseq.model is None or sequence.model is None:
        return pulseq.model
    else:
        schedule, profile = pulseq.model.schedule, pulseq.model.slice_profile
    if sequence.model is not None:
        return build_target("sequence.model", sequence.model, schedule=schedule, slice_profile=profile)
    return (FISP if sequence.name == "fisp" else BalancedSSFP)(schedule, slice_profile=profile)


def standalone_model(sequence: Sequence) -> Any:
    """The model where there are no data to consult, as in training."""
    if sequence.path is None:
        return build_model(sequence)
    from mrftorch.io import read_pulseq

    beats: Any = None if sequence.heartbeat_ms is None else np.divide(sequence.heartbeat_ms, 1e3)
    pulseq = read_pulseq(sequence.path, frames=sequence.frames, slices=[0], heartbeat=beats)
    if pulseq.model is None:
        raise InputError(f"{sequence.path} is read as one frame, and training needs a train of them.")
    return build_model(sequence, pulseq)


def has_own_flips(sequence: Sequence) -> bool:
    return any(
        each is not None for each in (sequence.path, sequence.schedule, sequence.flip_deg, sequence.flip_rad)
    )


def build_schedule(sequence: Sequence) -> Schedule:
    """The built-in train gives whatever the user's schedule leaves out."""
    built_in = fisp_schedule if sequence.name == "fisp" else paper_schedule
    table = {field.name: getattr(sequence, field.name) for field in fields(Train)}
    if not (own_flips := has_own_flips(sequence)):
        table["frames"] = sequence.frames or built_in().frames
    given = read_schedule(**table) if own_flips or _sets_more(table) else {}
    default = built_in(len(given["flip"]) if own_flips else table["frames"])
    trains: dict[str, Any] = {"flip": default.flip, "tr": default.tr, "te": default.fixed_te}
    # Flips of both signs hold the alternation already.
    trains["rf_phase"] = 0.0 if own_flips and (given["flip"] < 0).any() else default.rf_phase
    if own_flips:
        _warn_of_assumptions(sequence.name, given, trains)
    return Schedule(**(trains | given), preparations=_preparations(sequence))


def _sets_more(table: dict[str, Any]) -> bool:
    return any(value is not None for key, value in table.items() if key != "frames")


def _warn_of_assumptions(name: str, given: dict[str, Tensor], defaults: dict[str, Any]) -> None:
    assumed = []
    if "tr" not in given:
        assumed.append(f"TR {1e3 * defaults['tr'][0]:g} ms (sequence.tr_ms)")
    if "te" not in given and defaults["te"] is not None:
        assumed.append(f"TE {1e3 * defaults['te'][0]:g} ms (sequence.te_ms)")
    if "rf_phase" not in given and name == "bssfp" and isinstance(defaults["rf_phase"], Tensor):
        assumed.append("an alternating RF phase (sequence.rf_phase_deg)")
    if assumed:
        logger.warning("The schedule leaves some things open; assuming %s.", ", ".join(assumed))


def _preparations(sequence: Sequence) -> list[Preparation]:
    played = [
        each for entry in sequence.preparations for each in _parse(entry, sequence.inversion_efficiency)
    ]
    if sequence.inversion_ms is None:
        return played
    if any(isinstance(each, Inversion) and each.frame == 0 for each in played):
        raise InputError(
            "sequence.preparations has an inversion at frame 0, and sequence.inversion_ms adds another. "
            "Set sequence.inversion_ms=null."
        )
    return [Inversion(0, sequence.inversion_ms / 1e3, sequence.inversion_efficiency), *played]


def _parse(entry: Any, efficiency: float) -> list[Preparation]:
    kinds = [key for key in entry if key != "frame"] if isinstance(entry, dict) and "frame" in entry else []
    if len(kinds) != 1 or kinds[0] not in _PREPARATIONS or not _is_number(entry[kinds[0]]):
        raise InputError(
            f"sequence.preparations holds {entry}. Each entry has a frame, or a list of them, and one of "
            f"{', '.join(_PREPARATIONS)}, as in {_EXAMPLE}."
        )
    kind, seconds = _PREPARATIONS[kinds[0]], entry[kinds[0]] / 1e3
    frames = entry["frame"] if isinstance(entry["frame"], list) else [entry["frame"]]
    return [kind(frame, seconds, *([efficiency] if kind is Inversion else [])) for frame in frames]


def _slice_profile(setting: Any) -> Tensor | None:
    if setting is None:
        return None
    if isinstance(setting, str):
        columns = read_columns(setting, "sequence.slice_profile", one_quantity=True)
        if len(columns) != 1:
            raise InputError(
                f"sequence.slice_profile: {setting} holds {len(columns)} vectors; it must hold one."
            )
        return torch.as_tensor(columns[0].load().tolist(), dtype=torch.float64)
    if not isinstance(setting, list) or not all(map(_is_number, setting)):
        raise InputError(f"sequence.slice_profile is {setting}; give a file, or a list such as [0.3,0.9,1].")
    return torch.tensor(setting, dtype=torch.float64)


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and math.isfinite(value)
