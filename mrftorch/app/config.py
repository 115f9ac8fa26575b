"""The edge of the command: from Hydra's composed config to a checked `Job` of plain values."""

import difflib
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from mrftorch._runtime.settings import Setting, filled, settings_of
from mrftorch.app import schema
from mrftorch.app.settings import (
    CHOICES,
    Command,
    Data,
    LabDictionary,
    MeasuredData,
    PhantomData,
    RawData,
    Sampling,
    Sequence,
)
from mrftorch.errors import InputError
from mrftorch.options import Grid, Options

# What tells a file's name from an array's. A BART pair goes by either suffix, or by none.
_FILE_SUFFIX = re.compile(
    r"\.(mat|np[yz]|nii|gz|cfl|hdr|h5|hdf5|mrd|csv|t[sx][vt]|seq|dat|dcm)$", re.IGNORECASE
)
_ALWAYS_FILES = ("path", "checkpoint", "schedule", "truth", "mask", "b1_map", "b0_map", "labels", "regions")
_FOR_PULSEQ = ("name", "path", "frames", "heartbeat_ms", "model")


@dataclass(frozen=True)
class Job:
    """One run's settings, checked as far as is possible without reading a file.

    Attributes:
        keywords: What the user set of `options`, for `reconstruct`.
        values: Every setting by its key; None for those that have no effect on this run.
        inputs: The files and folders that settings name, by key.
        unused: A sentence for each setting outside `options` that was given, and has no effect.
        matched: Whether the data are images that need no operator.
    """

    command: Command
    data: Data
    sequence: Sequence
    atoms: Grid | LabDictionary
    sampling: Sampling
    options: Options
    keywords: dict[str, Any]
    values: dict[str, Any]
    inputs: list[tuple[str, Path]]
    unused: list[str]
    matched: bool


def resolve(composed: DictConfig) -> Job:
    """The job that `composed` describes. It needs no torch, so a mistake is told at once."""
    choices = {group: composed[group].name for group in CHOICES}
    for group, choice in choices.items():
        Setting(None, "", choices=tuple(CHOICES[group]), kind=str).check(choice, f"{group}.name")
    settings = schema.settings_for(**choices)
    written = _flat(OmegaConf.to_container(composed), settings)
    settings["preset"].check(composed.preset, "preset")
    values, given = checked_values(composed, settings), []
    for key in values:
        group = key.partition(".")[0]
        usual = (
            settings[key]
            if key.endswith(".name")
            else schema.chosen(settings[key], group, values.get(f"{group}.name", ""))
        )
        if written[key] != schema.written_default(usual):
            given.append(key)

    data: Data = filled(CHOICES["data"][choices["data"]], values, "data.")
    atoms: Grid | LabDictionary = filled(CHOICES["dictionary"][choices["dictionary"]], values, "dictionary.")
    sampling, options = filled(Sampling, values, "sampling."), filled(Options, values)
    sequence = filled(Sequence, values, "sequence.")
    check_sequence(sequence)
    is_played = sequence.name == "pulseq" and isinstance(data, PhantomData)
    if sampling.ratio is None and not (isinstance(data, RawData) or is_played):
        raise InputError("sampling.ratio is null; give 1 for full sampling.")
    _check_combination(data, atoms, sampling, options)
    is_whole = sampling.ratio == 1 and sampling.name.startswith("epi") and sampling.operator is None
    matched = not isinstance(data, PhantomData | RawData) and is_whole and options.solver != "network"
    in_python = {each.key: each.name for each in settings_of(Options)}
    idle = {key: why for key in values if key not in in_python and (why := _why_idle(key, values, data))}
    silent = {key for key, name in in_python.items() if name in options.idle(matched)} | idle.keys()
    return Job(
        filled(Command, values),
        data,
        sequence,
        atoms,
        sampling,
        options,
        {name: values[key] for key, name in in_python.items() if key in given} | {"preset": options.preset},
        {
            key: None if key in silent and not key.endswith(".name") else value
            for key, value in values.items()
        },
        [
            (key, path)
            for key in values
            if settings[key].file and key not in idle
            for path in _inputs(key, values[key])
        ],
        [f"{key.removesuffix('.name')} has no effect: {idle[key]}." for key in given if key in idle],
        matched,
    )


def checked_values(composed: DictConfig, settings: dict[str, Setting]) -> dict[str, Any]:
    """Each of the `settings` by its key."""
    try:
        values = _flat(OmegaConf.to_container(composed, resolve=True, throw_on_missing=True), settings)
    except MissingMandatoryValue as error:
        raise InputError(f"{error.full_key} is needed, but not set.") from error
    except OmegaConfBaseException as error:
        raise InputError(f"{error.full_key}: {str(error).splitlines()[0]}") from error
    for key, value in values.items():
        settings[key].check(value, key)
    return values


