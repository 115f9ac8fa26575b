import pytest
import torch

from mrftorch.errors import InputError
from mrftorch.operators import EPI, NUFFT, coils
from mrftorch.operators.trajectories import radial, spiral

FRAMES = 96


def scene(shape, count=4):
    """A disc whose signal changes sign and averages to zero, its smooth coils, and the disc."""
    axes = torch.meshgrid(*(torch.linspace(-1, 1, n) for n in shape), indexing="ij")
    inside = sum(axis**2 for axis in axes) < 0.6
    angle = 2 * torch.pi * torch.arange(count).reshape(-1, *[1] * len(shape)) / count
    maps = torch.exp((1 + 1j) * (angle.cos() * axes[0] + angle.sin() * axes[1]) + 1j * angle)
    signal = torch.linspace(-1, 1, FRAMES)
    return signal.reshape(-1, *[1] * len(shape)) * inside, maps / maps.abs().square().sum(0).sqrt(), inside


@pytest.mark.parametrize(
    "sampling",
    [
        lambda: EPI.lattice((48, 40), FRAMES, ratio=4),
        lambda: EPI.random((48, 40), FRAMES, ratio=4),
        lambda: NUFFT(spiral((48, 40), FRAMES, 8), (48, 40)),
        lambda: NUFFT(radial((48, 40), FRAMES, 16), (48, 40)),
        lambda: NUFFT(spiral((24, 24, 16), FRAMES, 4), (24, 24, 16)),
    ],
)
def test_estimated_maps_are_the_true_ones_up_to_phase(sampling):
    op = sampling()
    series, maps, inside = scene(op.shape)
    slices = torch.stack([maps, maps.flip(0)])
    scale = torch.tensor([1e-12, 1e12]).reshape(2, 1, 1, 1)
    estimate = coils.estimate_maps(op.with_coil_maps(slices)(series) * scale, op)
    assert (estimate.conj() * slices).sum(1).abs()[:, inside].min() > 0.98
    assert (estimate.conj() * slices).sum(1).abs()[:, inside].mean() > 0.998


def test_one_coil_is_uniform_and_no_signal_stays_finite():
    op = EPI.lattice((8, 6), 4, ratio=2)
    assert torch.equal(coils.estimate_maps(torch.randn(4, 1, 24), op), torch.ones(1, 8, 6) + 0j)
    assert coils.estimate_maps(torch.zeros(4, 3, 24), op).isfinite().all()


def test_compression_keeps_what_fewer_coils_can_hold():
    series, maps, _ = scene((12, 10), count=2)
    maps = torch.einsum("bvc,cxy->bvxy", torch.randn(3, 6, 2, dtype=maps.dtype), maps)
    op = EPI.lattice((12, 10), FRAMES, ratio=2, coil_maps=maps)
    small = coils.compress(op(series), 2, coil_maps=maps)
    assert small.kspace.shape == (3, FRAMES, 2, 60)
    restored = op.with_coil_maps(small.coil_maps).adjoint(small.kspace)
    torch.testing.assert_close(restored, op.normal(series), atol=1e-4, rtol=1e-4)


def test_prewhitening_decorrelates_the_noise_and_mixes_the_maps_alike():
    series, maps, _ = scene((12, 10))
    mixing = torch.randn(4, 4, dtype=maps.dtype) + 2 * torch.eye(4)
    noise, fresh = mixing @ torch.randn(2, 4, 40_000, dtype=maps.dtype)
    white = coils.prewhiten(fresh[None], noise).kspace[0]
    torch.testing.assert_close(white.cov() / fresh.var(), torch.eye(4) + 0j, atol=0.03, rtol=0)
    op = EPI.lattice((12, 10), FRAMES, ratio=2, coil_maps=maps)
    mixed = coils.prewhiten(op(series), noise, coil_maps=maps)
    torch.testing.assert_close(op.with_coil_maps(mixed.coil_maps)(series), mixed.kspace)


def test_a_dead_channel_is_not_amplified():
    noise = torch.randn(3, 100, dtype=torch.complex64) * torch.tensor([[1], [0], [1]])
    assert coils.prewhiten(torch.ones(2, 3, 5), noise).kspace[:, 1].abs().max() < 1e-6


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y: coils.prewhiten(y, torch.randn(100, 3)), "noise scan has shape"),
        (lambda y: coils.prewhiten(y, torch.zeros(3, 100)), "all zeros"),
        (lambda y: coils.compress(y, 0), "at least 1"),
        (lambda y: coils.compress(y * torch.nan, 2), "NaN"),
        (lambda y: coils.compress(y, 2, coil_maps=torch.ones(4, 8, 6)), "`coil_maps` has shape"),
        (lambda y: coils.estimate_maps(y, EPI.lattice((8, 6), 5, ratio=2)), "5 frames"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call(torch.randn(4, 3, 24))


@pytest.mark.parametrize("scale", [1e-25, 1, 1e25])
def test_compression_keeps_the_strongest_components_at_any_scale(scale):
    kspace = torch.randn(5, 4, 30, dtype=torch.complex64)
    strengths = torch.linalg.svdvals(kspace.transpose(0, 1).flatten(1))
    kept = coils.compress(scale * kspace, 2).kspace / scale
    torch.testing.assert_close(kept.transpose(0, 1).flatten(1).norm(dim=1), strengths[:2])
