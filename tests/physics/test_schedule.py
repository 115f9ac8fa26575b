import math

import numpy as np
import pytest
import torch

from mrftorch.errors import InputError
from mrftorch.physics import FISP, BalancedSSFP, Delay, Inversion, Schedule, T2Prep
from mrftorch.physics.trains import fisp_schedule, paper_schedule

FLIP = torch.tensor([0.1, 0.2, 0.3])


def test_scalars_fill_every_frame_in_the_precision_of_the_flips():
    schedule = Schedule(FLIP.double(), tr=0.037)
    assert schedule.tr.tolist() == [0.037] * 3
    assert schedule.te.tolist() == [0.0185] * 3
    assert schedule.rf_phase.tolist() == [0] * 3


@pytest.mark.parametrize(
    "tr", [np.array([1, 200, 3], np.uint8), torch.tensor([1, 200, 3], dtype=torch.uint8)]
)
def test_integers_give_the_same_signal_as_floats(tr):
    signals = [BalancedSSFP(Schedule(FLIP, tr=each))(t1=30.0, t2=20.0) for each in (tr, [1.0, 200.0, 3.0])]
    assert torch.equal(*signals)


def test_a_schedule_keeps_its_own_copy():
    flip = FLIP.clone()
    schedule = Schedule(flip, tr=0.01)
    flip.zero_()
    assert torch.equal(schedule.flip, FLIP)


def test_preparations_act_in_the_order_given():
    def first_echo(*steps):
        model = FISP(Schedule([math.pi / 2], tr=0.01, te=0, preparations=steps))
        return model(t1=1.0, t2=0.1).real.item()

    inversion, t2_prep = Inversion(0, 0.2, efficiency=0.9), T2Prep(0, 0.05)
    assert first_echo(inversion, t2_prep) == pytest.approx((1 - 1.9 * math.exp(-0.2)) * math.exp(-0.5))
    assert first_echo(t2_prep, inversion) == pytest.approx(1 - (1 + 0.9 * math.exp(-0.5)) * math.exp(-0.2))


def test_preparation_times_are_state():
    schedule = Schedule(FLIP, tr=0.01, inversion_time=0.02)
    schedule.load_state_dict(Schedule(FLIP, tr=0.01, inversion_time=0.5).state_dict())
    assert schedule.double().preparations[0].time == torch.tensor(0.5, dtype=torch.float64)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"flip": [10, 60]}, "radians, not degrees"),
        ({"flip": []}, "flip has shape"),
        ({"flip": FLIP[:, None]}, "flip has shape"),
        ({"flip": [0.1, math.nan]}, "flip holds NaN"),
        ({"flip": FLIP * 1j}, "flip is complex"),
        ({"tr": [0.01, 0.01]}, "tr has shape .* 3 frames"),
        ({"tr": 0}, "tr is 0"),
        ({"tr": "10 ms"}, "tr is '10 ms'"),
        ({"te": 2}, "te is 2 at frame 0"),
        ({"inversion_time": -1}, "Inversion time is -1"),
        ({"preparations": [Delay(3, 0.1)]}, "from 0 to 2"),
        ({"preparations": [Delay(0.5, 0.1)]}, "whole number"),
        ({"preparations": [Inversion(0, 0.1, 95)]}, "efficiency is 95"),
        ({"preparations": [(0, 0.1)]}, "preparations holds"),
    ],
)
def test_bad_schedules_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Schedule(**({"flip": FLIP, "tr": 0.01} | arguments))


def test_the_paper_train_is_slow_and_within_sixty_degrees():
    schedule = paper_schedule()
    degrees = schedule.flip.rad2deg()
    assert schedule.frames == 1024 and 0 < degrees.min() < 1 and 59.9 < degrees.max() <= 60
    assert degrees.diff().abs().max() < 1
    assert (schedule.tr == 0.037).all() and torch.equal(schedule.te, schedule.tr / 2)
    assert torch.equal(paper_schedule(100).flip, schedule.flip[:100])


def test_default_trains_give_real_signals():
    for model in (
        BalancedSSFP(paper_schedule()),
        FISP(fisp_schedule()),
        BalancedSSFP(paper_schedule().float()),
    ):
        signal = model(t1=1.0, t2=0.1)
        assert signal.real.all() and not signal.imag.any()
