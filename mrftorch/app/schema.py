"""The settings as Hydra's config groups, and as a table for `--help` and the manual."""

import copy
from collections.abc import Iterator
from dataclasses import field, make_dataclass, replace
from functools import cache, partial
from typing import Any

from hydra.core.config_store import ConfigStore
from omegaconf import MISSING, DictConfig, OmegaConf

from mrftorch._runtime.settings import Derived, Setting, leaves_of, settings_of, spelt
from mrftorch.app.settings import CHOICES, Command, RawData, Sampling, Sequence
from mrftorch.options import Axis, Options

_SHARED = {"": Command, "sequence.": Sequence, "sampling.": Sampling}


@cache
def settings_for(**chosen: str) -> dict[str, Setting]:
    """Every setting, by key, of a job with these `data` and `dictionary` choices."""
    found = [each for prefix, group in _SHARED.items() for each in leaves_of(group, prefix)]
    for group, choice in chosen.items():
        found.append(Setting(choice, "", f"{group}.name", tuple(CHOICES[group]), name="name", kind=str))
        found += leaves_of(CHOICES[group][choice], f"{group}.")
    is_raw = issubclass(CHOICES["data"][chosen["data"]], RawData)
    found += [each for each in settings_of(Options) if is_raw or not each.key.startswith("data.")]
    return {each.key: each for each in found}


def groups() -> dict[str, dict[str, list[Setting]]]:
    """The settings of each choice in each of Hydra's groups. Those outside any are in the group ""."""
    usual = {group: next(iter(choices)) for group, choices in CHOICES.items()}
    names = {
        key.removesuffix(".name"): each
        for key, each in settings_for(**usual).items()
        if key.endswith(".name")
    }
    result = {
        "": {"": [each for key, each in settings_for(**usual).items() if key.partition(".")[0] not in names]}
    }
    for group, name in names.items():
        result[group] = {}
        for choice in name.choices:
            every = settings_for(**usual | ({group: choice} if group in CHOICES else {}))
            result[group][choice] = [each for key, each in every.items() if key.startswith(f"{group}.")]
    return result


def register() -> None:
    """Give Hydra the groups, and the resolvers that they and `conf/` use."""
    store, every = ConfigStore.instance(), groups()
    store.store("settings_schema", node(every.pop("")[""], 0, *((name, Any, MISSING) for name in every)))
    for group, choices in every.items():
        for choice, settings in choices.items():
            store.store(choice, node([chosen(each, group, choice) for each in settings], 1), group=group)
    OmegaConf.register_new_resolver("default", _default, replace=True)
    OmegaConf.register_new_resolver("settings_help", _help, replace=True)


def chosen(setting: Setting, group: str, choice: str) -> Setting:
    """`setting` with the default that it has once `group=choice`."""
    if setting.key == f"{group}.name":
        return replace(setting, default=choice)
    if isinstance(setting.default, Derived) and setting.default.source == f"{group}.name":
        return replace(setting, default=setting.default_for(lambda _: choice))
    return setting


def written_default(setting: Setting) -> Any:
    """The default as it stands in the config. An override replaces an interpolation as it does a value."""
    return f"${{default:{setting.key}}}" if isinstance(setting.default, Derived) else setting.default


def table() -> Iterator[tuple[str, str, str, str, str]]:
    """Each setting's key, the choices that have it unless all do, Python name, default and meaning."""
    in_python = {each.key: each.name for each in settings_of(Options)}
    axes = {each.key: each for each in settings_of(CHOICES["dictionary"]["grid"], "dictionary.")}
    for choices in groups().values():
        rows: dict[tuple[str, str, str], list[str]] = {}
        for choice, settings in choices.items():
            for each in settings:
                each = axes.get(each.key.rpartition(".")[0], each)
                words = ", ".join(filter(None, each.choices))
                meaning = ". ".join(filter(None, [words, each.help]))
                default = each.choices[0] if each.key.endswith(".name") else spelt(each.default)
                rows.setdefault((each.key, default, meaning), []).append(choice)
        for (key, default, meaning), has in sorted(
            rows.items(), key=lambda row: not row[0][0].endswith(".name")
        ):
            only = "" if set(has) == set(choices) else ", ".join(dict.fromkeys(has))
            yield key.removesuffix(".name"), only, in_python.get(key, ""), default, meaning
    for each in settings_of(Axis, "dictionary.AXIS."):
        yield (
            each.key,
            "grid",
            "",
            spelt(each.default),
            ". ".join(filter(None, [", ".join(each.choices), each.help])),
        )


def node(settings: list[Setting], depth: int, *more: tuple[str, Any, Any]) -> type:
    """A dataclass for the parts of these keys from `depth` on."""
    branches: dict[str, list[Setting]] = {}
    for each in settings:
        branches.setdefault(each.key.split(".")[depth], []).append(each)
    members: list[Any] = []
    for name, (first, *others) in branches.items():
        if first.key.count(".") > depth:
            inner = node([first, *others], depth + 1)
            members.append((name, inner, field(default_factory=inner)))
        else:
            members.append(
                (name, first.kind, field(default_factory=partial(copy.copy, written_default(first))))
            )
    return make_dataclass("Settings", [*members, *more])


def _default(key: str, *, _root_: DictConfig) -> Any:
    chosen = {
        group: _root_[group].name if group in _root_ else next(iter(CHOICES[group])) for group in CHOICES
    }
    setting = settings_for(**chosen)[key]
    return setting.default_for(partial(OmegaConf.select, _root_))


def _help() -> str:
    lines = [
        f"  {key}={default}" + (f"  ({only} only)" if only else "") + f"\n      {meaning}"
        for key, only, _, default, meaning in table()
    ]
    return "\n".join(lines)
