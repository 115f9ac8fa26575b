"""From Hydra's composed config to checked `Settings`."""

import difflib
import math
import os
from collections.abc import Iterator
from dataclasses import asdict, fields, is_dataclass
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from mrftorch.app import settings as schema
from mrftorch.app.settings import Settings
from mrftorch.errors import InputError

_OPTIONS = {
    "data=phantom": schema.PhantomData,
    "data=series": schema.SeriesData,
    "data=kspace": schema.KspaceData,
    "data=ismrmrd": schema.IsmrmrdData,
    "dictionary=grid": schema.GridAtoms,
    "dictionary=file": schema.FileAtoms,
}
_CHOICES = {
    "preset": ("paper", "scanner", "series"),
    "device": ("auto", "cpu", "cuda"),
    "data.truth_unit": (None, "s", "ms"),
    "sequence.name": ("bssfp", "fisp"),
    "sampling.name": ("epi", "epi_random", "spiral", "radial"),
    "search.name": ("cover_tree", "exhaustive"),
    "search.stop": ("node", "level"),
    "solver.name": ("ipg", "template", "network"),
    "solver.density": ("real", "complex"),
    "solver.prior": ("none", "total_variation"),
    "refine.name": ("none", "gauss_newton"),
} | {f"dictionary.{axis}.spacing": ("log", "linear") for axis in ("t1_ms", "t2_ms", "df_hz", "b1")}
_LIMITS = {
    "seed": (0, 2**32),
    "data.coils": (1, math.inf),
    "data.virtual_coils": (1, math.inf),
    "sequence.frames": (1, 10**6),
    "sequence.inversion_ms": (0, math.inf),
    "sequence.inversion_efficiency": (0, 1),
    "dictionary.rank": (1, math.inf),
    "dictionary.tolerance": (0, 1),
    "sampling.ratio": (1, math.inf),
    "search.epsilon": (0, math.inf),
    "solver.iterations": (1, math.inf),
    "refine.iterations": (0, math.inf),
    "solver.tolerance": (0, 1),
    "solver.prior_strength": (0, math.inf),
}
_STEP_RULES = ("auto", "ratio", "backtracking", "lipschitz")


def register() -> None:
    """Give Hydra the schemas and resolvers that the files in `conf/` refer to."""
    store = ConfigStore.instance()
    store.store("settings_schema", Settings)
    for option, node in _OPTIONS.items():
        store.store(f"{option.partition('=')[2]}_schema", node)
    OmegaConf.register_new_resolver(
        "pick", lambda key, table: table.get(key, table.get("else")), replace=True
    )
    OmegaConf.register_new_resolver(
        "unless", lambda given, value: value if given is None else None, replace=True
    )
    OmegaConf.register_new_resolver("suitable_preset", _suitable_preset, replace=True)


def resolve(composed: DictConfig) -> Settings:
    """The settings of one job. Whatever can be refused without opening a file is refused here."""
    try:
        _check_value("preset", composed.preset)
        settings = OmegaConf.to_object(composed)
    except MissingMandatoryValue as error:
        raise InputError(f"{error.full_key} is needed, but not set.") from error
    except OmegaConfBaseException as error:
        raise InputError(f"{error.full_key}: {str(error).splitlines()[0]}") from error
    assert isinstance(settings, Settings)
    for key, value in _walk(settings):
        _check_value(key, value)
    _check_combination(settings)
    return settings


def flat(settings: Settings) -> dict[str, Any]:
    """Every setting under its dotted key."""
    return dict(_walk(settings))


def unknown_key(key: str) -> str:
    """What to tell somebody who set `key`, which this job does not have."""
    owners: dict[str, list[str]] = {known: [] for known in _keys(Settings)}
    for option, node in _OPTIONS.items():
        for known in _keys(node, option.partition("=")[0] + "."):
            owners.setdefault(known, []).append(option)
    if owners.get(key):
        return f"{key} is a setting of {' or '.join(owners[key])} only."
    close = [known for known in owners if known.endswith(f".{key}")] or difflib.get_close_matches(key, owners)
    advice = f"Did you mean {close[0]}?" if close else "mrftorch --cfg job lists the settings."
    return f"There is no setting {key}. {advice}"


