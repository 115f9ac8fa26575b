import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from experiments.training.loop import Trainer
from experiments.training.scans import TrainingScans
from hydra import compose, initialize_config_module
from omegaconf import OmegaConf
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from experiments import network_evaluation
from experiments.common import tissue_grid
from experiments.train import train
from mrftorch.errors import DivergenceError, InputError
from mrftorch.phantoms import brain
from tests.nn.problems import small_dictionary, small_model

TINY = [
    "sequence.frames=100",
    "network={rank:4,grid:12,iterations:2,width:8,depth:1}",
    "scans={ratios:[2,4],size:12,head_size:[16,20],snr_db:[15,20]}",
    "validation={size:20,ratio:4,snr_db:17}",
    "steps=6",
    "save_every=2",
]


def settings_for(folder, *overrides):
    with initialize_config_module("experiments.training", version_base="1.3"):
        return OmegaConf.to_object(compose("config", [*TINY, f"folder='{folder}'", *overrides]))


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
    after_one_step, batch = weights(tmp_path), TrainingScans.batch

    def interrupt(self, step, members):
        if step == 5:
            raise KeyboardInterrupt
        return batch(self, step, members)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(TrainingScans, "batch", interrupt)
        train(settings_for(tmp_path))
    assert Trainer(settings_for(tmp_path)).step == 4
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
    train(settings_for(tmp_path / "before", *larger, "steps=1", "learning_rate=1e-9"))
    train(settings_for(tmp_path / "after", *larger, "steps=90", "save_every=90", "learning_rate=0.02"))
    before, after = (events(tmp_path / run) for run in ("before", "after"))
    assert (
        after.Scalars("validation/t1_relative")[0].value
        < 0.85 * before.Scalars("validation/t1_relative")[0].value
    )
    assert [(after.Images(tag)[0].height, after.Images(tag)[0].width) for tag in after.Tags()["images"]] == [
        (64, 192)
    ] * 2


def test_scans_have_their_snr_and_differ_between_steps_members_and_seeds(tmp_path):
    scans, basis = (
        settings_for(tmp_path, "scans.snr_db=[20,20]", "scans.ratios=[2]").scans,
        small_dictionary().basis,
    )
    source, other = (TrainingScans(scans, small_model(), basis, seed) for seed in (0, 1))
    batch = source.batch(3, range(2))
    clean = source.operators[0][0](batch.truth.coefficients)
    assert ((batch.kspace - clean).norm() / clean.norm()).item() == pytest.approx(0.1, rel=0.05)
    assert torch.equal(source.batch(3, range(1, 2)).truth.t1[0], batch.truth.t1[1])
    others = [batch.truth.t1[1], source.batch(4, range(1)).truth.t1[0], other.batch(3, range(1)).truth.t1[0]]
    assert not any(torch.equal(batch.truth.t1[0], t1) for t1 in others)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("network.width=9", "holds a training with network.width=8, not 9"),
        ("sequence.inversion_ms=100", "another schedule"),
        ("batch=0", "batch must be"),
        ("scans.size=64", "scans.size"),
        ("scans.snr_db=[30]", "lowest, highest"),
        ("device=tpu", "not available"),
    ],
)
def test_wrong_settings_are_named(unbroken, override, message):
    with pytest.raises(InputError, match=message):
        train(settings_for(unbroken, override))


def test_a_training_that_blows_up_says_so_and_keeps_no_nan(tmp_path):
    with pytest.raises(DivergenceError, match="learning_rate"):
        train(settings_for(tmp_path, "learning_rate=1e4"))
    assert not (tmp_path / "checkpoint.npz").exists() or np.isfinite(weights(tmp_path)).all()


def test_the_evaluation_lists_every_method(unbroken, reference_data, monkeypatch, capsys):
    shortened = {
        "_STRENGTHS": (0, 1),
        "_TUNING_ITERATIONS": 2,
        "_CONVERGED_ITERATIONS": 3,
        "tissue_grid": lambda: tissue_grid(12),
    }
    for name, value in shortened.items():
        monkeypatch.setattr(network_evaluation, name, value)
    monkeypatch.setattr(
        network_evaluation, "validation_head", lambda size, number: brain((size, size), seed=number)
    )
    network_evaluation.evaluate(unbroken, "simulated", reference_data)
    rows = re.findall(
        r"^\| (?:IPG|Total|Network \().*\| ([\d.]+)% \| [\d.]+% \|$", capsys.readouterr().out, re.MULTILINE
    )
    assert len(rows) == 12
    assert all(1 < float(t1_error) < 60 for t1_error in rows)
    with pytest.raises(InputError, match="trained on 100 frames"):
        network_evaluation.evaluate(unbroken, "spiral-brain", reference_data)
