import json

import nibabel
import numpy as np
import pytest
import torch
from matplotlib.image import imread
from omegaconf import OmegaConf
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

import mrftorch as mrf
from mrftorch import phantoms
from mrftorch.app.dashboard import Dashboard
from mrftorch.io.checkpoint import save_network
from mrftorch.nn import ConvolutionalPrior, UnrolledNetwork
from mrftorch.physics.trains import paper_schedule


def test_the_run_folder(command, tiny):
    outcome = command(*tiny, "data.shape=[16,12]")
    metrics, truth = outcome.metrics, phantoms.brain((16, 12))
    assert (metrics["atoms"], metrics["voxels"]) == (24 * 20, 16 * 12)
    assert 0 < metrics["distances"] < metrics["iterations"] * metrics["atoms"] * metrics["voxels"]
    assert 0 < metrics["seconds"]["solve"] < metrics["seconds"]["total"]
    assert metrics["versions"]["torch"].startswith(torch.__version__.partition("+")[0])
    for name in ("t1", "t2"):
        error = np.abs(outcome.image(f"{name.upper()}map") - truth.maps[name].numpy())[truth.mask]
        assert metrics[f"{name}_mae"] == pytest.approx(error.mean(), rel=1e-4)
        assert json.loads((outcome.folder / f"{name.upper()}map.json").read_text())["Units"] == "s"
    np.testing.assert_allclose(outcome.image("PDmap"), truth.maps["pd"], atol=0.15)
    assert imread(outcome.folder / "maps.png").std() > 0.1
    assert OmegaConf.load(outcome.folder / "config.yaml").solver.step == "ratio"
    assert "Results  run" in outcome.out


def test_tensorboard_has_one_run_even_after_a_repeat(command, tiny):
    command(*tiny, "refine=gauss_newton")
    outcome = command(*tiny, "solver.iterations=3", "solver.tolerance=0")
    [file] = outcome.folder.rglob("events.out.*")
    assert file.parent == outcome.folder and not list(outcome.folder.glob("*_sd.*"))
    events = EventAccumulator(str(file)).Reload()
    for tag in ("error/nrmse", "fit/residual", "cost/distances", "cost/seconds"):
        assert [each.step for each in events.Scalars(tag)] == [1, 2, 3]
    assert [each.step for each in events.Images("T1")] == [1, 2, 3]
    last = events.Scalars("versus_distances_per_voxel/nrmse")[-1]
    assert last.step == round(outcome.metrics["distances"] / 256)
    assert last.value == pytest.approx(outcome.metrics["nrmse"])
    start = events.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
    assert metadata.parse_session_start_info_plugin_data(start).hparams["search.epsilon"].number_value == 0.4


def test_logging_is_not_counted_as_solving(command, tiny, monkeypatch):
    clock = [0.0]
    monkeypatch.setattr("time.perf_counter", lambda: clock[0])
    monkeypatch.setattr(Dashboard, "iteration", lambda *_: clock.insert(0, clock[0] + 1))
    metrics = command(*tiny).metrics
    assert (metrics["seconds"]["solve"], metrics["seconds"]["total"]) == (0, metrics["iterations"])


@pytest.mark.parametrize("ratio", [8, 16])
def test_the_papers_scan_at_full_size(command, ratio):
    metrics = command(f"sampling.ratio={ratio}").metrics
    assert (metrics["voxels"], metrics["frames"], metrics["atoms"]) == (256**2, 1024, 48682)
    assert metrics["nrmse"] <= 5e-3
    assert 400 * metrics["distances"] <= metrics["iterations"] * 256**2 * 48682
    on_grid = command(f"sampling.ratio={ratio}", "data.on_grid=true").metrics
    assert on_grid["t1_mae"] == on_grid["t2_mae"] == 0


@pytest.mark.parametrize(
    "choice",
    [
        "sampling=epi_random",
        "sampling=radial",
        "data.shape=[32,16,4] data.coils=2",
        "dictionary.rank=null search=exhaustive",
    ],
)
def test_ipg_beats_template_matching_with_no_further_settings(command, choice):
    grid = ("dictionary.t1_ms.count=70", "dictionary.t2_ms.count=50")
    choice = ("data.shape=[32,32]", "sequence.frames=300", *grid, *choice.split())
    assert command(*choice).metrics["t1_mae"] < 0.7 * command(*choice, "solver=template").metrics["t1_mae"]


