import itertools

import pytest
import torch

from mrftorch.app.panels import upright

RIGHT, FRONT, HEAD = torch.eye(3, dtype=torch.float64)


@pytest.mark.parametrize(("top", "left"), [(FRONT, RIGHT), (HEAD, RIGHT), (HEAD, FRONT)])
def test_every_way_to_store_a_plane_gives_the_same_picture(top, left):
    for (first, second), signs in itertools.product(
        [(top, left), (left, top)], itertools.product([2, -3], repeat=2)
    ):
        affine = torch.eye(4, dtype=torch.float64)
        affine[:3, 0], affine[:3, 1] = signs[0] * first, signs[1] * second
        places = torch.cartesian_prod(torch.arange(4.0), torch.arange(5.0)).double() @ affine[:3, :2].T
        assert (upright((places @ top).reshape(4, 5), affine).diff(dim=0) < 0).all()
        assert (upright((places @ left).reshape(4, 5), affine).diff(dim=1) < 0).all()
