"""Flip angles, RF phases and timings, from one table or from a file for each quantity."""

import logging
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from mrftorch._runtime.memory import require_memory
from mrftorch.errors import InputError
from mrftorch.io.arrays import as_numbers, listing, split_source
from mrftorch.io.columns import Column, read_columns

Setting = float | Sequence[float] | str | Path | None

_FACTORS = {"deg": math.pi / 180, "rad": 1.0, "us": 1e-6, "ms": 1e-3, "s": 1.0}
_ANGLES, _TIMES = ("deg", "rad"), ("ms", "s", "us")
_UNITS = {"flip": _ANGLES, "tr": _TIMES, "te": _TIMES, "rf_phase": _ANGLES}
_NOMINAL_KEYS = {"flip": "nominal_flip_deg", "tr": "base_tr_ms", "te": "base_te_ms"}

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Train:
    """One quantity in `unit`. One that `repeats` was given as a number or a pattern, and has no length."""

    values: np.ndarray
    unit: str
    label: str
    repeats: bool


def read_schedule(
    schedule: str | Path | None = None,
    *,
    flip_deg: Setting = None,
    flip_rad: Setting = None,
    tr_ms: Setting = None,
    tr_s: Setting = None,
    te_ms: Setting = None,
    te_s: Setting = None,
    rf_phase_deg: Setting = None,
    rf_phase_rad: Setting = None,
    nominal_flip_deg: float | None = None,
    base_tr_ms: float | None = None,
    base_te_ms: float | None = None,
    frames: int | None = None,
    skip: int | None = None,
) -> dict[str, Tensor]:
    """Read the arguments of `Schedule`: those of "flip", "tr", "te" and "rf_phase" that are given.

    Each is (frames,), in radians or seconds and in double precision.

    Args:
        schedule: A text table, .mat, .npz or .npy file. Columns named like `flip_deg` or `TR (ms)` are found.
        flip_deg: Like the seven after it, this overrides the table and states the unit. It is a number, a
            list to repeat, "NAME" in the table, "FILE" or "FILE:NAME".
        nominal_flip_deg: The flip angle of which the file holds fractions.
        base_tr_ms: Added to each TR, as `base_te_ms` is to each TE.
        frames: Use only this many frames from the start.
        skip: Leave out this many entries at the start, such as an inversion that has no image.

    >>> read_schedule(flip_deg=[10, 20], tr_ms=12, frames=3)["tr"].tolist()
    [0.012, 0.012, 0.012]
    """
    settings: dict[str, dict[str, Setting]] = {
        "flip": {"deg": flip_deg, "rad": flip_rad},
        "tr": {"ms": tr_ms, "s": tr_s},
        "te": {"ms": te_ms, "s": te_s},
        "rf_phase": {"deg": rf_phase_deg, "rad": rf_phase_rad},
    }
    nominals = {"flip": nominal_flip_deg, "tr": base_tr_ms, "te": base_te_ms}
    table = [] if schedule is None else read_columns(schedule, "sequence.schedule")
    _require_units(table, settings, nominal_flip_deg is not None)
    trains = {}
    for quantity, options in settings.items():
        train = _train(quantity, options, table, nominals.get(quantity))
        if train is not None:
            trains[quantity] = train
    if table:
        names = listing(column.name for column in table)
        if "flip" not in trains:
            raise InputError(
                f"Found no flip angles in {schedule}, which holds {names}. Set sequence.flip_deg=NAME or "
                "sequence.flip_rad=NAME, and likewise sequence.tr_ms, te_ms and rf_phase_deg."
            )
        used = [train.label for train in trains.values()]
        if unused := [c.name for c in table if c.label not in used and (c.unit or not c.name.isidentifier())]:
            logger.warning("Not used from %s: %s.", schedule, listing(unused))
    trains = _without_start(trains, skip)
    frames = _frame_count(list(trains.values()), frames)
    result = {}
    for quantity, train in trains.items():
        _check_plausible(quantity, train)
        result[quantity] = np.resize(train.values, frames) * _FACTORS[train.unit]
    if "tr" in result and "te" in result and (late := result["te"] > result["tr"] * (1 + 1e-9)).any():
        frame = int(late.argmax())
        raise InputError(
            f"TE ({trains['te'].label}) exceeds TR ({trains['tr'].label}) at frame {frame}: "
            f"{result['te'][frame] * 1e3:g} ms > {result['tr'][frame] * 1e3:g} ms. Are they swapped, or in "
            "other units?"
        )
    return {quantity: torch.from_numpy(values) for quantity, values in result.items()}


