"""The fit check, on scans that are spoilt in known ways."""

import math
from dataclasses import replace
from functools import cache

import pytest
import torch

import mrftorch as mrf
from mrftorch import phantoms
from mrftorch.operators import trajectories

SHAPE, FRAMES = (24, 24), 160
HEAD = phantoms.brain(SHAPE, phase=1.0)
SAMPLINGS = {
    "spiral": {"trajectory": trajectories.spiral(SHAPE, FRAMES, 8)},
    "radial": {"trajectory": trajectories.radial(SHAPE, FRAMES, 8)},
    "lattice": {"rows": mrf.EPI.lattice(SHAPE, FRAMES, 4).rows},
    "series": {"rows": mrf.EPI.lattice(SHAPE, FRAMES, 1).rows},
}


def model(frames=FRAMES, inversion_time=0.02):
    frame = torch.arange(frames)
    flip, phase = 0.1 + torch.sin(frame / 17).abs(), 0.01 * frame**2
    return mrf.FISP(mrf.Schedule(flip, tr=0.012, te=0.002, rf_phase=phase, inversion_time=inversion_time))


@cache
def atoms(inversion_time=0.02, longest_t1=0.8):
    grid = mrf.parameter_grid(t1=torch.logspace(-1, longest_t1, 40), t2=torch.logspace(-2, 0, 30))
    return mrf.Dictionary.simulate(model(inversion_time=inversion_time), rank=8, **grid)


def result_of(sampling, played=None, dictionary=None, spoil=lambda kspace: kspace, snr_db=35, **changes):
    scan = mrf.Scan(torch.empty(0), SHAPE, **SAMPLINGS[sampling])
    kspace = spoil(phantoms.simulate_scan(HEAD, played or model(), scan.operator(), snr_db=snr_db))
    if sampling == "series":
        return mrf.reconstruct(scan.operator().adjoint(kspace), dictionary or atoms(), cache=None)
    return mrf.reconstruct(
        replace(scan, kspace=kspace, **changes), dictionary or atoms(), iterations=10, cache=None
    )


@pytest.mark.parametrize("snr_db", [10, 50])
@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_noise_is_no_misfit(sampling, snr_db):
    result = result_of(sampling, snr_db=snr_db)
    assert result.warnings == {} and result.unexplained < 0.03


MISTAKES = {
    "lacks the first 5 frames": {"played": lambda **tissue: model(FRAMES + 5)(**tissue)[..., 5:]},
    "has 3 frames before": {"played": lambda **tissue: model()(**tissue).roll(3, -1)},
    "has no inversion": {"played": model(inversion_time=None)},
    "starts with an inversion": {"dictionary": atoms(None)},
    "conjugate": {"played": lambda **tissue: model()(**tissue).conj_physical()},
}


@pytest.mark.parametrize("words", MISTAKES)
@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_a_mistake_is_named(sampling, words):
    assert words in result_of(sampling, **MISTAKES[words]).warnings["misfit"]


@pytest.mark.parametrize(("stride", "words"), [(-1, "in reverse order"), (3, "in steps of 3")])
def test_the_order_of_the_arms_is_found(stride, words):
    stated = SAMPLINGS["spiral"]["trajectory"][stride * torch.arange(FRAMES) % 8]
    assert words in result_of("spiral", trajectory=stated).warnings["misfit"]


# A frame of the wrong sign is off by twice its signal, which no atom can follow.
TURN = torch.where(torch.arange(FRAMES) == 84, -1, 1)[:, None, None]


def assert_share_of_the_turned_frame(result, signal):
    energy = signal.abs().square().sum((1, 2))
    assert result.unexplained == pytest.approx(2 * math.sqrt(energy[84] / energy.sum()), rel=0.25)
    assert "frame 84." in result.warnings["misfit"]


def test_the_share_is_that_of_the_wrong_signal_at_the_centre_of_kspace():
    points = SAMPLINGS["radial"]["trajectory"]
    kspace = phantoms.simulate_scan(HEAD, model(), mrf.NUFFT(points, SHAPE))
    centre = kspace * (points.norm(dim=-1) < 0.0875)[:, None]
    assert_share_of_the_turned_frame(result_of("radial", spoil=lambda kspace: TURN * kspace), centre)


def test_the_share_is_that_of_the_wrong_signal_in_noisy_images():
    images = model()(torch.tensor(1.0), 0.3)[:, None, None] * HEAD.maps["pd"]
    noisy = TURN * images + 0.01 * torch.randn_like(images)
    assert_share_of_the_turned_frame(mrf.reconstruct(noisy, atoms(), cache=None), images)


def test_a_grid_that_ends_too_soon_is_told():
    assert "highest t1, 1" in result_of("series", dictionary=atoms(longest_t1=0)).warnings["edge"]


def test_an_empty_scan_has_no_misfit():
    assert result_of("radial", spoil=torch.zeros_like).unexplained == 0
