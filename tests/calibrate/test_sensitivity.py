import pytest
import torch

import mrftorch as mrf
from mrftorch import phantoms
from mrftorch.operators import trajectories
from tests.calibrate.small_scans import FRAMES, MODEL, atoms

PLACES = {
    # So few turns of the arms that the adjoint is full of aliasing.
    "spiral": lambda shape: {"trajectory": trajectories.spiral(shape, FRAMES, 48).float()},
    # So even that the fit is done in a step or two.
    "lattice": lambda shape: {"rows": mrf.EPI.lattice(shape, FRAMES, 8).rows},
}


@pytest.mark.parametrize(
    ("kind", "shape"),
    [("spiral", (96, 96)), ("spiral", (101, 70)), ("lattice", (64, 64)), ("spiral", (49, 49, 36))],
)
def test_the_maps_are_the_true_ones_but_for_a_phase(kind, shape):
    head, true, places = phantoms.brain(shape, phase=1.0), phantoms.coil_maps(shape, 4), PLACES[kind](shape)
    operator = mrf.Scan(torch.empty(0), shape, coil_maps=true, **places).operator()
    scan = mrf.Scan(phantoms.simulate_scan(head, MODEL, operator, snr_db=35), shape, **places)
    found = mrf.calibrate.estimate_coil_maps(scan, atoms().basis).coil_maps
    overlap = (found * true.conj()).sum(0).abs()
    assert (1 - overlap[head.mask] ** 2).mean().sqrt() < 0.03
    torch.testing.assert_close(found.norm(dim=0), torch.ones(shape))
