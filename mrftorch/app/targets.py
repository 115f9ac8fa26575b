"""A user's own signal model, operator or prior, named in the settings by Hydra's `_target_`."""

import inspect
import sys
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import get_object, instantiate

from mrftorch.app.failures import describe
from mrftorch.errors import InputError


def build_target(key: str, node: Any, **offered: Any) -> Any:
    """Call the target of the setting `key` with its arguments, and with those `offered` that it names."""
    if not isinstance(node, Mapping) or not isinstance(node.get("_target_"), str):
        raise InputError(
            f"{key} is {node}; name your own class as in '{key}={{_target_:mine.Name,width:2}}'."
        )
    _look_in_the_working_folder()
    try:
        factory = instantiate({**node, "_partial_": True}, _convert_="all")
        if node.get("_partial_"):
            return factory
        named = inspect.signature(get_object(node["_target_"])).parameters
        return factory(
            **{name: value for name, value in offered.items() if name in named and name not in node}
        )
    except (InstantiationException, TypeError, ValueError) as error:
        cause = str(error).splitlines()[0] if error.__cause__ is None else describe(error.__cause__)
        raise InputError(f"{key}: cannot make {node['_target_']}: {cause}") from error


def target_files(values: Mapping[str, Any]) -> list[Path]:
    """The source of the modules that these settings name, found without running them."""
    nodes = [value for value in values.values() if isinstance(value, Mapping) and "_target_" in value]
    if nodes:
        _look_in_the_working_folder()
    specs = [find_spec(str(node["_target_"]).partition(".")[0] or "sys") for node in nodes]
    files = [Path(spec.origin) for spec in specs if spec and spec.has_location and spec.origin]
    return [
        each for file in files for each in (file.parent.glob("*.py") if file.stem == "__init__" else [file])
    ]


def _look_in_the_working_folder() -> None:
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
