"""The entry point: composes the settings, then runs one job or a sweep."""

import os
import re
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import env_override
from hydra.errors import CompactHydraException, HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from mrftorch._runtime.settings import Setting
from mrftorch.app import config, records, schema, sweep, worker
from mrftorch.app.failures import EXPECTED, describe
from mrftorch.app.report import print_report
from mrftorch.errors import InputError


def main() -> None:
    """Run the command in `sys.argv`. Failures that the user can mend exit with a short message."""
    schema.register()
    OmegaConf.register_new_resolver("fresh", records.FreshFolders(), replace=True)
    plans = sweep.PLANS
    plans.clear()

    def task(composed: DictConfig) -> None:
        # Launchers pickle this closure, which is how the plan reaches other machines.
        if plans:
            sweep.run_job(composed, plans[0])
        else:
            _run_alone(composed)

    try:
        launch("config", task)
    except (Exception, KeyboardInterrupt) as error:
        if plans:
            print(f"mrftorch: the sweep stopped early: {describe(error)}", file=sys.stderr)
        elif isinstance(error, (*EXPECTED, KeyboardInterrupt)):
            fail(describe(error))
        else:
            raise
    finally:
        worker.stop()
    if plans:
        from mrftorch.app.summary import summarise

        try:
            sys.exit(0 if summarise(plans[0]) else 1)
        except OSError as error:
            fail(describe(error))


def launch(name: str, task: Callable[[DictConfig], None], settings: list[Setting] | None = None) -> None:
    """Have Hydra compose the config `name` from `sys.argv`, and call `task`. `settings` are for hints."""
    # Threads that spin while idle make two runs on one machine many times slower than one.
    os.environ.setdefault("OMP_WAIT_POLICY", "passive")
    typed, verbose = sys.argv, os.environ.get("HYDRA_FULL_ERROR", "")

    def quietly(composed: DictConfig) -> None:
        try:
            task(composed)
        except EXPECTED as error:
            if HydraConfig.get().mode == RunMode.MULTIRUN:
                raise
            with env_override({"HYDRA_FULL_ERROR": verbose}):
                fail(describe(error))  # Hydra would announce any exception that reached it.

    try:
        sys.argv = [typed[0], *map(_quoted, typed[1:])]
        # Hydra would otherwise print a traceback of its own and exit.
        with env_override({"HYDRA_FULL_ERROR": "1"}):
            hydra.main("pkg://mrftorch.conf", name, version_base="1.3")(quietly)()
    except (HydraException, OmegaConfBaseException) as error:
        fail(_explain(error, settings))
    finally:
        sys.argv = typed


def _run_alone(composed: DictConfig) -> None:
    runtime = HydraConfig.get().runtime
    if runtime.choices["hydra/launcher"] != "basic":
        raise InputError("Hydra uses a launcher only in a sweep. Add -m to the command.")
    job = config.resolve(composed)
    folder = Path(runtime.output_dir)
    print_report(worker.load_run()(job, folder), folder)


def _quoted(argument: str) -> str:
    """Hydra's grammar takes few signs and letters. A value that is plainly a name is put in quotes for it."""
    key, _, value = argument.partition("=")
    if key.startswith("-") or re.fullmatch(r"[\w./:~+-]*", value, re.ASCII):
        return argument
    is_file = any(os.path.exists(os.path.expanduser(name)) for name in (value, value.rpartition(":")[0]))  # noqa: PTH110, PTH111
    if is_file:
        return f"{key}={_in_quotes(value.replace('${', chr(92) + '${'))}"
    if not value.isascii() and not re.search(r"""[][{}()'"]""", value):
        return f"{key}={','.join(map(_in_quotes, value.split(',')))}"
    return argument


def _in_quotes(text: str) -> str:
    return "'" + text.replace("'", "\\'") + "'"


def _explain(error: Exception, settings: list[Setting] | None) -> str:
    """Hydra's complaint without its internals, or its advice to append a misspelt key."""
    text = str(error)
    if unknown := re.match(r"Could not override '([^']+)'\.\s+To append", text):
        return config.unknown_key(unknown[1], settings)
    if override := getattr(error, "override", None):
        return (
            f"Cannot read the argument {override}. Write SETTING=VALUE, and put a value with spaces or signs "
            "in two kinds of quotes: data.path=\"'my scan (1).mat'\""
        )
    text = re.split(r"\n\s*(?:Config search path|full_key|See https)", text)[0].strip()
    if isinstance(error.__cause__, OmegaConfBaseException):
        text += ": " + str(error.__cause__).splitlines()[0]
    elif error.__cause__ is not None and not isinstance(error, CompactHydraException):
        text += f": {error.__cause__}"
    if re.search(r"hydra/launcher/(joblib|submitit)", text):
        text = f"{text.splitlines()[0]}. Install mrftorch's extra [joblib] or [slurm]."
    return text


def fail(message: str) -> NoReturn:
    if os.environ.get("HYDRA_FULL_ERROR") == "1":
        traceback.print_exc()
    print(f"mrftorch: {message}", file=sys.stderr)
    sys.exit(1)