def _require_units(table: list[Column], settings: dict[str, dict[str, Setting]], fractions: bool) -> None:
    """Name all the columns that lack a unit at once."""
    unset = [name for name, options in settings.items() if all(each is None for each in options.values())]
    bare = [column for column in table if column.quantity in unset and column.unit is None]
    bare = [column for column in bare if not (column.quantity == "flip" and (fractions or column.relative))]
    if bare:
        names = [re.sub(r"[^\w.]", "", column.name)[:60] for column in bare]
        keys = [f"{column.quantity}_{_UNITS[str(column.quantity)][0]}" for column in bare]
        example = " ".join(f"sequence.{key}={name}" for key, name in zip(keys[:4], names, strict=False))
        raise InputError(
            f"{bare[0].label} has no unit in its name. For degrees and milliseconds set {example}; "
            "for radians or seconds, use the keys that end in _rad or _s."
        )


def _train(
    quantity: str, options: dict[str, Setting], table: list[Column], nominal: float | None
) -> _Train | None:
    given = [(unit, setting) for unit, setting in options.items() if setting is not None]
    keys = [f"sequence.{quantity}_{unit}" for unit in options]
    if len(given) > 1:
        raise InputError(f"Set only one of {keys[0]} and {keys[1]}.")
    unit, setting = given[0] if given else (None, None)
    key = f"sequence.{quantity}_{unit or _UNITS[quantity][0]}"
    if isinstance(setting, str | Path):
        train = _from_column(_named_column(quantity, setting, table, key), quantity, unit, nominal)
    elif unit is not None:
        train = _Train(as_numbers(setting, key), unit, key, repeats=True)
    elif found := [column for column in table if column.quantity == quantity]:
        if len(found) > 1:
            labels = listing(column.label for column in found)
            raise InputError(f"Several columns could be {quantity}: {labels}. Set {key}=NAME.")
        train = _from_column(found[0], quantity, None, nominal)
    elif nominal is not None:
        raise InputError(f"sequence.{_NOMINAL_KEYS[quantity]} has nothing to apply to. Set {key}=FILE.")
    else:
        return None
    if nominal is None:
        return train
    if not 0 <= nominal < math.inf:
        raise InputError(
            f"sequence.{_NOMINAL_KEYS[quantity]} must be finite and not negative, not {nominal}."
        )
    if quantity != "flip":
        return replace(train, values=train.values + nominal * _FACTORS["ms"] / _FACTORS[train.unit])
    if (largest := np.abs(train.values).max()) > 3:
        raise InputError(
            f"{train.label} reaches {largest:g}, so it holds no fractions. Unset sequence.nominal_flip_deg."
        )
    return replace(train, values=train.values * nominal, unit="deg")


def _named_column(quantity: str, source: str | Path, table: list[Column], key: str) -> Column:
    def plain(name: str) -> str:
        return re.sub(r"[\W_]", "", name.lower())

    file, name = split_source(source)
    if file is not None or not table:
        name = name if file else None
        table = read_columns(file or source, key, one_quantity=name is None)
    if name is None:
        found = table if len(table) == 1 else [column for column in table if column.quantity == quantity]
    else:
        found = (
            [column for column in table if column.name == name]
            or [
                column
                for column in table
                if plain(name) in map(plain, (column.name, *column.name.split(".")))
            ]
            or [column for index, column in enumerate(table) if name == f"column{index}"]
        )
    if len(found) != 1:
        raise InputError(
            f"{key}={source} names no single file or column. The columns are "
            f"{listing(column.name for column in table)}. Set {key}={f'{file}:' if file else ''}NAME."
        )
    return found[0]


