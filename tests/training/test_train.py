import os
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from hydra import compose, initialize_config_module
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import mrftorch as mrf
from experiments import network_evaluation
from mrftorch._runtime.settings import filled
from mrftorch.app.train import register, train
from mrftorch.errors import DivergenceError, InputError
from mrftorch.io.checkpoint import load_training_state
from mrftorch.phantoms import brain, coil_maps, simulate_scan
from mrftorch.physics.trains import fisp_schedule
from mrftorch.training.heads import RandomHeads, read_volumes
from mrftorch.training.parts import new_network
from mrftorch.training.scans import TrainingScans
from mrftorch.training.settings import Maps, Settings

MODEL = mrf.FISP(fisp_schedule(100))
TINY = [
    "sequence.frames=100",
    "network={rank:4,grid:12,iterations:2,width:8,depth:1}",
    "scans={ratios:[2,4],coils:2,size:12,head_size:[16,20],snr_db:[15,20]}",
    "validation={size:20,ratio:4,snr_db:17}",
    "steps=6",
    "save_every=2",
]


def settings_for(folder, *overrides):
    register()
    with initialize_config_module("mrftorch.conf", version_base="1.3"):
        return compose("train", [*TINY, f"folder='{folder}'", *overrides])


def volumes_in(folder, count=3):
    """Each has two slices, and a density that tells its number."""
    folder.mkdir()
    for number in range(count):
        heads = [brain((24, 24), seed=2 * number + each).maps for each in range(2)]
        t1, t2, density = (torch.stack([head[name] for head in heads]) for name in ("t1", "t2", "pd"))
        density = density.abs() / density.abs().max() * (1 + number)
        np.savez(folder / f"volume{number}.npz", t1_ms=1e3 * t1, t2_ms=1e3 * t2, pd=density)
    return folder


def weights(folder):
    with np.load(folder / "checkpoint.npz") as stored:
        return np.concatenate([stored[name].ravel() for name in stored.files if name.startswith("weights/")])


def events(folder):
    return EventAccumulator(str(folder)).Reload()


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    train(settings_for(folder))
    return folder


def test_an_interrupted_training_resumes_to_the_same_weights(unbroken, tmp_path, monkeypatch):
    train(settings_for(tmp_path, "stop_after_s=0"))
    after_one_step, example = weights(tmp_path), TrainingScans.__getitem__

    def interrupt(self, number):
        if number == 10:
            raise KeyboardInterrupt
        return example(self, number)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(TrainingScans, "__getitem__", interrupt)
        train(settings_for(tmp_path))
    assert load_training_state(tmp_path / "checkpoint.npz").notes["step"] == 4
    train(settings_for(tmp_path))
    assert np.array_equal(weights(tmp_path), weights(unbroken))
    assert np.abs(after_one_step - weights(unbroken)).max() > 1e-3
    curves = [
        [(each.step, each.value) for each in events(run).Scalars("training/loss")]
        for run in (tmp_path, unbroken)
    ]
    assert curves[0] == curves[1]


