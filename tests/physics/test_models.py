import cmath
import copy
import io
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from mrftorch.errors import InputError
from mrftorch.physics import FISP, BalancedSSFP, Inversion, Schedule, T2Prep
from mrftorch.physics.schedule import Pulse
from mrftorch.physics.trains import fisp_schedule, paper_schedule
from tests.physics.cases import both_models, double, varied_schedule

both_paths = pytest.mark.parametrize("path", ["compiled", "torch"])


def run(path, model, *, t1, **others):
    return model(t1=t1.clone().requires_grad_(path == "torch"), **others).detach()


def isochromats(schedule, t1, t2, df, b1, count):
    """Bloch vectors in the rotating frame, spread over one cycle of the spoiler; one vector is balanced."""
    spins = np.tile([0.0, 0.0, 1.0], (count, 1))
    spoiler = Rotation.from_euler("z", 2 * np.pi * np.arange(count)[:, None] / count)

    def wait(spins, time, df=df):
        spins = Rotation.from_euler("z", -2 * np.pi * df * time).apply(spins)
        return spins * np.exp(-time / np.array([t2, t2, t1])) + [0, 0, 1 - np.exp(-time / t1)]

    signal = []
    train = torch.stack([schedule.flip, schedule.rf_phase, schedule.tr, schedule.te], dim=1).tolist()
    for frame, (flip, phase, tr, te) in enumerate(train):
        for step in (step for step in schedule.preparations if step.frame == frame):
            if isinstance(step, Inversion):
                spins = wait(spins * [0, 0, -float(step.efficiency)], float(step.time))
            elif isinstance(step, T2Prep):
                tip = Rotation.from_euler("y", np.pi / 2)
                spins = tip.inv().apply(wait(tip.apply(spins), float(step.duration), df=0)) * [0, 0, 1]
            else:
                spins = wait(spins, float(step.duration))
        axis = np.array([-np.sin(phase), np.cos(phase), 0])
        spins = wait(Rotation.from_rotvec(b1 * flip * axis).apply(spins), te)
        signal.append(spins.mean(axis=0) @ [1, 1j, 0] * np.exp(-1j * phase))
        spins = spoiler.apply(wait(spins, tr - te))
    return torch.tensor(np.array(signal))


@both_paths
@pytest.mark.parametrize("phase", ["constant_phase", "alternating_phase"])
def test_bssfp_matches_the_reference(reference_data, path, phase):
    data = {
        name: torch.tensor(value) for name, value in np.load(reference_data / "bssfp/reference.npz").items()
    }
    rf_phase = math.pi * (torch.arange(1024) % 2).double() * (phase == "alternating_phase")
    model = BalancedSSFP(Schedule(data["flip"], tr=0.037, rf_phase=rf_phase, inversion_time=0))
    signals = run(path, model, t1=data["t1"], t2=data["t2"], df=data["df"])
    assert (signals - data[phase]).abs().max() < 1e-10


@both_paths
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_fisp_matches_the_reference(reference_data, path, dtype):
    data = {
        name: torch.tensor(value) for name, value in np.load(reference_data / "fisp/reference.npz").items()
    }
    timing = {name: data[name] for name in ("tr", "te", "rf_phase", "inversion_time")}
    signals = run(
        path, FISP(Schedule(data["flip"], **timing)), **{n: data[n].to(dtype) for n in ("t1", "t2", "b1")}
    )
    assert (signals / signals.norm(dim=1, keepdim=True) - data["atoms"]).abs().max() < 1e-6


@both_paths
@both_models
@pytest.mark.parametrize(
    ("phase", "df"), [("constant", 0), ("alternating", 0), ("spoiled", 0), ("spoiled", 13)]
)
def test_models_match_isochromats(path, kind, phase, df):
    schedule = varied_schedule(120, phase)
    tissues = [(1.0, 0.08, df, 1.0), (4.0, 2.0, -df, 0.8), (0.3, 0.02, df, 1.2)]
    expected = torch.stack(
        [isochromats(schedule, *each, count=128 if kind is FISP else 1) for each in tissues]
    )
    t1, t2, offsets, b1 = double(*tissues).T
    signals = run(path, kind(schedule), t1=t1, t2=t2, df=offsets, b1=b1)
    assert (signals - expected).abs().max() < (1e-6 if kind is FISP else 1e-12)
    assert signals.imag.any() == (phase == "spoiled")