def test_ipg_on_a_spiral_does_better_than_matching_a_fully_sampled_one(command):
    # A spiral leaves out the corners of k-space. At this size that blur, not aliasing, sets the T1 error.
    scan = "data.shape=[32,32] sampling=spiral sequence=fisp sequence.frames=300 data.coils=3 data.snr_db=40"
    choice = (*scan.split(), "dictionary.t1_ms.count=70", "dictionary.t2_ms.count=50")
    ipg = command(*choice).metrics
    for ratio in (16, 1):
        template = command(*choice, "solver=template", f"sampling.ratio={ratio}").metrics
        assert ipg["nrmse"] < 0.7 * template["nrmse"]
        assert ipg["t1_mae"] < template["t1_mae"]


def test_the_seed_decides_the_noise(command, tiny):
    first, again, other = (command(*tiny, "data.snr_db=20", f"seed={n}").metrics["nrmse"] for n in (1, 1, 2))
    assert first == again != other


def test_refinement_leaves_the_grid_and_gives_error_bars(command, tiny):
    noisy = (*tiny, "sequence.frames=300", "sampling.ratio=1", "data.snr_db=45", "preset=paper")
    plain, refined = command(*noisy).metrics, command(*noisy, "refine=gauss_newton")
    assert refined.metrics["t1_mae"] < plain["t1_mae"] / 5
    truth = phantoms.brain((16, 16))
    error = np.abs(refined.image("T1map") - truth.maps["t1"].numpy())
    assert 0.5 < (error < refined.image("T1map_sd"))[truth.mask].mean() < 0.85
    assert 0 < refined.image("residualmap")[truth.mask].max() < 0.01


def test_labels_with_tissues_a_b1_map_and_a_mask(command, tiny):
    labels = np.zeros((16, 16))
    labels[2:8, 3:], labels[8:14, :9] = 1, 7
    b1 = np.where(np.arange(16) < 6, 0.8, 1.2) * np.ones((16, 1))
    mask = np.arange(16)[:, None] < 12 * np.ones(16)
    np.savez("maps", labels=labels, b1=b1, mask=mask)
    outcome = command(
        *tiny,
        *("data.labels=maps.npz", "data.b1_map=maps.npz", "data.mask=maps.npz", "sampling.ratio=1"),
        "data.tissues=[{label:1,t1_ms:800,t2_ms:60,pd:1},{label:7,t1_ms:1500,t2_ms:90,pd:2}]",
        *("dictionary.t1_ms.points=[400,800,1500]", "dictionary.t2_ms.points=[30,60,90]"),
        "dictionary.b1={min:0.8,max:1.2,count:3}",
    )
    inside = mask & (labels > 0)
    np.testing.assert_allclose(outcome.image("T1map")[inside], np.where(labels == 1, 0.8, 1.5)[inside], 1e-6)
    np.testing.assert_allclose(outcome.image("B1map")[inside], b1[inside], 1e-6)
    assert not outcome.image("T2map")[~mask].any()


@pytest.fixture
def volume():
    """A series of three slices as NIfTI, with its sequence's overrides and its true T1."""
    preparations = [
        mrf.Inversion(0, 0.015, 0.9),
        mrf.Delay(20, 0.2),
        mrf.T2Prep(20, 0.05),
        mrf.Delay(40, 0.2),
    ]
    flip = torch.linspace(5, 50, 60, dtype=torch.float64)
    schedule = mrf.Schedule(flip.deg2rad(), tr=0.01, te=0.003, preparations=preparations)
    t1 = torch.tensor([0.4, 0.8, 1.5])[torch.randint(3, (6, 5, 3))]
    series = mrf.FISP(schedule, slice_profile=[0.5, 1.0])(t1=t1, t2=0.06).real
    nibabel.save(nibabel.Nifti1Image(series.numpy(), np.diag([1.0, 2, 5, 1])), "series.nii.gz")
    np.savetxt("flips.txt", flip)
    np.savez("truth", t1_ms=1e3 * t1 + 10, t2_ms=np.full(t1.shape, 60))
    return t1, (
        *("data=series", "data.path=series.nii.gz", "data.truth=truth.npz", "sequence=fisp"),
        *("sequence.flip_deg=flips.txt", "sequence.tr_ms=10", "sequence.te_ms=3", "sequence.inversion_ms=15"),
        *("sequence.inversion_efficiency=0.9", "sequence.slice_profile=[0.5,1]"),
        "sequence.preparations=[{frame:[20,40],delay_ms:200},{frame:20,t2prep_ms:50}]",
        *("dictionary.t1_ms.points=[400,800,1500]", "dictionary.t2_ms.points=[30,60,90]"),
    )


