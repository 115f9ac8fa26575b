"""Every derivative of every operator, in both modes and through torch.func; and a sampling for each scan."""

import pytest
import torch
from torch.autograd import forward_ad, gradcheck

import mrftorch as mrf
from mrftorch import phantoms
from mrftorch.operators import EPI, NUFFT, Dense, OffResonance

SHAPE, FRAMES, SAMPLES = (4, 5), 4, 10
METHODS = ["forward", "adjoint", "normal"]


def noise(*shape, dtype=torch.complex128):
    return torch.randn(shape, dtype=dtype)


def uniform(*shape):
    return torch.rand(shape, dtype=torch.float64)


def tensors(kind, subspace=True, batch=()):
    """All that describes an operator. Two frames share their points, but not their gradients."""
    points = (0.9 * uniform(*batch, 3, SAMPLES, 2) - 0.45)[..., [0, 1, 0, 2], :, :]
    parts = {"maps": noise(*batch, 2, *SHAPE), "weights": 0.5 + uniform(*batch, FRAMES, 1, SAMPLES)}
    own = {
        "epi": parts | {"rows": torch.randint(4, (*batch, FRAMES, 2))},
        "nufft": parts | {"points": points},
        "field": parts | {"points": points, "b0": 100 * uniform(*batch, *SHAPE)},
        "dense": {"matrix": noise(SAMPLES, FRAMES * 20)},
    }
    return own[kind] | ({"basis": noise(FRAMES, 2)} if subspace else {})


def build(rows=None, points=None, matrix=None, b0=None, maps=None, weights=None, basis=None):
    if matrix is not None:
        op = Dense(matrix, SHAPE)
    else:
        op = EPI(rows, SHAPE, coil_maps=maps) if points is None else NUFFT(points, SHAPE, maps)
    op = op if b0 is None else OffResonance(op, b0, torch.linspace(0, 4e-3, SAMPLES).double(), 1e-6)
    op = op if weights is None else op.weighted(weights)
    return op if basis is None else op.in_subspace(basis)


def input_of(op, method, *batch):
    return noise(*batch, *(op.kspace_shape if method == "adjoint" else op.image_shape))


