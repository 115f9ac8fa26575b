"""`reconstruct`, its steps and its values."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import mrftorch as mrf
from mrftorch import calibrate, phantoms
from mrftorch.operators import trajectories
from mrftorch.physics.trains import fisp_schedule

SHAPE, FRAMES = (24, 24), 150
MODEL = mrf.FISP(fisp_schedule(FRAMES))
GRID = mrf.parameter_grid(t1=torch.logspace(-1, 0.8, 40), t2=torch.logspace(-2, 0, 30))
HEAD = phantoms.brain(SHAPE)


@pytest.fixture(scope="module")
def dictionary():
    return mrf.Dictionary.simulate(MODEL, rank=6, **GRID)


def scanned(coils=1, **sampling):
    scan = mrf.Scan(
        torch.empty(0), SHAPE, **sampling or {"trajectory": trajectories.radial(SHAPE, FRAMES, 6)}
    )
    operator = scan.operator().with_coil_maps(phantoms.coil_maps(SHAPE, coils) if coils > 1 else None)
    return replace(scan, kspace=phantoms.simulate_scan(HEAD, MODEL, operator, snr_db=40))


def t1_error(result, where=HEAD.mask):
    return float((result.maps["t1"] / HEAD.maps["t1"] - 1)[where].abs().mean())


def test_a_dictionary_stands_for_the_model_and_keeps_its_rank(dictionary):
    scan = scanned(3)
    result = mrf.reconstruct(scan, dictionary, iterations=6, cache=None)
    simulated = mrf.reconstruct(scan, MODEL, grid=GRID, rank=6, iterations=6, cache=None)
    assert torch.equal(result.index, simulated.index) and result.metrics["rank"] == 6
    template = mrf.reconstruct(scan, dictionary, solver="template", cache=None)
    assert t1_error(result) < t1_error(template) and result.warnings == template.warnings == {}
    assert scan.coil_maps is None


def test_a_mask_that_leaves_out_signal_spoils_nothing_inside_it(dictionary):
    scan, brain = scanned(rows=mrf.EPI.random(SHAPE, FRAMES, 4).rows), (HEAD.labels >= 1) & (HEAD.labels <= 3)
    whole, masked = (
        mrf.reconstruct(replace(scan, mask=mask), dictionary, cache=None) for mask in (None, brain)
    )
    assert torch.equal(masked.maps["t1"], whole.maps["t1"] * brain) and masked.warnings == {}
    assert not masked.series()[:, ~brain].any()


def test_coil_maps_of_random_rows_are_free_of_aliasing(dictionary):
    found = calibrate.estimate_coil_maps(
        scanned(4, rows=mrf.EPI.random(SHAPE, FRAMES, 4).rows), dictionary.basis
    )
    agreement = (found.coil_maps * phantoms.coil_maps(SHAPE, 4).conj()).sum(0).abs()
    assert agreement[HEAD.mask].mean() > 0.998


def test_holes_in_a_b1_map_are_filled_and_told():
    grid = mrf.parameter_grid(
        t1=torch.tensor([0.5, 1.0]), t2=torch.tensor([0.05, 0.1]), b1=torch.tensor([0.8, 1.2])
    )
    b1 = torch.tensor([0.8, 1.2]).repeat_interleave(4).expand(6, 8)
    images, measured = MODEL(t1=1.0, t2=0.05, b1=b1).movedim(-1, 0), b1.clone()
    measured[2, 1], measured[3, 6] = 0, torch.nan
    result = mrf.reconstruct(mrf.Series(images, b1=measured), MODEL, grid=grid, cache=None)
    assert torch.equal(result.maps["b1"], b1) and (result.maps["t2"] == 0.05).all()
    assert list(result.warnings) == ["b1"] and "4%" in result.warnings["b1"]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"epsilom": 0}, "Did you mean epsilon"),
        ({"epsilon": -1}, "0 or more"),
        ({"refine": True}, "gauss_newton"),
    ],
)
def test_a_wrong_keyword_is_named(dictionary, settings, cause):
    with pytest.raises(mrf.InputError, match=cause):
        mrf.reconstruct(torch.ones(FRAMES, 2, 2), dictionary, **settings)


def test_a_keyword_without_effect_is_told(dictionary):
    result = mrf.reconstruct(
        MODEL(t1=torch.ones(3, 3), t2=0.1).movedim(-1, 0), dictionary, iterations=5, cache=None
    )
    assert list(result.warnings) == ["unused"] and "solver.iterations" in result.warnings["unused"]


def test_a_changed_model_of_ones_own_is_never_served_from_the_cache(tmp_path):
    times, factor = torch.linspace(0, 1, 20), [1.0]

    def decay(t2):
        return torch.exp(-factor[0] * times / t2[:, None])

    images, grid = decay(torch.tensor([0.2])).T[..., None], {"t2": torch.tensor([0.1, 0.2, 0.4])}
    for factor[0] in (1.0, 2.0):
        assert mrf.reconstruct(images, decay, grid=grid, cache=str(tmp_path)).maps["t2"] == 0.2 * factor[0]


def test_values_move_and_detach(dictionary):
    scan = replace(scanned(rows=mrf.EPI.lattice(SHAPE, FRAMES, 4).rows), mask=HEAD.mask)
    precise = scan.to(torch.float64)
    assert (precise.kspace.dtype, precise.rows.dtype, precise.mask.dtype) == (
        torch.complex128,
        torch.long,
        torch.bool,
    )
    assert scan.to("meta").operator().rows.is_meta and not scan.operator().rows.is_meta
    result = mrf.IPG(mrf.ConeProjection(dictionary), 2)(scan.kspace.requires_grad_(), scan.operator())
    assert result.maps["pd"].requires_grad and not result.detach().maps["pd"].requires_grad
    assert result.to("meta").series().is_meta


class Forwarding(mrf.LinearOperator):
    def __init__(self, inner):
        super().__init__(inner.shape, inner.frames, inner.samples)
        self.ready = lambda basis: inner if basis is None else inner.in_subspace(basis)
        self.density_weights = inner.density_weights

    def _sample(self, images):
        return self.ready(self.basis)(images)[:, :, 0]

    def _sample_adjoint(self, kspace):
        return self.ready(self.basis).adjoint(kspace[:, :, None])


@pytest.mark.parametrize("precondition", [False, True])
@pytest.mark.parametrize(
    "sampling", [{}, {"rows": mrf.EPI.random(SHAPE, FRAMES, 4).rows}], ids=["radial", "epi"]
)
def test_an_operator_of_ones_own_is_solved_like_ours(dictionary, sampling, precondition):
    scan, solver = scanned(**sampling), mrf.IPG(mrf.ConeProjection(dictionary), 4, precondition=precondition)
    ours, theirs = (
        solver(scan.kspace, each).coefficients for each in (scan.operator(), Forwarding(scan.operator()))
    )
    assert (ours - theirs).norm() < 0.01 * ours.norm()


def halve(images):
    return images / 2


class Optional(torch.nn.Module):
    def forward(self, images, sigma=None, **_):
        return halve(images) if sigma is None else images


PRIORS = {
    "images": halve,
    "dims": lambda images, dims: images / dims,
    "update": lambda images, spatial_dims, update: images / spatial_dims + 0 * update,
    "wrapped images": lambda *args, **kwargs: halve(*args, **kwargs),
    "wrapped dims": lambda *args, **kwargs: PRIORS["dims"](*args, **kwargs),
    "optional": Optional(),
}


@pytest.mark.parametrize("prior", PRIORS.values(), ids=PRIORS)
def test_any_form_of_prior_suits_both_solvers(dictionary, prior):
    scan, project = scanned(), mrf.ConeProjection(dictionary)
    plain = mrf.IPG(project, 1, step="lipschitz", prior=None)(scan.kspace, scan.operator()).unprojected
    for solver in (
        mrf.IPG(project, 1, step="lipschitz", prior=prior),
        mrf.nn.UnrolledNetwork(project, prior, 1),
    ):
        torch.testing.assert_close(solver(scan.kspace, scan.operator()).unprojected, plain / 2)


def test_a_full_scan_is_refined_to_the_answer_of_its_images(dictionary):
    operator, project = mrf.EPI.lattice(SHAPE, FRAMES, 1), mrf.ConeProjection(dictionary)
    refine = mrf.GaussNewton(dictionary)
    for seed in range(4):
        kspace = phantoms.simulate_scan(HEAD, MODEL, operator, snr_db=60, seed=seed)
        found, wanted = (
            mrf.IPG(project, refine=refine)(kspace, operator),
            refine(project(operator.adjoint(kspace))),
        )
        assert (found.maps["t1"] / wanted.maps["t1"] - 1)[HEAD.mask].abs().mean() < 1e-3


def test_the_measured_tubes_give_their_values_without_a_warning(reference_data):
    folder = reference_data / "scanner-tubes"
    atoms = mrf.io.read_dictionary(folder / "dictionary.mat", columns=["t1_ms", "t2_ms", "b1"])
    result = mrf.reconstruct(mrf.io.read_series(folder / "images.mat", frames=48), atoms, cache=None)
    centres = [(36, 22), (27, 23), (24, 31), (29, 37), (37, 36), (41, 29)]
    found = [1e3 * np.median(result.maps["t2"][x - 1 : x + 2, y - 1 : y + 2]) for x, y in centres]
    assert found == pytest.approx([97.9, 72.5, 57.0, 47.6, 27.8, 2092.5], abs=0.06)
    assert result.warnings == {}


def test_the_radial_simulation_is_seen_to_leave_its_schedule_at_two_frames(reference_data):
    raw, columns = (
        reference_data / "raw",
        {"flip_deg": "FA", "tr_ms": "TR", "te_ms": "TE", "rf_phase_deg": "PH"},
    )
    scan = mrf.io.read_ismrmrd(raw / "koma_radial_mrf.mrd", fov_mm=[230, 230], frames=500)
    schedule = mrf.Schedule(
        **mrf.io.read_schedule(raw / "koma_schedule.mat", frames=500, **columns), inversion_time=0.05
    )
    result = mrf.reconstruct(scan, mrf.BalancedSSFP(schedule), demodulate=True, cache=None)
    assert "250, 475" in result.warnings["misfit"]
