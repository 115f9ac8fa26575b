import ast
import itertools
from pathlib import Path

import pytest
import torch

import mrftorch as mrf
from experiments import spectra


def test_the_constants_respect_the_signs_of_the_cone():
    # Differences of the two rays fill the quadrants where x y ≤ 0, so the eigenvalue 3, along (1, 1), is out.
    matrix = torch.linalg.cholesky(torch.tensor([[2.0, 1.0], [1.0, 2.0]]).double()).T
    assert spectra.embedding_constants(matrix, torch.eye(2).double()) == pytest.approx((1, 2))


@pytest.mark.parametrize("seed", range(3))
def test_the_constants_are_the_extremes_of_a_dense_sample(seed):
    torch.manual_seed(seed)
    atoms, matrix = torch.randn(3, 6).double(), torch.randn(10, 12).double()
    quotients = []
    for choice in itertools.product(range(3), repeat=4):
        weights = torch.randn(20_000, 2, 2, 1).double().abs() * (torch.rand(20_000, 2, 2, 1) > 0.15)
        images = (weights * atoms[list(choice)].view(2, 2, 6)).mT.flatten(2)
        difference = images[:, 0] - images[:, 1]
        difference = difference[difference.any(dim=1)]
        quotients.append((difference @ matrix.T).square().sum(1) / difference.square().sum(1))
    lowest, highest = torch.cat(quotients).aminmax()
    alpha, beta = spectra.embedding_constants(matrix, atoms)
    assert alpha * (1 - 1e-9) <= lowest <= 1.03 * alpha
    assert 0.99 * beta <= highest <= beta * (1 + 1e-9)


def test_every_search_recovers_the_scene_and_the_tree_costs_less():
    exhaustive, *trees = recoveries = spectra.recover_scene(side=4, grid=60)
    assert all(each.correct == 1 and each.errors[-1] < 1e-4 < each.errors[0] for each in recoveries)
    assert exhaustive.distances >= 16 * 60**2 * len(exhaustive.errors)
    assert all(5 * tree.distances < exhaustive.distances for tree in trees)


def test_the_command_prints_both_tables_and_draws(tmp_path, capsys):
    spectra.main(["--quick", "--output", str(tmp_path / "new")])
    printed = capsys.readouterr().out
    assert "| ε = 0.4 |" in printed and "| 0.3 | 5% |" in printed
    assert (tmp_path / "new" / "spectra.png").read_bytes().startswith(b"\x89PNG")


def test_only_the_public_interface_is_used():
    nodes = list(ast.walk(ast.parse(Path(spectra.__file__).read_text(encoding="utf-8"))))
    assert not [node for node in nodes if isinstance(node, ast.ImportFrom) and "mrftorch" in node.module]
    used = {
        node.attr for node in nodes if isinstance(node, ast.Attribute) and ast.unparse(node.value) == "mrf"
    }
    assert {"Dense", "IPG"} <= used <= set(mrf.__all__)