def unknown_key(key: str, instead: list[Setting] | None = None) -> str:
    """What to tell somebody who set `key`, which this job does not have. The trainer has `instead`."""
    if instead is not None:
        close = difflib.get_close_matches(key, [each.key for each in instead], 1)
        return f"There is no setting {key}. " + (f"Did you mean {close[0]}?" if close else "See --help.")
    owners: dict[str, list[str]] = {}
    for group, choices in schema.groups().items():
        for choice, settings in choices.items():
            for each in settings:
                owners.setdefault(each.key, []).append(f"{group}={choice}")
    if having := [each for known in owners if f"{known}.".startswith(f"{key}.") for each in owners[known]]:
        return f"{key} is a setting of {' or '.join(dict.fromkeys(having))} only."
    close = [known for known in owners if known.endswith(f".{key}")] or difflib.get_close_matches(key, owners)
    advice = f"Did you mean {close[0]}?" if close else "mrftorch --help lists the settings."
    return f"There is no setting {key}. {advice}"


def _flat(node: Any, settings: dict[str, Setting], prefix: str = "") -> dict[str, Any]:
    values = {}
    for name, value in node.items():
        if (key := f"{prefix}{name}") in settings:
            values[key] = value
        elif isinstance(value, dict) and value:
            values |= _flat(value, settings, f"{key}.")
        else:  # Hydra's + appends any key, even to a typed config.
            raise InputError(unknown_key(key))
    return values


def _why_idle(key: str, values: dict[str, Any], data: Data) -> str | None:
    group, _, name = key.partition(".")
    if group == "sequence" and values["sequence.name"] == "pulseq":
        return None if name in _FOR_PULSEQ else "the sequence comes from sequence.path"
    is_image = isinstance(data, MeasuredData) and values["sequence.frames"] == 1
    if key == "sampling.name" and isinstance(data, RawData):
        return "raw data bring their own sampling"
    if group == "dictionary" and values["solver.name"] == "network":
        return "the network brings its own dictionary"
    if group in ("dictionary", "sequence") and is_image:
        return None if name == "frames" else "one frame gives a plain image"
    if group == "sequence" and values["dictionary.name"] == "file" and not isinstance(data, PhantomData):
        return "the atoms come from dictionary.path"
    if (
        name != "points"
        and values.get(f"{key.rpartition('.')[0]}.points") is not None
        and not key.endswith("points")
    ):
        return "the axis has a list of points"
    if key == "data.dwell_us" and not (values["data.b0_map"] or values.get("data.b0_hz")):
        return "there is no data.b0_map"
    if key == "data.b0_hz" and values["data.b0_map"]:
        return "the field comes from data.b0_map"
    if key == "data.motion_at" and values["data.motion"] is None:
        return "there is no data.motion"
    if key == "data.truth_unit" and values["data.truth"] is None:
        return "there is no data.truth"
    return None


def _inputs(key: str, value: Any) -> list[Path]:
    """The files that a setting names. One that is not there is refused."""
    paths: list[Path] = []
    for text in (each for each in (value if isinstance(value, list) else [value]) if isinstance(each, str)):
        names = [os.path.expanduser(name) for name in (text, text.rpartition(":")[0]) if name]  # noqa: PTH111
        found = [each for name in names for each in (name, f"{name}.cfl") if os.path.exists(each)]  # noqa: PTH110
        if not found and (key.endswith(_ALWAYS_FILES) or any(map(_FILE_SUFFIX.search, names))):
            raise InputError(f"{key}: there is no file {Path(names[-1]).absolute()}.")
        paths += map(Path, found[:1])
    return paths


def check_sequence(sequence: Sequence) -> None:
    is_pulseq, beats = sequence.name == "pulseq", sequence.heartbeat_ms
    if is_pulseq and sequence.path is None:
        raise InputError("sequence=pulseq needs sequence.path=FILE, the .seq file.")
    if not is_pulseq and (sequence.path, beats) != (None, None):
        raise InputError("sequence.path and sequence.heartbeat_ms are for a .seq file; add sequence=pulseq.")
    if beats is not None and any(
        type(each) not in (int, float) for each in (beats if type(beats) is list else [beats])
    ):
        raise InputError(f"sequence.heartbeat_ms is {beats}; give a number, or a list such as [980,1010].")


def _check_combination(data: Data, atoms: Grid | LabDictionary, sampling: Sampling, options: Options) -> None:
    if isinstance(data, RawData) and sampling.ratio is not None:
        raise InputError("Raw data take their sampling from the file; leave out sampling.ratio.")
    if isinstance(data, PhantomData) and data.labels is None and data.tissues is not None:
        raise InputError("data.tissues describes the labels of a file; add data.labels=FILE.")
    if (
        isinstance(data, PhantomData)
        and data.shape is not None
        and not (1 < len(data.shape) < 4 and min(data.shape) > 0)
    ):
        raise InputError(f"data.shape is {data.shape}; give two or three sizes, such as [256,256].")
    if isinstance(data, PhantomData) and data.save and sampling.operator is not None:
        raise InputError("data.save cannot write the sampling of your own operator; leave one of them out.")
    if isinstance(atoms, LabDictionary) and options.solver == "network":
        raise InputError(
            "solver=network brings the dictionary it was trained with; leave out dictionary=file."
        )
    if isinstance(atoms, LabDictionary) and (options.refine != "none" or options.uncertainty):
        raise InputError(
            "Refinement and uncertainty need the derivatives of a signal model, and a dictionary from a "
            "file has none. Describe the sequence and use dictionary=grid, or leave both out."
        )
