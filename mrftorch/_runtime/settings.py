"""The means to define a setting once: a dataclass field holds its name, type, default, limits and help."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, is_dataclass, replace
from numbers import Real
from typing import Any, TypeVar

from mrftorch.errors import InputError

Group = TypeVar("Group")
Lookup = Callable[[str], Any]
REQUIRED = "???"
POSITIVE, NOT_NEGATIVE, FRACTION = (1, math.inf), (0, math.inf), (0, 1)


@dataclass(frozen=True)
class Derived:
    """A default that `rule` works out from other settings, and `text` describes."""

    text: str
    rule: Callable[[Lookup], Any]
    source: str | None = None


def follows(key: str, otherwise: Any, **cases: Any) -> Derived:
    """A default for each of some values of the setting `key`."""
    text = "".join(f"{spelt(value)} for {case}, " for case, value in cases.items())
    return Derived(f"{text}else {spelt(otherwise)}", lambda get: cases.get(get(key), otherwise), key)


@dataclass(frozen=True)
class Setting:
    """One setting: `key` in the command, and `name` in Python. `file` marks one that may name an input."""

    default: Any
    help: str
    key: str = ""
    choices: tuple[Any, ...] = ()
    limits: tuple[float, float] | None = None
    file: bool = False
    name: str = ""
    kind: Any = Any

    def default_for(self, get: Lookup) -> Any:
        value = self.default
        while isinstance(value, Derived):
            value = value.rule(get)
        return value

    def check(self, value: Any, label: str) -> None:
        """Refuse a `value` that this setting cannot have. With any type allowed, `choices` are its words."""
        if self.choices and value not in self.choices and (self.kind is not Any or isinstance(value, str)):
            raise InputError(f"{label} is {value!r}; choose from {', '.join(filter(None, self.choices))}.")
        numbers = value if isinstance(value, list) else [value]
        if any(isinstance(each, float) and not math.isfinite(each) for each in numbers):
            raise InputError(f"{label} is {value}; give finite numbers.")
        if self.limits is not None and value is not None:
            low, high = self.limits
            if not (isinstance(value, Real) and low <= float(value) <= high):
                allowed = f"{low} or more" if high == math.inf else f"from {low} to {high:,}"
                raise InputError(f"{label} is {spelt(value)}, but must be {allowed}.")


def setting(default: Any, help: str, **details: Any) -> Any:
    """The dataclass field for a `Setting`."""
    return field(metadata={"setting": Setting(default, help, **details)})


def settings_of(group: Any, prefix: str = "") -> list[Setting]:
    """The settings in a dataclass, whose keys are `prefix` and their names unless they state one."""
    found = [(each, each.metadata["setting"]) for each in fields(group)]
    return [replace(own, key=own.key or prefix + f.name, name=f.name, kind=f.type) for f, own in found]


def leaves_of(group: Any, prefix: str = "") -> list[Setting]:
    """As `settings_of`, but a setting that is a dataclass gives its members, with the defaults it states."""
    leaves = []
    for outer in settings_of(group, prefix):
        members = settings_of(outer.kind, f"{outer.key}.") if is_dataclass(outer.kind) else []
        leaves += [replace(each, default=outer.default.get(each.name, each.default)) for each in members]
        leaves += [] if members else [outer]
    return leaves


def filled(group: type[Group], values: Mapping[str, Any], prefix: str = "") -> Group:
    """A `group` from `values` by key, with defaults for those that are absent."""
    leaves = {each.key: each for each in leaves_of(group, prefix)}

    def get(key: str) -> Any:
        return leaves[key].default_for(get) if key in leaves and key not in values else values.get(key)

    def build(kind: Any, prefix: str) -> Any:
        parts = settings_of(kind, prefix)
        return kind(*(build(s.kind, f"{s.key}.") if is_dataclass(s.kind) else get(s.key) for s in parts))

    return build(group, prefix)


def spelt(value: Any) -> str:
    """`value` as one types it in the command."""
    if isinstance(value, Derived):
        return value.text
    if isinstance(value, dict):
        return "; ".join(f"{name}: {spelt(each)}" for name, each in value.items()) or "null"
    if value is None or isinstance(value, bool):
        return "null" if value is None else str(value).lower()
    return f"{value:g}" if isinstance(value, float) else "needed" if value == REQUIRED else str(value)