def test_a_series_is_matched_as_it_is_with_its_own_sequence(command, volume):
    t1, overrides = volume
    outcome = command(*overrides)
    np.testing.assert_allclose(outcome.image("T1map"), t1, 1e-6)
    np.testing.assert_allclose(outcome.image("PDmap"), 1, 1e-4)
    assert outcome.metrics["iterations"] == 1 and outcome.metrics["residual"] < 2e-3
    assert outcome.metrics["t1_mae"] == pytest.approx(0.01, rel=1e-3)


def test_one_slice_keeps_its_place_and_another_run_may_be_the_truth(command, volume):
    t1, overrides = volume
    command(*overrides, folder="whole")
    outcome = command(*overrides, "data.slices=2", "data.truth=whole")
    np.testing.assert_allclose(outcome.image("T1map"), t1[..., 2], 1e-6)
    assert nibabel.load(outcome.folder / "T1map.nii.gz").affine[:3, 3].tolist() == [0, 0, 10]
    assert outcome.metrics["t1_mae"] == 0


def test_slices_of_raw_data_with_estimated_coils(command, tiny_atoms):
    shape, model = (24, 20), mrf.BalancedSSFP(paper_schedule(200))
    heads = [phantoms.brain(shape, seed=seed) for seed in (1, 2)]
    trajectory = mrf.operators.trajectories.radial(shape, 200, 4)
    operator = mrf.NUFFT(trajectory, shape, phantoms.coil_maps(shape, 5))
    kspace = torch.stack([phantoms.simulate_scan(head, model, operator, snr_db=40) for head in heads])
    noise = torch.randn(5, 500, dtype=torch.complex64)
    np.savez("scan", kspace=kspace, trajectory=trajectory, shape=shape, noise=noise)
    np.savez("truth", **{f"{n}_s": np.stack([head.maps[n] for head in heads], -1) for n in ("t1", "t2")})
    outcome = command(
        *("data=kspace", "data.path=scan.npz", "data.truth=truth.npz", "data.virtual_coils=3"),
        *(*tiny_atoms, "sequence.frames=200"),
    )
    assert outcome.image("T1map").shape == (24, 20, 2)
    assert outcome.metrics["t1_relative"] < 0.15


def test_a_trained_checkpoint(command, tiny):
    model = mrf.BalancedSSFP(paper_schedule(64))
    grid = mrf.parameter_grid(t1=torch.logspace(-1, 0.7, 15), t2=torch.logspace(-1.7, 0, 10))
    dictionary = mrf.Dictionary.simulate(model, rank=5, **grid)
    network = UnrolledNetwork(mrf.ConeProjection(dictionary), ConvolutionalPrior(5), 3).eval()
    save_network("network.npz", network)
    operator = mrf.EPI.lattice((16, 16), 64, 2)
    with torch.no_grad():
        expected = network(phantoms.simulate_scan(phantoms.brain((16, 16)), model, operator), operator)
    outcome = command(*tiny, "solver=network", "solver.checkpoint=network.npz")
    assert (outcome.metrics["atoms"], outcome.metrics["iterations"]) == (150, 3)
    np.testing.assert_allclose(outcome.image("PDmap"), expected.maps["pd"].abs(), atol=1e-4)


@pytest.mark.cuda
def test_the_gpu_agrees_with_the_cpu(command, tiny):
    on_cpu, on_gpu = (command(*tiny, f"device={name}").metrics for name in ("cpu", "cuda"))
    assert on_gpu["nrmse"] == pytest.approx(on_cpu["nrmse"], rel=0.05)