@pytest.mark.parametrize("kind", ["epi", "nufft", "field", "dense"])
@pytest.mark.parametrize("subspace", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_gradcheck_in_both_modes_for_each_input(kind, subspace, method):
    given = tensors(kind, subspace)
    given["data"] = input_of(build(**given), method)
    for name in given.keys() - {"rows"}:

        def function(value, name=name):
            parts = given | {name: value}
            data = parts.pop("data")
            return getattr(build(**parts), method)(data)

        value = given[name].clone().requires_grad_()
        assert gradcheck(function, value, check_forward_ad=True, fast_mode=True), name


@pytest.mark.parametrize("kind", ["epi", "nufft", "field", "dense"])
@pytest.mark.parametrize("method", METHODS)
def test_torch_func_agrees_with_autograd_and_with_a_loop(kind, method):
    given = tensors(kind)
    given["data"] = input_of(build(**given), method)
    for name in given.keys() - {"rows"}:

        def loss(value, name=name):
            parts = given | {name: value}
            data = parts.pop("data")
            return getattr(build(**parts), method)(data).abs().square().sum()

        value, direction = given[name], torch.randn_like(given[name])
        [wanted] = torch.autograd.grad(loss(leaf := value.clone().requires_grad_()), leaf)
        slope = torch.func.jvp(loss, (value,), (direction,))[1]
        torch.testing.assert_close(torch.func.grad(loss)(value), wanted, rtol=1e-4, atol=1e-4)
        torch.testing.assert_close(slope, (wanted.conj() * direction).real.sum(), rtol=1e-4, atol=1e-4)
        both = torch.stack([value, 0.9 * value])
        looped = torch.stack([loss(each) for each in both])
        torch.testing.assert_close(torch.vmap(loss)(both), looped, rtol=1e-4, atol=0)


def test_second_derivatives_by_the_trajectory():
    points, images = tensors("nufft")["points"].requires_grad_(), noise(FRAMES, *SHAPE).requires_grad_()
    assert torch.autograd.gradgradcheck(lambda k, x: NUFFT(k, SHAPE)(x), (points, images), fast_mode=True)


def test_an_operator_follows_its_trajectory_as_it_is_trained():
    given = tensors("nufft")
    op = build(**given | {"points": torch.nn.Parameter(given["points"].clone())})
    images = input_of(op, "normal")
    op.normal(images).abs().sum().backward()
    with torch.no_grad():
        op.normal(images)
        op.trajectory -= 0.02 * op.trajectory.grad.sign()
        moved = build(**given | {"points": op.trajectory.detach()})
        torch.testing.assert_close(op.normal(images), moved.normal(images))
        torch.testing.assert_close(op.density_weights(), moved.density_weights())


def test_functional_call_gives_repeated_frames_gradients_of_their_own():
    given = tensors("nufft")
    op, points = build(**given), given["points"].clone().requires_grad_()
    images = input_of(op, "forward")
    found, wanted = (
        torch.autograd.grad(each.abs().sum(), points)
        for each in (
            torch.func.functional_call(op, {"trajectory": points}, images),
            build(**given | {"points": points})(images),
        )
    )
    torch.testing.assert_close(found, wanted)


def test_sample_times_refuse_a_gradient():
    with pytest.raises(mrf.InputError, match="No gradient"):
        OffResonance(build(**tensors("nufft")), uniform(*SHAPE), uniform(SAMPLES).requires_grad_())


@pytest.mark.parametrize("kind", ["epi", "nufft", "field"])
@pytest.mark.parametrize("method", METHODS)
def test_each_element_of_a_batch_has_its_own_operator(kind, method):
    given = tensors(kind, batch=(3,))
    given["weights"] = (given["weights"] > 1).double()
    op = build(**given)
    data = input_of(op, method, 2, 3)
    found = getattr(op, method)(data)
    for number in range(3):
        own = build(**{name: each if name == "basis" else each[number] for name, each in given.items()})
        torch.testing.assert_close(found[:, number], getattr(own, method)(data[:, number]))
    with pytest.raises(mrf.InputError, match="batch shape"):
        getattr(op, method)(input_of(op, method, 2))


def fisp(flip):
    return mrf.FISP(mrf.Schedule(flip, tr=0.012, te=0.002, inversion_time=0.02))


@pytest.fixture(scope="module")
def problem():
    flip, size = 0.2 + torch.linspace(0, 3, 24).double().sin(), (6, 6)
    grid = mrf.parameter_grid(t1=torch.logspace(-1, 0.8, 14), t2=torch.logspace(-2, 0.3, 12))
    atoms = mrf.Dictionary.simulate(
        fisp(flip), rank=4, **{name: each.double() for name, each in grid.items()}
    )
    random = torch.Generator().manual_seed(0)
    t1, density, phase = 0.5 + torch.rand(3, *size, generator=random).double()
    return atoms, {
        "flip": flip,
        "points": 0.9 * torch.rand(24, 20, 2, generator=random).double() - 0.45,
        "maps": phantoms.coil_maps(size, 2).to(torch.complex128),
        "t1": t1,
        "pd": torch.polar(density, phase),
    }


@pytest.mark.parametrize("solver", ["ipg", "network"])
@pytest.mark.parametrize("name", ["flip", "points", "maps", "t1", "pd"])
def test_a_map_error_has_the_right_slope_through_scan_and_solver(problem, solver, name):
    atoms, given = problem
    project, refine = mrf.ConeProjection(atoms), mrf.nn.TangentStep(atoms)
    solve = {
        "ipg": mrf.IPG(project, 2, step="lipschitz", tolerance=0, prior=None, refine=refine),
        "network": mrf.nn.UnrolledNetwork(project, lambda images: images, 2, refine=refine).double(),
    }[solver]

    def loss(value):
        parts = given | {name: value}
        head = phantoms.from_maps({"t1": parts["t1"], "t2": parts["t1"] / 10, "pd": parts["pd"]})
        op = NUFFT(parts["points"], (6, 6), parts["maps"])
        kspace = phantoms.simulate_scan(head, fisp(parts["flip"]), op, snr_db=30)
        return solve(kspace, op).maps["t1"].square().mean()

    value, direction = given[name], torch.randn_like(given[name])
    wanted = (loss(value + 1e-6 * direction) - loss(value - 1e-6 * direction)).item() / 2e-6
    [gradient] = torch.autograd.grad(loss(leaf := value.clone().requires_grad_()), leaf)
    assert (gradient.conj() * direction).real.sum().item() == pytest.approx(wanted, rel=2e-3)
    assert torch.func.jvp(loss, (value,), (direction,))[1].item() == pytest.approx(wanted, rel=2e-3)
    with forward_ad.dual_level():
        slope = forward_ad.unpack_dual(loss(forward_ad.make_dual(value, direction))).tangent
        assert slope.item() == pytest.approx(wanted, rel=2e-3)


def test_a_batch_of_masked_scans_is_solved_like_each_alone(problem):
    atoms, given = problem
    head = phantoms.from_maps({"t1": given["t1"], "t2": given["t1"] / 10, "pd": given["pd"]})
    rows, masks = torch.randint(6, (2, 24, 3)), (uniform(2, 24, 1, 18) > 0.2).double()
    solve, model = (
        mrf.IPG(mrf.ConeProjection(atoms), 4, step=0.3, tolerance=0, prior=None),
        fisp(given["flip"]),
    )
    kspace = phantoms.simulate_scan(head, model, EPI(rows, (6, 6)))
    together = solve(kspace, EPI(rows, (6, 6)).weighted(masks)).coefficients
    for number in range(2):
        alone = solve(kspace[number], EPI(rows[number], (6, 6)).weighted(masks[number])).coefficients
        torch.testing.assert_close(together[number], alone)