def test_steady_states_have_their_closed_forms():
    flip, tr, t1, t2 = 0.6, 0.01, 0.3, 0.1
    e1, e2, cosine = math.exp(-tr / t1), math.exp(-tr / t2), math.cos(flip)
    flips = torch.full((1000,), flip, dtype=torch.float64)
    balanced = BalancedSSFP(Schedule(flips, tr=tr, te=0, rf_phase=math.pi * torch.arange(1000.0)))
    expected = math.sin(flip) * (1 - e1) / (1 - (e1 - e2) * cosine - e1 * e2)
    assert balanced(t1=t1, t2=t2)[-1].item() == pytest.approx(expected, abs=1e-10)

    p, q = 1 - e1 * cosine - e2**2 * (e1 - cosine), e2 * (1 - e1) * (1 + cosine)
    expected = math.tan(flip / 2) * (1 - (e1 - cosine) * (1 - e2**2) / math.sqrt(p**2 - q**2))
    assert FISP(Schedule(flips, tr=tr, te=0))(t1=t1, t2=t2)[-1].item() == pytest.approx(expected, abs=1e-8)


@both_paths
@both_models
def test_sign_of_the_first_echo(path, kind):
    model = kind(Schedule(double(0.1), tr=0.01, te=0.004, rf_phase=1.0))
    expected = math.sin(0.1) * math.exp(-0.004 / 0.05) * cmath.exp(-2j * math.pi * 20 * 0.004)
    assert run(path, model, t1=double(1.0), t2=0.05, df=20).item() == pytest.approx(expected, abs=1e-14)


@given(
    kind=st.sampled_from([BalancedSSFP, FISP]),
    frames=st.integers(1, 24),
    atoms=st.integers(1, 70),
    phase=st.sampled_from(["constant", "alternating", "spoiled"]),
    states=st.integers(1, 14),
    df=st.sampled_from([0, 300]),
    single=st.booleans(),
    basis_type=st.sampled_from([None, torch.float64, torch.complex128]),
)
def test_compiled_path_equals_torch(kind, frames, atoms, phase, states, df, single, basis_type):
    torch.manual_seed(frames + atoms)
    options = {"states": states} if kind is FISP else {}
    model = kind(varied_schedule(frames, phase), slice_profile=[0.2, 1.0, 0.7], **options)
    t1, t2, offset, b1 = torch.rand(4, atoms, dtype=torch.float32 if single else torch.float64)
    values = {"t2": t2**4, "df": df * (offset - 0.5), "b1": 8 * b1}
    expected = run("torch", model, t1=5 * t1, **values)
    tolerance = {"atol": 3e-5 if single else 1e-12, "rtol": 0}
    if basis_type is None:
        torch.testing.assert_close(model(t1=5 * t1, **values), expected, **tolerance)
        return
    basis = torch.randn(frames, 5, dtype=basis_type)
    for tracked in (False, True):
        found = model.encoded(basis, t1=(5 * t1).requires_grad_(tracked), **values)
        torch.testing.assert_close(
            found.to(expected.dtype), expected @ basis.conj().to(expected.dtype), **tolerance
        )


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4, 1e-6, 1e-9])
@pytest.mark.parametrize("flip", [None, 0.2, 1.5, 3.0])
def test_fisp_keeps_its_tolerance_up_to_long_t2(tolerance, flip):
    schedule = fisp_schedule(1000) if flip is None else Schedule(double(flip).repeat(1000), tr=0.01, te=0)
    for t2 in (0.002, 0.01, 0.03, 0.1, 0.5, 2.5):
        exact = FISP(schedule, states=1000)(t1=4.0, t2=t2)
        assert (FISP(schedule, tolerance=tolerance)(t1=4.0, t2=t2) - exact).abs().max() < tolerance


def test_a_few_states_are_wrong_for_long_t2():
    schedule = fisp_schedule()
    assert (FISP(schedule, states=10)(t1=4.0, t2=2.0) - FISP(schedule)(t1=4.0, t2=2.0)).abs().max() > 1e-3


@both_paths
@both_models
def test_slice_profile_is_a_mean_over_b1(path, kind):
    schedule, profile = varied_schedule(20), double(0.3, 0.9, 1.0)
    signal = run(path, kind(schedule, slice_profile=profile), t1=double(1.0), t2=0.1, b1=0.9)
    torch.testing.assert_close(signal[0], kind(schedule)(t1=1.0, t2=0.1, b1=0.9 * profile).mean(dim=0))


