"""A run tells what it did, and harms nothing."""

import csv
import errno
import json
import os
from pathlib import Path

import numpy as np
import pytest
import yaml
from filelock import FileLock
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from mrftorch.app import records

OWN_PARTS = """
import torch
import mrftorch as mrf

def weaker(schedule, factor):
    return lambda **tissue: factor * mrf.BalancedSSFP(schedule)(**tissue)

def rows(shape, frames, ratio):
    return mrf.EPI.random(shape, frames, ratio)

class Shrink:
    def __init__(self, factor):
        self.factor = factor

    def __call__(self, images):
        return self.factor * images
"""


@pytest.fixture
def saved(command, tiny, tiny_atoms):
    """The settings that read a simulated scan from its files."""
    command(*tiny, "sampling=radial", "sequence=fisp", "data.save=true", "solver.iterations=1", folder="lab")
    return (
        "data=kspace",
        "data.path=lab/scan.npz",
        "sequence=fisp",
        "sequence.schedule=lab/schedule.csv",
        *tiny_atoms,
    )


def test_a_saved_scan_gives_the_errors_of_its_simulation(command, tiny, saved):
    grid = ("dictionary.t2_ms.min=20", "dictionary.t2_ms.max=1800", "dictionary.t2_below_t1=false")
    simulated = command(*tiny, "sampling=radial", "sequence=fisp").metrics
    read = command(*saved, *grid, "data.truth=lab/truth.npz").metrics
    assert read["t1_mae"] == pytest.approx(simulated["t1_mae"], rel=0.02) and read["warnings"] == {}


def test_a_warning_reaches_the_terminal_the_metrics_the_table_and_tensorboard(command, saved):
    outcome = command(*saved, "sequence.inversion_ms=null")
    message = outcome.metrics["warnings"]["misfit"]
    assert "inversion" in message and f"Warning: {message}" in outcome.err
    events = EventAccumulator(str(outcome.folder)).Reload()
    assert b"do not fit" in events.Tensors("warnings/misfit")[0].tensor_proto.string_val[0]
    assert events.Scalars("fit/unexplained")[0].value == pytest.approx(outcome.metrics["unexplained"])
    swept = command("-m", *saved, "sequence.inversion_ms=null,20", folder="sweep")
    rows = list(csv.DictReader((swept.folder / "summary.csv").read_text().splitlines()))
    assert message in rows[0]["warnings"] and not rows[1]["warnings"] and swept.out.count("misfit") == 1


def test_the_built_in_train_on_ones_own_data_is_told(command, saved):
    assert list(command(*saved, "sequence.schedule=null").metrics["warnings"]) == ["schedule"]


@pytest.mark.parametrize(
    "settings",
    [
        "sampling=spiral",
        "refine.iterations=2",
        "solver=template solver.iterations=3",
        "solver.prior=none solver.prior_strength=2",
        "search=exhaustive search.epsilon=0.5",
        "dictionary.t2_ms.points=[20,50,80,300] dictionary.t2_ms.max=900",
        "data.truth_unit=ms",
    ],
)
def test_a_setting_without_effect_is_told_and_not_recorded(command, saved, settings):
    outcome, key = command(*saved, *settings.split()), settings.split()[-1].partition("=")[0]
    assert f"{key} has no effect" in outcome.metrics["warnings"]["unused"]
    config = yaml.safe_load((outcome.folder / "config.yaml").read_text())
    for part in key.split("."):
        config = config[part]
    assert config is None or key == "sampling"


@pytest.mark.parametrize("setting", ["data.truth=run", "data.mask=run/PDmap.nii.gz"])
def test_no_input_is_replaced(command, saved, setting):
    before = (command(*saved).folder / "PDmap.nii.gz").read_bytes()
    outcome = command(*saved, setting, "solver.iterations=1")
    assert outcome.status == 1 and "would replace" in outcome.err
    assert (outcome.folder / "PDmap.nii.gz").read_bytes() == before


def test_runs_never_share_a_folder(command, tiny, tmp_path):
    first, second = records.FreshFolders(), records.FreshFolders()
    assert [first("out/now"), second("out/now"), first("out/now")] == ["out/now", "out/now_2", "out/now"]
    with FileLock(tmp_path / "out/now/.lock"):
        assert "Another run" in command(*tiny, folder="out/now").err


def test_a_copy_with_the_old_date_is_a_new_input(command, saved):
    before, stamp = command(*saved).metrics["fingerprint"], Path("lab/scan.npz").stat()
    Path("lab/scan.npz").write_bytes(Path("lab/scan.npz").read_bytes())
    os.utime("lab/scan.npz", ns=(stamp.st_atime_ns, stamp.st_mtime_ns))
    assert command(*saved).metrics["fingerprint"] != before


@pytest.mark.parametrize("name", ["Müller (1), a.npz", "扫描$_${x}.npz", "it's [new]=.npz"])
def test_any_file_name_works_without_quotes(command, saved, name):
    Path("lab/scan.npz").rename(name)
    outcome = command(*saved, f"data.path={name}", "solver.iterations=2")
    assert yaml.safe_load((outcome.folder / "config.yaml").read_text("utf-8"))["data"]["path"] == name


def test_a_full_disk_is_named(command, tiny, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr("nibabel.save", full)
    outcome = command(*tiny)
    assert outcome.status == 1 and "run/T1map.nii.gz: No space left" in outcome.err
    assert not (outcome.folder / "metrics.json").exists()


@pytest.mark.parametrize("known", ["mask", "b1_map"])
def test_exhaustive_search_claims_no_saving(command, known):
    np.save("images", np.random.default_rng(0).random((20, 8, 8)))
    np.save("side", np.tri(8) if known == "mask" else np.ones((8, 8)))
    settings = (
        "data=series data.path=images.npy sequence.frames=20 dictionary.t1_ms.count=9 search=exhaustive"
    )
    metrics = command(*settings.split(), f"data.{known}=side.npy", "dictionary.b1.points=[0.9,1,1.1]").metrics
    assert metrics["exhaustive_distances"] == metrics["distances"]


def test_ones_own_model_operator_and_prior_are_named_by_target(command, tiny, monkeypatch):
    Path("own_parts.py").write_text(OWN_PARTS)
    monkeypatch.setattr("sys.path", [*os.sys.path])
    expected = command(*tiny, "sampling=epi_random", "solver.iterations=3").image("PDmap")
    own = (
        *(*tiny, "solver.iterations=3", "sequence.model={_target_:own_parts.weaker,factor:0.5}"),
        *(
            "sampling.operator={_target_:own_parts.rows,ratio:2}",
            "solver.prior={_target_:own_parts.Shrink,factor:1}",
        ),
    )
    np.testing.assert_allclose(command(*own).image("PDmap"), expected, atol=1e-3)
    swept = command("-m", *own, "solver.prior.factor=1,0.99", folder="sweep")
    errors = [json.loads(file.read_text())["nrmse"] for file in sorted(swept.folder.glob("*/metrics.json"))]
    assert errors[0] > errors[1]
    assert "own_parts.Shrunk" in command(*tiny, "solver.prior={_target_:own_parts.Shrunk}").err
