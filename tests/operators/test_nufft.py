import math
import os
import subprocess
import sys

import pytest
import torch

from mrftorch.errors import InputError
from mrftorch.operators import NUFFT
from mrftorch.operators.trajectories import radial, spiral


@pytest.mark.parametrize("scale", [2 * math.pi, 16])
def test_another_unit_is_refused(scale):
    with pytest.raises(InputError, match=rf"`trajectory` runs from {-scale / 2:.4g} .* cycles per voxel"):
        NUFFT(radial((16, 16), 4) * scale, (16, 16))


@pytest.mark.parametrize("edge", [0.5, 0.5 + 2e-5, 0.01, 0])
def test_edge_and_centre_points_are_taken_as_they_are(edge):
    image = torch.zeros(1, 8, 8, dtype=torch.float64)
    image[0, 7, 4] = 8
    trajectory = torch.tensor([[[-edge, 0], [edge, 0]]], dtype=torch.float64)
    op = NUFFT(trajectory, (8, 8))
    torch.testing.assert_close(op(image)[:, 0], torch.exp(-2j * math.pi * 3 * trajectory[..., 0]))
    assert op.density_weights().isfinite().all()


@pytest.mark.parametrize(
    ("trajectory", "message"),
    [
        (torch.zeros(4, 2, 9), r"\(frames, samples, 2\)"),
        (torch.zeros(9, 2), r"\(frames, samples, 2\)"),
        (torch.zeros(4, 9, dtype=torch.complex64), "complex"),
        (torch.full((4, 9, 2), math.nan), "NaN"),
    ],
)
def test_bad_trajectories_are_named(trajectory, message):
    with pytest.raises(InputError, match=message):
        NUFFT(trajectory, (8, 8))


@pytest.mark.parametrize("size", [64, 700, 4096])
def test_single_precision_works_at_any_size(size):
    op = NUFFT(torch.rand(3, 200, 2) - 0.5, (size, 6)).in_subspace(torch.eye(3, 2))
    x = torch.randn(op.image_shape, dtype=torch.complex128)
    exact = op.adjoint(op(x))
    assert (op.normal(x.to(torch.complex64)) - exact).norm() < 5e-5 * exact.norm()


@pytest.mark.parametrize("generate", [spiral, radial])
@pytest.mark.parametrize("shape", [(32, 32), (31, 24), (16, 16, 12)])
def test_weighted_frames_together_return_a_smooth_image(generate, shape):
    axes = torch.meshgrid(*(torch.linspace(-1, 1, n) for n in shape), indexing="ij")
    image = torch.exp(-6 * sum(axis**2 for axis in axes)) * (1 + axes[0])
    op = NUFFT(generate(shape, 24, ratio=8), shape)
    seen = op.weighted(op.density_weights()).normal(image.expand(24, *shape)).mean(0)
    assert (seen - image).norm() < 0.1 * image.norm()


def test_density_weights_of_spokes_are_the_area_of_rings():
    trajectory = radial((48, 48), 144, ratio=100)
    radius = 48 * trajectory.norm(dim=-1)
    inner = (radius > 4) & (radius < 20)
    weights = NUFFT(trajectory, (48, 48)).density_weights()[:, 0]
    assert (weights / (math.pi * radius / 2))[inner].mean() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("ratio", [1, 5.5, 16])
def test_a_set_of_spiral_interleaves_fills_the_disc(ratio):
    points = 32 * spiral((32, 32), math.ceil(ratio), ratio).flatten(0, 1)
    cells = torch.cartesian_prod(*[torch.arange(-16.0, 16, dtype=torch.float64)] * 2)
    assert torch.cdist(cells[cells.norm(dim=1) < 15], points).amin(1).max() < 0.6
    assert points.norm(dim=1).max() == pytest.approx(16, abs=0.5)


def test_spokes_turn_by_the_golden_angle():
    tips = torch.view_as_complex(radial((16, 16), 3, ratio=12).reshape(6, 32, 2))[:, 0]
    assert (tips[1:] / tips[:-1]).angle().rad2deg().tolist() == pytest.approx([111.246117975] * 5)


def test_gridding_is_a_proper_torch_operation():
    points = torch.rand(2, 7, 2, dtype=torch.float64) - 0.5
    images = torch.randn(2, 3, 4, 5, dtype=torch.complex128, requires_grad=True)
    values = torch.randn(2, 3, 7, dtype=torch.complex128, requires_grad=True)
    torch.library.opcheck(torch.ops.mrftorch.to_points, (images, points))
    torch.library.opcheck(torch.ops.mrftorch.to_grid, (values, points, [4, 5]))


FORKING = """
import os, sys, torch
from mrftorch.operators import NUFFT
assert "finufft" not in sys.modules
op, x = NUFFT(torch.rand(4, 30000, 2) - 0.5, (64, 64)), torch.randn(4, 64, 64)

torch.set_num_threads(1)
threads = len(os.listdir("/proc/self/task"))
alone = op.normal(x)
assert "torch._dynamo" not in sys.modules
assert torch.get_num_threads() == 1 and len(os.listdir("/proc/self/task")) == threads

torch.set_num_threads(2)
assert torch.equal(op.normal(x), alone)
loader = torch.utils.data.DataLoader(
    [x, x], None, num_workers=2, collate_fn=op.normal, multiprocessing_context="fork", timeout=60
)
assert [torch.equal(result, alone) for result in loader] == [True, True]
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork and /proc")
def test_loads_lazily_obeys_the_thread_count_and_survives_a_fork():
    environment = {**os.environ, "OMP_NUM_THREADS": "2", "OPENBLAS_NUM_THREADS": "1"}
    subprocess.run([sys.executable, "-c", FORKING], check=True, timeout=120, env=environment)


def test_kept_density_weights_follow_the_precision_and_a_loaded_trajectory():
    first, second = (NUFFT(torch.rand(3, 20, 2) - 0.5, (6, 6)) for _ in range(2))
    with torch.inference_mode():
        first.with_coil_maps(None).density_weights()
    (first.density_weights() * torch.ones((), requires_grad=True)).sum().backward()
    assert first.double().density_weights().dtype == torch.float64
    first.float().density_weights()
    first.load_state_dict(second.state_dict())
    assert torch.equal(first.density_weights(), second.density_weights())