def test_two_processes_under_torchrun_agree_with_each_other_and_with_one(unbroken, tmp_path):
    launch = [
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--rdzv-backend=c10d",
        "--rdzv-endpoint=127.0.0.1:0",
    ]
    finished = subprocess.run(
        [
            sys.executable,
            *launch,
            "--local-addr=127.0.0.1",
            "-m",
            "experiments.train",
            *TINY,
            f"folder='{tmp_path}'",
        ],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert finished.returncode == 0, finished.stderr
    digests = dict(re.findall(r"Process (\d) is at step 6 .* weights (\w+)", finished.stdout))
    assert digests["0"] == digests["1"]
    assert np.abs(weights(tmp_path) - weights(unbroken)).max() < 1e-4


def test_training_lowers_the_error_on_unseen_heads(tmp_path):
    # Heads large enough to have regions that a prior can average over.
    larger = ("scans.head_size=[64,64]", "scans.size=16", "validation.size=64", "validation.snr_db=12")
    # A prior of one thin layer levels off at about the gain that is asked for.
    larger += ("network.width=16", "network.depth=3", "scans.snr_db=[10,16]")
    train(settings_for(tmp_path / "before", *larger, "steps=1", "learning_rate=1e-9"))
    train(settings_for(tmp_path / "after", *larger, "steps=300", "save_every=300", "learning_rate=0.01"))
    before, after = (events(tmp_path / run) for run in ("before", "after"))
    assert (
        after.Scalars("validation/t1_relative")[0].value
        < 0.85 * before.Scalars("validation/t1_relative")[0].value
    )
    assert [(after.Images(tag)[0].height, after.Images(tag)[0].width) for tag in after.Tags()["images"]] == [
        (64, 192)
    ] * 2


@pytest.mark.filterwarnings("ignore:This DataLoader will create", "ignore:This process .* is multi-threaded")
def test_a_worker_gives_the_same_scans(unbroken, tmp_path):
    train(settings_for(tmp_path, "workers=1"))
    assert np.abs(weights(tmp_path) - weights(unbroken)).max() < 1e-4


def test_scans_have_their_snr_and_differ_between_numbers_and_seeds():
    given = {
        "network.rank": 4,
        "network.grid": 12,
        "scans.ratios": [2],
        "scans.snr_db": [20, 20],
        "scans.size": 12,
    }
    settings = filled(Settings, given)
    dictionary = new_network(settings.network, MODEL).project.dictionary
    source, other = (
        TrainingScans(replace(settings, seed=seed), RandomHeads([16, 20], seed), dictionary)
        for seed in (0, 1)
    )
    clean = source.operators[0](source[3].coefficients)
    assert ((source[3].kspace - clean).norm() / clean.norm()).item() == pytest.approx(0.1, rel=0.05)
    assert not any(
        torch.equal(source[3].maps["t1"], each.maps["t1"]) for each in (source[2], source[4], other[3])
    )


def test_maps_are_split_by_volume_and_read_in_their_unit(tmp_path):
    trained, held_out = read_volumes(Maps(str(volumes_in(tmp_path / "maps")), None, 1))
    assert [len(volume) for volume in trained + held_out] == [2, 2, 2]
    torch.testing.assert_close(held_out[0][1].maps["t1"], brain((24, 24), seed=5).maps["t1"])
    np.savez(tmp_path / "maps/bare.npz", t1=np.ones((8, 8)), t2=np.ones((8, 8)), pd=np.ones((8, 8)))
    with pytest.raises(InputError, match=r"maps\.unit"):
        read_volumes(Maps(str(tmp_path / "maps"), None, 1))


def test_a_network_trained_with_b1_needs_the_map_and_uses_it(tmp_path):
    train(settings_for(tmp_path, "network.b1=[0.7,1.3]", "steps=2"))
    head, operator = brain((20, 20)), mrf.EPI.lattice((20, 20), 100, 1).with_coil_maps(coil_maps((20, 20), 3))
    b1 = torch.full((20, 20), 0.8)
    kspace = simulate_scan(replace(head, maps=head.maps | {"b1": b1}), MODEL, operator)
    scan = mrf.Scan(kspace, (20, 20), rows=operator.rows, coil_maps=operator.coil_maps)

    def error(b1):
        maps = mrf.reconstruct(
            replace(scan, b1=b1), MODEL, solver="network", checkpoint=str(tmp_path / "checkpoint.npz")
        ).maps
        return (maps["t2"] / head.maps["t2"] - 1)[head.mask].abs().median()

    assert error(b1) < 0.5 * error(b1 / 0.8)
    with pytest.raises(InputError, match="trained with B1 maps"):
        error(None)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("network.width=9", "Resume it with network.width=8"),
        ("sequence.inversion_ms=100", "another schedule"),
        ("batch=0", "batch is 0"),
        ("scans.size=64", "scans.size"),
        ("scans.snr_db=[30]", "lowest, highest"),
        ("device=tpu", "device is"),
    ],
)
def test_wrong_settings_are_named(unbroken, override, message):
    with pytest.raises(InputError, match=message):
        train(settings_for(unbroken, override))


def test_a_training_that_blows_up_says_so_and_keeps_no_nan(tmp_path):
    with pytest.raises(DivergenceError, match="learning_rate"):
        train(settings_for(tmp_path, "learning_rate=1e4"))
    assert not (tmp_path / "checkpoint.npz").exists() or np.isfinite(weights(tmp_path)).all()


def test_the_evaluation_lists_every_method(unbroken, tmp_path, monkeypatch, capsys):
    shortened = {"RANKS": (4,), "STRENGTHS": (0.5, 1), "MOST_ITERATIONS": 3}
    for name, value in shortened.items():
        monkeypatch.setattr(network_evaluation, name, value)
    monkeypatch.setenv("MRFTORCH_CACHE", str(tmp_path / "cache"))
    train(
        settings_for(tmp_path, f"maps.path='{volumes_in(tmp_path / 'maps')}'", "maps.held_out=2", "steps=2")
    )
    network_evaluation.evaluate(tmp_path)
    rows = re.findall(
        r"^\| (default|best|network) (?:classical \(.*\) )?\| ([\d.]+) /",
        capsys.readouterr().out,
        re.MULTILINE,
    )
    assert [name for name, _ in rows] == ["default", "best", "network"]
    assert all(1 < float(t1_error) < 60 for _, t1_error in rows)
    with pytest.raises(InputError, match="held_out"):
        network_evaluation.evaluate(unbroken)
