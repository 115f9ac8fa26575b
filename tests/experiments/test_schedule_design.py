import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from experiments import schedule_design as design
from mrftorch import Schedule
from mrftorch.io import read_schedule
from mrftorch.physics.trains import fisp_schedule


def obeys(flip, limits, slack):
    in_range = limits.lowest - slack <= flip.min() and flip.max() <= limits.highest + slack
    return in_range and flip.diff().abs().max() <= limits.change + slack


@given(flips=st.lists(st.floats(-3, 3), min_size=2, max_size=30), change=st.floats(0.01, 1))
def test_the_limits_hold_and_leave_a_lawful_train_alone(flips, change):
    limits = design.Limits(0.1, 1.2, change)
    lawful = design.within(torch.tensor(flips, dtype=torch.float64), limits)
    assert obeys(lawful, limits, 1e-12)
    torch.testing.assert_close(design.within(lawful, limits), lawful)


def test_a_design_lowers_the_bound_and_monte_carlo_agrees(tmp_path, capsys):
    path = tmp_path / "schedule.csv"
    design.main(["--frames=120", "--steps=25", "--trials=100", "--lowest-deg=5", f"--output={path}"])
    assert f"sequence.schedule={path}" in capsys.readouterr().out
    assert path.read_text().startswith("flip_deg,tr_ms,te_ms\n")

    start, result = fisp_schedule(120), Schedule(**read_schedule(path), inversion_time=0.02)
    assert obeys(result.flip, design.Limits(*map(math.radians, (5, 70, 2))), 1e-6)
    torch.testing.assert_close((result.tr, result.te), (start.tr, start.te))
    assert (design.bounds(result).norm(dim=1) < 0.8 * design.bounds(start).norm(dim=1)).all()
    torch.testing.assert_close(
        design.monte_carlo(result, 3000), design.bounds(result).float(), rtol=0.06, atol=0
    )


@pytest.mark.parametrize(
    "argument", ["--highest-deg=-1", "--steps=0", "--frames=2", "--schedule=missing.csv"]
)
def test_bad_settings_end_with_a_message(argument, capsys):
    with pytest.raises(SystemExit) as stop:
        design.main([argument])
    assert stop.value.code != 0 and capsys.readouterr().err
