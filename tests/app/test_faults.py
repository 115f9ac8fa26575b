"""Each fault of the phantom, and its correction, through the command."""

import json
import math

import numpy as np
import pytest

SPIRAL = (
    *("sequence=fisp", "sequence.frames=150", "dictionary.t1_ms.count=40", "dictionary.t2_ms.count=30"),
    "solver.iterations=10",
)
PHANTOM = (
    *SPIRAL,
    "sampling=spiral",
    "sampling.ratio=6",
    "data.shape=[32,32]",
    "data.coils=2",
    "data.snr_db=40",
)
SAVED = (*SPIRAL, "data=kspace", "data.path=run/scan.npz", "data.truth=run/truth.npz")


def test_a_field_map_is_simulated_saved_and_read_in_its_unit(command, tmp_path):
    field = ("data.b0_hz=200", "data.dwell_us=30")
    ignored = command(*PHANTOM, *field, "correct.b0=false", "data.save=true").metrics
    np.save(tmp_path / "b0.npy", 2 * math.pi * np.load(tmp_path / "run/truth.npz")["b0_hz"])
    (tmp_path / "b0.json").write_text(json.dumps({"Units": "rad/s"}))
    used = command(*SAVED, "data.b0_map=b0.npy", field[1], folder="used").metrics
    assert used["t1_relative"] < 0.7 * ignored["t1_relative"] and "b0" not in used["warnings"]
    assert "data.dwell_us" in command(*SAVED, "data.b0_map=b0.npy", folder="untimed").err


def test_spikes_are_left_out_and_reported_by_default(command):
    clean = command(*PHANTOM).metrics
    outcome = command(*PHANTOM, "data.spikes=3")
    kept = command(*PHANTOM, "data.spikes=3", "correct.spikes=false", folder="kept").metrics
    assert clean["corrections"] == {} and len(outcome.metrics["corrections"]["spikes"]) == 3
    assert "3 in all" in outcome.err and "Undone   3 spikes" in outcome.out
    assert outcome.metrics["t2_relative"] < 1.05 * clean["t2_relative"] < kept["t2_relative"]


@pytest.mark.parametrize("sampling", ["spiral", "epi_random"])
def test_motion_is_suggested_then_found_and_written(command, sampling):
    moved = (*PHANTOM, f"sampling={sampling}", "data.motion=[1,-0.5,4]")
    outcome = command(*moved, "correct.motion=true")
    table, corrected = (
        np.genfromtxt(outcome.folder / "motion.csv", delimiter=",", names=True),
        outcome.metrics,
    )
    assert table.dtype.names == ("slice", "frame", "shift0_voxels", "shift1_voxels", "turn_deg")
    assert list(table[140]) == pytest.approx([0, 140, 1, -0.5, 4], abs=0.2)
    assert list(table[60]) == pytest.approx([0, 60, 0, 0, 0], abs=0.2)
    assert (outcome.folder / "motion.png").exists()
    left = command(*moved).metrics
    assert "correct.motion=true" in left["warnings"]["misfit"] and "misfit" not in corrected["warnings"]
    assert corrected["t2_relative"] < 0.5 * left["t2_relative"] and not list(outcome.folder.glob("motion.*"))


def test_a_delay_is_suggested_then_found_in_a_saved_scan(command):
    left = command(*PHANTOM, "data.delay=[1.5,0.7]", "data.save=true").metrics
    assert "correct.delay=true" in left["warnings"]["misfit"]
    found = command(*SAVED, "correct.delay=true", folder="found").metrics
    assert found["corrections"]["delay_samples"] == pytest.approx([1.5, 0.7], abs=0.05)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (["data.motion=[1,2]"], "give 3"),
        (["data.delay=[1]"], "each of 2 axes"),
        (["data.delay=[1,1]", "sampling=epi_random"], "spiral or radial"),
        (["correct.delay=true", "sampling=epi_random"], "Cartesian"),
        (["correct.delay=soon"], "give true, false"),
    ],
)
def test_a_fault_that_cannot_be_is_refused(command, settings, words):
    outcome = command(*PHANTOM, *settings)
    assert outcome.status == 1 and words in outcome.err
