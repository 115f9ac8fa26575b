"""Spikes, delay and motion, from a direct Fourier sum that knows nothing of their corrections."""

from dataclasses import replace

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import mrftorch as mrf
from mrftorch import phantoms
from mrftorch.calibrate import correct_delay, correct_motion, remove_spikes
from mrftorch.phantoms.faults import course, field_map
from tests.calibrate.small_scans import FRAMES, SHAPE, atoms, error, ideal, scanned, solved

both = pytest.mark.parametrize("kind", ["spiral", "radial"])
STEP = course([1.0, -0.6, 4.0], 0.6, FRAMES)


@pytest.fixture(scope="module")
def clean():
    return scanned()


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.sets(st.tuples(st.integers(0, FRAMES - 1), st.integers(0, 99)), min_size=1, max_size=6))
def test_just_the_spiked_samples_lose_their_weight(clean, places):
    kspace = clean.kspace.clone()
    for frame, sample in places:
        kspace[frame, :, sample] += 5 * clean.kspace.abs().max()
    weights = remove_spikes(replace(clean, kspace=kspace), atoms().basis).weights
    assert {(frame, sample) for frame, _, sample in (weights == 0).nonzero().tolist()} == places


@both
@pytest.mark.parametrize("snr_db", [10, 80])
def test_a_clean_scan_loses_no_sample(kind, snr_db):
    scan = scanned(kind, snr_db=snr_db)
    assert remove_spikes(scan, atoms().basis) is scan


@both
@pytest.mark.parametrize("delay", [(0.0, 0.0), (1.5, 0.7), (-0.6, 2.2)])
def test_delays_are_found(kind, delay):
    assert correct_delay(scanned(kind, delay=delay), atoms().basis).delay.tolist() == pytest.approx(
        delay, abs=0.06
    )


@both
@pytest.mark.parametrize("poses", [0 * STEP, STEP, course([1.0, -0.6, 4.0], None, FRAMES)])
def test_poses_are_found(kind, poses):
    found = correct_motion(scanned(kind, motion=poses), atoms().basis).motion
    # A tenth of a voxel, for a turn at 12 voxels from the centre.
    assert ((found - poses).abs().mean(0) < torch.tensor([0.1, 0.1, 0.48])).all()


def test_each_slice_has_its_own_poses_and_spikes(clean):
    kspace = torch.stack([clean.kspace, scanned(motion=STEP).kspace])
    kspace[1, 20, :, 50] += kspace.abs().max()
    result = solved(replace(clean, kspace=kspace), correct_motion=True, iterations=3)
    torch.testing.assert_close(result.motion[:, -10], torch.stack([0 * STEP[-1], STEP[-1]]), atol=0.3, rtol=0)
    assert result.metrics["corrections"]["spikes"] == [[1, 20, 50]]


def test_a_volume_has_six_parameters():
    pose = [0.6, -0.5, 0.4, 2.0, -3.0, 3.0]
    head = phantoms.brain((14, 14, 12), phase=1.0)
    found = correct_motion(
        scanned(head=head, coils=2, motion=course(pose, 0.6, FRAMES)), atoms().basis
    ).motion
    assert found[-20, :3].tolist() == pytest.approx(pose[:3], abs=0.1)
    assert found[-20, 3:].tolist() == pytest.approx(pose[3:], abs=0.7)


def test_frames_of_another_slice_are_weighted_down_and_named(clean):
    other = scanned(head=phantoms.brain(SHAPE, seed=5, lesions=6, phase=2.0))
    kspace = clean.kspace.clone()
    kspace[100:108] = other.kspace[100:108]
    result = solved(replace(clean, kspace=kspace), correct_motion=True, correct_spikes=False)
    assert result.metrics["corrections"]["doubted_frames"] == list(range(100, 108))
    assert "8 in all" in result.warnings["motion"] and error(result) < 1.25 * ideal()


def test_all_four_faults_are_undone_together():
    scan = scanned(b0=field_map(SHAPE, 140), motion=STEP, delay=(1.5, 0.7), spikes=[1.0, 2.0])
    assert error(solved(scan, correct_motion=True, correct_delay=True)) < 1.5 * ideal()


def test_a_short_scan_is_refused(clean):
    with pytest.raises(mrf.InputError, match="32 frames or more"):
        correct_motion(replace(clean, kspace=clean.kspace[:9], trajectory=clean.trajectory[:9]))
