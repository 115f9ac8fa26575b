import csv
import json
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st
from omegaconf import OmegaConf

from mrftorch.app import records, sweep, worker

SWEEP = ("-m", "search.epsilon=0,0.8")
NUMBERS = ("nrmse", "t1_mae_s", "t2_mae_s", "iterations", "distances")


def summary(outcome):
    with (outcome.folder / "summary.csv").open(newline="", encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def states(outcome):
    return [row["state"] for row in summary(outcome)]


def wait_until_running(folder):
    for _ in range(30_000):
        if records.read_status(folder.parent / ".jobs" / f"{folder.name}.json").state == "running":
            return
        time.sleep(0.002)
    pytest.fail(f"{folder} never ran")


def test_all_launchers_give_the_same_numbers(command, tiny, tmp_path, monkeypatch, pytestconfig):
    # Jobs receive all of Hydra's store, which holds the training's schema once its tests are collected.
    monkeypatch.setenv("PYTHONPATH", str(pytestconfig.rootpath))
    # The launcher is named in an experiment config, where Hydra applications are known to lose it.
    (tmp_path / "mine" / "experiment").mkdir(parents=True)
    (tmp_path / "mine" / "experiment" / "mine.yaml").write_text(
        "# @package _global_\ndefaults:\n  - override /hydra/launcher: parallel\nhydra:\n  mode: MULTIRUN\n"
    )
    basic = command(*SWEEP, *tiny, folder="basic")
    joblib = command("--config-dir=mine", "experiment=mine", SWEEP[1], *tiny, folder="joblib")
    local = command(
        *SWEEP, *tiny, "hydra/launcher=submitit_local", "hydra.sweep.subdir=${hydra.job.num}", folder="local"
    )

    assert [row["run"] for row in summary(basic)] == ["epsilon=0", "epsilon=0.8"]
    assert int(summary(basic)[0]["distances"]) > int(summary(basic)[1]["distances"])
    assert (basic.folder / "summary.png").is_file() and "NRMSE" in basic.out
    assert len(list((tmp_path / "cache").glob("*.npz"))) == 1
    for outcome in (joblib, local):
        assert outcome.status == 0
        for row, expected in zip(summary(outcome), summary(basic), strict=True):
            assert [float(row[n]) for n in NUMBERS] == pytest.approx(
                [float(expected[n]) for n in NUMBERS], 1e-4
            )
        jobs = [json.loads(file.read_text()) for file in outcome.folder.glob("*/metrics.json")]
        assert len({job["process"] for job in jobs} - {os.getpid()}) == 2
        assert all(job["threads"] <= max(1, os.cpu_count() // 2) for job in jobs)
        assert len(list(outcome.folder.rglob("events.out.*"))) == 2

    ignored = command("-m", "--config-dir=mine", "experiment=mine,mine", *tiny, folder="ignored")
    assert ignored.status == 1 and "one launcher" in ignored.out


def test_a_failing_and_a_killed_job_cost_no_other_its_result(command, tiny, tmp_path):
    def kill_the_worker():
        wait_until_running(tmp_path / "run" / "step=1")
        worker._process.kill()

    arguments = ("-m", *tiny, "solver.step=50,2,1,1.5")
    with ThreadPoolExecutor(1) as pool:
        pool.submit(kill_the_worker)
        outcome = command(*arguments)
    assert outcome.status == 1 and states(outcome) == ["failed", "finished", "failed", "finished"]
    assert "No result from step=50: IPG diverged" in outcome.out
    assert "No result from step=1: killed" in outcome.out
    assert states(command(*arguments)) == ["failed", "skipped", "finished", "skipped"]


def test_a_killed_sweep_is_repeated_without_its_finished_jobs(command, tiny, tmp_path):
    np.save("mask", np.ones((16, 16)))
    arguments = (*SWEEP, *tiny, "data.mask=mask.npy")
    script = "from mrftorch.app.cli import main; main()"
    with subprocess.Popen([sys.executable, "-c", script, *arguments, "hydra.sweep.dir=run"]) as process:
        wait_until_running(tmp_path / "run" / "epsilon=0.8")
        children = psutil.Process(process.pid).children()
        process.send_signal(signal.SIGKILL)
    for child in children:
        while child.is_running() and child.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.01)
    first = (tmp_path / "run" / "epsilon=0" / "metrics.json").read_text()

    repeated = command(*arguments)
    assert repeated.status == 0 and states(repeated) == ["skipped", "finished"]
    assert (repeated.folder / "epsilon=0" / "metrics.json").read_text() == first

    # Neither another input under the same name nor another setting passes for the finished one.
    os.truncate("mask.npy", 20)
    assert states(command(*arguments)) == ["failed", "failed"]
    invalid = command(*arguments, "solver.iterations=0")
    assert [row["nrmse"] for row in summary(invalid)] == ["", ""]


def test_users_text_stays_text_in_the_csv(command):
    rows = summary(command("-m", "data=series", "data.path='=a.mat','@b.mat'", "search.epsilon=-1,-2"))
    assert [(row["data.path"], row["search.epsilon"]) for row in rows[::2]] == [
        ("'=a.mat", "-1"),
        ("'@b.mat", "-1"),
    ]


def test_scans_are_named_by_what_tells_them_apart():
    names = sweep.job_names([{"data.path": f"/study/sub-{number}/scan.h5"} for number in (1, 2)])
    assert names == ["path=sub-1_scan.h5", "path=sub-2_scan.h5"]


@given(st.lists(st.text(), min_size=1, max_size=5))
def test_job_names_are_distinct_folder_names(values):
    names = sweep.job_names([{"key": value * 40} for value in values])
    assert len({name.lower() for name in names}) == len(values)
    assert all("/" not in name and len(name.encode()) < 255 for name in names)


def test_a_slurm_job_has_a_thread_for_each_of_its_cpus():
    launcher = OmegaConf.create({"_target_": "plugin.SlurmLauncher", "cpus_per_task": 6})
    assert sweep.threads_per_job(launcher, 100) == 6
