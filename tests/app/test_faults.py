"""Each fault of the phantom, and its correction, through the command."""

import json
import math

import numpy as np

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