def input_files(settings: Settings) -> list[Path]:
    """Every path that the settings might mean as an input, whether or not it exists."""
    groups = (settings.data, settings.sequence, settings.dictionary, settings.solver)
    values = [value for group in groups for key, value in asdict(group).items() if key != "name"]
    texts = [each for value in values for each in (value if isinstance(value, list) else [value])]
    names = [name for text in texts if isinstance(text, str) for name in (text, text.rpartition(":")[0])]
    return [Path(os.path.expanduser(name)) for name in names if name]  # noqa: PTH111  (never raises)


def _suitable_preset(*, _root_: DictConfig) -> str:
    data = _root_.data
    if data.name not in ("phantom", "series") or _root_.sampling.name in ("spiral", "radial"):
        return "scanner"
    if data.name == "series":
        return "series"
    return "paper" if data.snr_db is None and data.coils == 1 else "scanner"


def _keys(node: Any, prefix: str = "") -> Iterator[str]:
    for field in fields(node):
        yield prefix + field.name
        if is_dataclass(field.type):
            yield from _keys(field.type, f"{prefix}{field.name}.")


def _walk(node: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    known = {field.name for field in fields(node)}
    for name, value in vars(node).items():
        if name not in known:  # Hydra's + appends any key, even to a typed config.
            raise InputError(unknown_key(prefix + name))
        if is_dataclass(value):
            yield from _walk(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def _check_value(key: str, value: Any) -> None:
    if key in _CHOICES and value not in _CHOICES[key]:
        raise InputError(f"{key} is {value!r}; choose from {', '.join(filter(None, _CHOICES[key]))}.")
    numbers = value if isinstance(value, list) else [value]
    if any(isinstance(each, float) and not math.isfinite(each) for each in numbers):
        raise InputError(f"{key} is {value}; give finite numbers.")
    if key in _LIMITS and value is not None:
        low, high = _LIMITS[key]
        if not low <= value <= high:
            allowed = f"{low} or more" if high == math.inf else f"from {low} to {high:,}"
            raise InputError(f"{key} is {value:g}, but must be {allowed}.")


def _check_combination(settings: Settings) -> None:
    data, solver, ratio = settings.data, settings.solver, settings.sampling.ratio
    if solver.step not in _STEP_RULES and not (type(solver.step) in (int, float) and solver.step > 0):
        raise InputError(
            f"solver.step is {solver.step!r}; give a positive number, or {', '.join(_STEP_RULES)}."
        )
    if solver.name == "network" and solver.checkpoint is None:
        raise InputError("solver=network needs solver.checkpoint=FILE, from a training run.")
    if solver.name == "network" and settings.dictionary.name == "file":
        raise InputError(
            "solver=network brings the dictionary it was trained with; leave out dictionary=file."
        )
    if solver.name != "network" and solver.checkpoint is not None:
        raise InputError("solver.checkpoint is used only by solver=network; add that.")
    if isinstance(data, schema.RawData) and ratio is not None:
        raise InputError(f"data={data.name} takes its sampling from the file; leave out sampling.ratio.")
    if not isinstance(data, schema.RawData) and ratio is None:
        raise InputError("sampling.ratio is null; give 1 for full sampling.")
    if settings.dictionary.rank is not None and settings.dictionary.tolerance is not None:
        raise InputError("Set only one of dictionary.rank and dictionary.tolerance.")
    if settings.dictionary.name == "file" and (settings.refine.name != "none" or settings.uncertainty):
        raise InputError(
            "Refinement and uncertainty need the derivatives of a signal model, and a dictionary from a "
            "file has none. Describe the sequence and use dictionary=grid, or leave both out."
        )
