"""Sweeps: the plan of jobs, their names and threads, and running one of them under any launcher."""

import itertools
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import BaseFileLock, FileLock
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from mrftorch.app import config, records, worker
from mrftorch.app.failures import EXPECTED, describe
from mrftorch.errors import InputError

_LONGEST_NAME = 200


@dataclass(frozen=True)
class Job:
    """One run of a sweep: its name, the values of the swept settings, and the file that holds its status."""

    name: str
    swept: dict[str, str]
    status: Path

    def lock(self) -> BaseFileLock:
        """Held while the job runs."""
        self.status.parent.mkdir(parents=True, exist_ok=True)
        return FileLock(self.status.with_suffix(".lock"))


@dataclass(frozen=True)
class Plan:
    """The jobs of a sweep, in the order of Hydra's job numbers."""

    folder: Path
    jobs: list[Job]
    launcher: str
    threads: int | None


PLANS: list[Plan] = []
"""The sweep that this process has started, if any. Hydra's callbacks have no other way to answer."""


class Planner(Callback):
    """Lists the jobs before any starts, so that the summary can name those that never report."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        hydra = config.hydra
        if not hydra.sweeper._target_.endswith("BasicSweeper"):
            raise SystemExit("mrftorch: a sweep must list its jobs in advance; use hydra/sweeper=basic.")
        preset = [f"{key}={value}" for key, value in (hydra.sweeper.params or {}).items()]
        swept = swept_values([*preset, *OmegaConf.to_container(hydra.overrides.task)])  # type: ignore[misc]
        if empty := [key for key, values in swept.items() if not values]:
            raise SystemExit(
                f"mrftorch: the sweep of {empty[0]} has no value. glob() matches the choices of a group, not "
                "files; list those with commas."
            )
        combinations = [dict(zip(swept, each, strict=True)) for each in itertools.product(*swept.values())]
        names = job_names(combinations)
        OmegaConf.register_new_resolver("job_name", lambda number: names[number], replace=True)

        folder = Path(hydra.sweep.dir).absolute()
        jobs = [
            Job(name, each, folder / ".jobs" / f"{name}.json")
            for name, each in zip(names, combinations, strict=True)
        ]
        for job in jobs:
            job.status.unlink(missing_ok=True)  # An earlier sweep's result must not pass for this one's.
        threads = threads_per_job(hydra.launcher, len(jobs))
        PLANS.append(Plan(folder, jobs, hydra.runtime.choices["hydra/launcher"], threads))


def swept_values(overrides: list[str]) -> dict[str, list[str]]:
    """The values of each setting that the overrides sweep. A later override replaces an earlier one."""
    parser = OverridesParser.create(GlobalHydra.instance().config_loader())
    last = {each.get_key_element(): each for each in parser.parse_overrides(overrides)}
    return {
        key.lstrip("+"): [value.strip("'\"") for value in each.sweep_string_iterator()]
        for key, each in last.items()
        if each.is_discrete_sweep()
    }


def job_names(combinations: list[dict[str, str]]) -> list[str]:
    """Distinct folder names such as `epsilon=0.4,ratio=8`, short enough for TensorBoard's list of runs."""
    short = {key: key.partition(".")[2] or key for key in combinations[0]}
    if len(set(short.values())) < len(short):
        short = {key: key for key in short}
    shared = {key: _shared_folder([each[key] for each in combinations]) for key in combinations[0]}
    names = [
        ",".join(f"{short[key]}={value.removeprefix(shared[key])}" for key, value in each.items())
        for each in combinations
    ]
    names = [
        re.sub(r"[^\w.,=+-]", "_", re.sub(r"\{_target_:|\}", "", name))
        .encode()[:_LONGEST_NAME]
        .decode(errors="ignore")
        for name in names
    ]
    if len({name.lower() for name in names}) < len(names):
        return [f"{number},{name}" for number, name in enumerate(names)]
    return [name or "run" for name in names]


def _shared_folder(values: list[str]) -> str:
    """The folder that all of these paths begin with, which says nothing about any one job."""
    folders = zip(*(value.split("/")[:-1] for value in values), strict=False)
    return "".join(f"{same[0]}/" for same in itertools.takewhile(lambda parts: len(set(parts)) == 1, folders))


def threads_per_job(launcher: DictConfig, jobs: int) -> int | None:
    """A share of the cores for each of the jobs that run at once; None where a job is alone."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if launcher._target_.endswith("JoblibLauncher"):
        from joblib import cpu_count, effective_n_jobs

        return max(1, cpu_count() // min(jobs, effective_n_jobs(launcher.n_jobs)))
    if launcher._target_.endswith("LocalLauncher"):
        return max(1, cores // jobs)
    if launcher._target_.endswith("SlurmLauncher"):
        return launcher.cpus_per_task or 1
    return None


def run_job(composed: DictConfig, plan: Plan) -> None:
    """Run one job and record how it ended. It raises nothing, since Hydra would give up the other jobs."""
    hydra = HydraConfig.get()
    job, folder = plan.jobs[hydra.job.num], Path(hydra.runtime.output_dir)

    def record(state: str, message: str = "") -> None:
        records.write_status(job.status, records.Status(state, str(folder), message))

    try:
        if hydra.runtime.choices["hydra/launcher"] != plan.launcher:
            raise InputError(
                "This job names its own launcher, but a sweep has one launcher for all its jobs. "
                "Give hydra/launcher on the command line, or sweep one experiment at a time."
            )
        settings = config.resolve(composed)
        # A cluster job may outlive the command that sent it; a repeat of the sweep waits for it here.
        with job.lock():
            if settings.command.skip_finished and records.is_finished(folder, settings):
                record("skipped")
            else:
                record("running")
                failure = worker.run(settings, folder, job.swept, plan.threads)
                record("failed" if failure else "finished", failure)
    except EXPECTED as error:
        record("failed", describe(error))
    state, _, message = records.read_status(job.status)
    print(f"[{hydra.job.num + 1}/{len(plan.jobs)}] {job.name}: {state}. {message}".strip(), flush=True)