@both_models
def test_shape_dtype_and_device_follow_the_input(kind):
    model = kind(varied_schedule(6))
    assert model(t1=torch.ones(3, 1), t2=torch.full((4,), 0.1)).shape == (3, 4, 6)
    assert model(t1=torch.ones(0), t2=0.1).shape == (0, 6)
    assert model(t1=torch.ones(2), t2=0.1).dtype == torch.complex64
    assert model(t1=double(1.0), t2=0.1).dtype == torch.complex128
    assert model(t1=1.0, t2=0.1).shape == (6,)
    ones = torch.ones(2, device="meta")
    for moved in (model, copy.deepcopy(model).to("meta")):
        signals = moved(t1=ones, t2=ones, df=ones)
        assert signals.is_meta and signals.shape == (2, 6) and signals.dtype == torch.complex64


@pytest.mark.cuda
@both_models
def test_cuda_equals_cpu(kind):
    model, t1 = kind(varied_schedule(40)), double(0.5, 1.0)
    expected = model(t1=t1, t2=0.1)
    torch.testing.assert_close(model.cuda()(t1=t1.cuda(), t2=0.1).cpu(), expected, atol=1e-6, rtol=0)


@both_models
def test_models_survive_saving_and_compiling(kind):
    model, t1 = kind(varied_schedule(8)), torch.tensor([0.5, 1.0])
    expected = model(t1=t1, t2=0.1)
    file = io.BytesIO()
    torch.save(model, file)
    file.seek(0)
    other = kind(varied_schedule(8))
    other.load_state_dict(model.state_dict())
    for twin in (torch.load(file, weights_only=False), other, torch.compile(model, backend="eager")):
        assert torch.equal(twin(t1=t1, t2=0.1), expected)


def test_threads_do_not_change_the_result():
    model, (t1, t2) = FISP(fisp_schedule(60)), torch.rand(2, 1000)
    threads = torch.get_num_threads()
    try:
        results = []
        for count in (1, 3):
            torch.set_num_threads(count)
            results.append(model(t1=t1, t2=t2))
    finally:
        torch.set_num_threads(threads)
    assert torch.equal(*results)


def test_an_atom_does_not_depend_on_its_neighbours():
    model, t2 = FISP(fisp_schedule(200), tolerance=1e-2), double(0.02, 1.0, 0.05)
    assert torch.equal(model(t1=1.0, t2=t2), torch.cat([model(t1=1.0, t2=each[None]) for each in t2]))


def test_single_precision_holds_over_the_long_default_train():
    model, t1, t2 = BalancedSSFP(paper_schedule()), torch.linspace(0.1, 5, 50), torch.linspace(0.02, 1.8, 50)
    assert (model(t1=t1, t2=t2) - model(t1=t1.double(), t2=t2.double())).abs().max() < 1e-5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"t1": -1.0, "t2": 0.1}, "t1 holds negative"),
        ({"t1": 1.0, "t2": math.nan}, "t2 holds negative or NaN"),
        ({"t1": 1.0, "t2": 0.1, "df": math.inf}, "df holds"),
        ({"t1": 1.0, "t2": 0.1, "b1": 1j}, "b1 is complex"),
        ({"t1": torch.ones(2), "t2": torch.ones(3)}, r"t1 \(2,\), t2 \(3,\)"),
    ],
)
def test_bad_tissues_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        FISP(fisp_schedule(4))(**arguments)


@pytest.mark.parametrize(
    "options",
    [{"tolerance": 0}, {"states": 0}, {"states": 2.5}, {"slice_profile": [30, 90]}, {"slice_profile": []}],
)
def test_bad_options_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        FISP(fisp_schedule(4), **options)


@pytest.mark.parametrize("tracked", [False, True])
def test_a_pulse_that_is_not_read_acts_as_a_frame_would(tracked):
    flip, phase = torch.linspace(0.2, 1, 9, dtype=torch.float64), torch.arange(9, dtype=torch.float64)
    read, t1 = [1, 2, 3, 6, 7, 8], torch.tensor([0.5, 1.2], dtype=torch.float64, requires_grad=tracked)
    unread = [Pulse(frame, flip[at], 0.01, phase[at]) for frame, at in ((0, 0), (3, 4), (3, 5))]
    whole = FISP(Schedule(flip, tr=0.01, rf_phase=phase, inversion_time=0.02))
    part = FISP(Schedule(flip[read], tr=0.01, rf_phase=phase[read], inversion_time=0.02, preparations=unread))
    basis, expected = torch.randn(6, 2, dtype=torch.complex128), whole(t1, 0.08)[:, read]
    assert torch.allclose(part(t1, 0.08), expected, atol=1e-6)
    assert torch.allclose(part.encoded(basis, t1=t1, t2=0.08), expected @ basis.conj(), atol=1e-6)