def _from_column(column: Column, quantity: str, unit: str | None, nominal: float | None) -> _Train:
    if column.relative and nominal is None and quantity in _NOMINAL_KEYS:
        raise InputError(
            f"{column.label} is relative to a nominal value. Set sequence.{_NOMINAL_KEYS[quantity]}."
        )
    if column.unit and (column.unit not in _UNITS[quantity] or unit not in (None, column.unit)):
        raise InputError(
            f"{column.label} is in {column.unit} by its name, so it cannot be "
            f"{quantity}_{unit or _UNITS[quantity][0]}. Correct the name or the setting."
        )
    unit = unit or column.unit or "deg"  # only fractions of a nominal flip get here without a unit
    values = column.load()
    return _Train(np.atleast_1d(values), unit, column.label, repeats=values.ndim == 0)


def _without_start(trains: dict[str, _Train], skip: int | None) -> dict[str, _Train]:
    """Only the longest parts are cut: a shorter one has no entry for a pulse without an image."""
    if skip is None and (flip := trains.get("flip")) and len(flip.values) > 2:
        degrees = np.abs(flip.values) * _FACTORS[flip.unit] / _FACTORS["deg"]
        if 170 <= degrees[0] <= 190 and np.median(degrees) < 100:
            logger.warning(
                "%s starts with %.0f°, like an inversion, which is played as frame 0. If it has no image, "
                "set sequence.skip=1 and its delay as sequence.inversion_ms; if it has, sequence.skip=0 "
                "sequence.inversion_ms=null.",
                flip.label,
                degrees[0],
            )
    if not skip:
        return trains
    longest = max((len(train.values) for train in trains.values() if not train.repeats), default=0)
    if not 0 < skip < longest:
        raise InputError(f"sequence.skip is {skip}, but the schedule's files have {longest} entries.")
    cut = [name for name, train in trains.items() if not train.repeats and len(train.values) > longest - skip]
    return trains | {name: replace(trains[name], values=trains[name].values[skip:]) for name in cut}


def _frame_count(trains: list[_Train], frames: int | None) -> int:
    lengths = [len(train.values) for train in trains if not train.repeats]
    described = listing(f"{len(t.values)} in {Path(t.label).name}" for t in trains if not t.repeats)
    if frames is None:
        if len(set(lengths)) > 1:
            raise InputError(
                f"The schedule's parts differ in length: {described}. Is one truncated? "
                "To use the start of each, set sequence.frames."
            )
        return lengths[0] if lengths else max((len(train.values) for train in trains), default=1)
    if frames < 1:
        raise InputError(f"sequence.frames must be at least 1, not {frames}.")
    if lengths and frames > min(lengths):
        raise InputError(f"sequence.frames is {frames}, but there are only {described}.")
    require_memory(64 * frames, f"A schedule of {frames:,} frames", "Lower sequence.frames.")
    return frames


def _check_plausible(quantity: str, train: _Train) -> None:
    values, unit = train.values, train.unit
    largest, typical = np.abs(values).max(), np.median(values) * _FACTORS[unit]
    problem = likely = None
    if quantity in ("tr", "te"):
        shortest = 5e-4 if quantity == "tr" else 2e-5
        if values.min() < 0 or (quantity == "tr" and values.min() == 0):
            problem = f"Times must be positive. If these add to a base, set sequence.base_{quantity}_ms."
        elif 0 < typical < shortest:
            likely = "ms" if unit == "us" else "s"
        elif typical > (3 if quantity == "tr" else 0.9):
            likely = "ms" if unit == "s" else "us"
    elif quantity == "flip":
        if largest == 0:
            problem = "Without a pulse there is no signal."
        elif largest * _FACTORS[unit] > 2 * math.pi:
            problem, likely = ("Is it another quantity?", None) if unit == "deg" else (None, "deg")
        elif unit == "deg" and largest <= 3.15 and not train.repeats:
            problem = "For radians set sequence.flip_rad; for fractions, sequence.nominal_flip_deg."
    elif unit == "deg" and 0 < largest <= 6.3 and (values % 1).any():
        likely = "rad"
    elif unit == "rad" and largest > 6.3 and not (2 * values % 1).any():
        likely = "deg"
    if likely == "us":
        problem = f"If it is in microseconds, name the column {quantity}_us."
    elif likely:
        problem = f"If it is in {likely}, give it as {quantity}_{likely}."
    if problem:
        span = (
            f"is {values[0]:g}" if np.ptp(values) == 0 else f"runs from {values.min():g} to {values.max():g}"
        )
        raise InputError(f"{train.label} {span}, which is implausible for {quantity}_{unit}. {problem}")
