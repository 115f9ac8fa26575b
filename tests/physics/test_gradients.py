import pytest
import torch
from torch import nn

from mrftorch.physics import FISP, Delay, Inversion, Schedule, T2Prep
from tests.physics.cases import both_models, double, varied_schedule

# Torch's forward mode loads rules of its own through TorchScript.
forward_mode = pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")


@both_models
@pytest.mark.parametrize("df", [0.0, 11.0])
@forward_mode
def test_gradcheck_for_the_tissue(kind, df):
    model = kind(varied_schedule(8, "alternating"))
    inputs = [double(1.0, 0.4), double(0.1, 0.05), double(df), double(0.9)]
    inputs = [value.requires_grad_() for value in inputs]
    assert torch.autograd.gradcheck(model, inputs, check_forward_ad=True)
    assert torch.autograd.gradcheck(model, inputs[:2])
    assert torch.autograd.gradgradcheck(model, inputs, fast_mode=True)


@both_models
@pytest.mark.parametrize("fixed_te", [False, True])
def test_gradcheck_for_the_schedule(kind, fixed_te):
    def simulate(flip, tr, te, phase, times, profile):
        steps = [Delay(2, times[1]), T2Prep(3, times[2]), Inversion(5, times[3], times[4])]
        te = te if fixed_te else None
        schedule = Schedule(flip, tr=tr, te=te, rf_phase=phase, inversion_time=times[0], preparations=steps)
        return kind(schedule, slice_profile=profile)(t1=double(0.8), t2=double(0.1))

    flip, phase = torch.rand(7, dtype=torch.float64), torch.zeros(7, dtype=torch.float64)
    inputs = [
        flip,
        double(0.012),
        0.002 + 0.001 * flip,
        phase,
        double(0.02, 0.03, 0.04, 0.05, 0.9),
        double(0.5, 1),
    ]
    assert torch.autograd.gradcheck(simulate, [value.requires_grad_() for value in inputs])


@both_models
@forward_mode
def test_function_transforms_give_the_same_jacobian(kind):
    model = kind(varied_schedule(8))

    def signal(times):
        return torch.view_as_real(model(t1=times[0], t2=times[1]))

    times = double(1.0, 0.1)
    torch.testing.assert_close(
        torch.func.jacfwd(signal)(times), torch.autograd.functional.jacobian(signal, times)
    )
    torch.testing.assert_close(torch.func.vmap(signal)(times[None])[0], signal(times))


def test_chunks_that_are_played_again_give_the_same_gradient(monkeypatch):
    def gradients():
        flip, t2 = torch.full((9,), 0.4, requires_grad=True), torch.linspace(0.05, 0.2, 7, requires_grad=True)
        return torch.autograd.grad(
            FISP(Schedule(flip, tr=0.01))(t1=1.0, t2=t2).real.square().sum(), (flip, t2)
        )

    whole = gradients()
    monkeypatch.setattr("mrftorch.physics.graph._VALUES_AT_ONCE", 60)
    torch.testing.assert_close(gradients(), whole)


@both_models
def test_a_schedule_of_parameters_trains(kind):
    model = kind(Schedule(nn.Parameter(torch.full((6,), 0.2)), tr=nn.Parameter(torch.tensor(0.01))))
    optimiser = torch.optim.SGD(model.parameters(), lr=1e-4)
    energies = []
    for _ in range(3):
        optimiser.zero_grad()
        energies.append(model(t1=1.0, t2=0.1).abs().square().sum())
        (-energies[-1]).backward()
        optimiser.step()
    assert energies[0] < energies[1] < energies[2]
    assert torch.equal(model.schedule.te, model.schedule.tr / 2)


@both_models
def test_empty_voxels_give_zero_signal_and_finite_gradients(kind):
    model = kind(varied_schedule(12))
    t1, t2 = torch.tensor([0.0, 1.0, 0.0, 1.0, 1e-40]), torch.tensor([0.0, 0.0, 0.1, 0.1, 1e-40])
    for tracked in (False, True):
        signals = model(t1=t1.requires_grad_(tracked), t2=t2.requires_grad_(tracked))
        assert not signals[:3].any() and signals[3].all() and signals.isfinite().all()
    signals.real.sum().backward()
    assert t1.grad.isfinite().all() and t2.grad.isfinite().all()
