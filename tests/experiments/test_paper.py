import dataclasses
import math

import numpy as np
import pytest
import torch

import mrftorch as mrf
from experiments.paper import records, setups
from experiments.paper.__main__ import main
from experiments.paper.literal import LiteralSearch
from experiments.paper.report import saving
from experiments.paper.stages import EPSILONS, EXPERIMENTS
from mrftorch.dictionary.grids import paper_grid


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    output = tmp_path_factory.mktemp("paper")
    main(["--quick", "--output", str(output)])
    return output / "ours-quick"


def runs_of(folder, stage):
    return records.read(folder / f"{stage}.json")["runs"]


def algorithm_1(tree, query, epsilon, start):
    """The paper's listing on sets of points, with maxdist found by brute force at each scale."""
    points, away = tree.points, (tree.points - query).norm(dim=1)
    root = int(tree.level.argmin())
    sigma = float((points - points[root]).norm(dim=1).max())
    best, candidates, count = min([root, start], key=lambda point: away[point]), [root], 2
    for scale in range(tree.scales - 1):
        if epsilon and sigma * 2 ** (1 - scale) * (1 + 1 / epsilon) <= away[best]:
            break
        is_child = (tree.level == scale + 1) & torch.isin(tree.parent, torch.tensor(candidates, dtype=int))
        candidates += is_child.nonzero().flatten().tolist()
        best, count = min([best, *candidates], key=lambda point: away[point]), count + int(is_child.sum())
        above = tree.ancestors(scale + 1)
        maxdist = {node: (points[above == node] - points[node]).norm(dim=1).max() for node in candidates}
        candidates = [node for node in candidates if away[node] <= away[best] + maxdist[node]]
    return best, count


@pytest.mark.parametrize("epsilon", [0, 0.4])
def test_the_literal_search_counts_as_the_listing_does(epsilon):
    surface = torch.nn.functional.pad(torch.rand(400, 2, dtype=torch.float64), (0, 1), value=1)
    tree = mrf.CoverTree(torch.nn.functional.normalize(surface))
    queries = torch.nn.functional.normalize(surface[:12] + 0.2 * torch.randn(12, 3).double())
    start = torch.randint(400, (12,))
    answers = LiteralSearch(tree).search(3 * queries, epsilon, start)
    expected = [
        algorithm_1(tree, *case) for case in zip(queries, [epsilon] * 12, start.tolist(), strict=True)
    ]
    assert [answer[:2] for answer in answers] == expected


def test_the_library_is_literal_unless_a_query_is_crowded():
    points = torch.nn.functional.normalize(torch.randn(3000, 6))
    queries = torch.nn.functional.normalize(torch.cat([points[:40], torch.randn(40, 6)]))
    tree = mrf.CoverTree(points)
    point, cost, crowded = map(
        torch.tensor, zip(*LiteralSearch(tree).search(queries, 0.2, None), strict=True)
    )
    found = tree.search(queries, 0.2, stop="level")
    assert crowded.any() and not crowded.all()
    assert torch.equal(found.evaluations[~crowded], cost[~crowded])
    assert torch.equal(found.index[~crowded], point[~crowded])


def test_the_full_size_is_the_default_grid():
    torch.testing.assert_close(setups.grid(setups.FULL.atoms), paper_grid())
    assert len(setups.grid(10**6)["t1"]) == pytest.approx(10**6, rel=0.01)


def test_every_figure_and_table_is_made(folder):
    figures = {"train", "tree", "phantom", "accuracy", "full-length", "random", "noise", "size"}
    assert {file.stem for file in folder.glob("*.png")} == figures
    tables = (folder / "tables.md").read_text(encoding="utf-8")
    assert all(f"## {stage}\n" in tables for stage in EXPERIMENTS.keys() - {"largest"})
    assert "\n| 1,628 |" in tables
    assert "nan" not in tables


@pytest.mark.parametrize("stage", ["lattice-8", "lattice-16"])
def test_the_tree_reaches_the_exhaustive_result_for_less(folder, stage):
    exhaustive, exact, *inexact = runs = runs_of(folder, stage)
    assert [run.epsilon for run in runs] == [None, *EPSILONS]
    assert exhaustive.per_query == exhaustive.atoms
    assert exact.history["nrmse"] == pytest.approx(exhaustive.history["nrmse"], rel=1e-4)
    for run in inexact:
        assert run.same_atoms > 0.99
        assert run.literal == pytest.approx(run.per_query, rel=0.3)
        total = run.history["distances"][-1]
        assert saving(run, runs, run.per_query) == pytest.approx(exhaustive.history["distances"][-1] / total)
        assert total < exhaustive.history["distances"][-1] / 5


def test_each_stage_changes_what_it_is_named_for(folder):
    full, compressed = runs_of(folder, "rank")
    assert (full.rank, compressed.rank) == (setups.QUICK.frames, setups.QUICK.rank)
    assert compressed.history["nrmse"][-1] == pytest.approx(full.history["nrmse"][-1], rel=1e-3)
    assert all(run.history["t1_mae"][-1] < 1e-6 for run in runs_of(folder, "on-grid"))
    errors = [run.history["nrmse"] for run in runs_of(folder, "noise") if run.epsilon == 0]
    assert errors[1][-1] > 2 * errors[0][-1]
    assert runs_of(folder, "random")[0].history["nrmse"][0] > 3 * errors[0][0]
    counts = [run.atoms for run in runs_of(folder, "size") + runs_of(folder, "largest") if run.epsilon == 0]
    assert counts == pytest.approx(setups.QUICK.atom_counts, rel=0.05)
    assert all(0 < run.seconds < math.inf for run in runs_of(folder, "time"))


def test_a_report_needs_only_the_stored_results(folder, tmp_path, capsys):
    changed = [dataclasses.replace(run, scan="stored scan") for run in runs_of(folder, "rank")]
    records.write(tmp_path / "authors" / "rank.json", {"runs": changed})
    main(["report", "--setup", "authors", "--output", str(tmp_path)])
    assert "| stored scan | ε = 0.4 |" in capsys.readouterr().out


@pytest.mark.parametrize("content", ["", "[]", '{"version": 0}', '{"version": 1, "runs": [{}]}'])
def test_a_damaged_result_is_named(tmp_path, content):
    (tmp_path / "ours").mkdir()
    (tmp_path / "ours" / "noise.json").write_text(content)
    with pytest.raises(SystemExit, match=r"noise\.json is damaged"):
        main(["report", "--output", str(tmp_path)])


def test_mistakes_get_a_short_message(tmp_path, monkeypatch, capsys):
    monkeypatch.delenv("MRFTORCH_REFERENCE_DATA", raising=False)
    with pytest.raises(SystemExit, match="set MRFTORCH_REFERENCE_DATA"):
        main(["--setup", "authors", "--output", str(tmp_path)])
    with pytest.raises(SystemExit, match="no results"):
        main(["report", "--output", str(tmp_path)])
    with pytest.raises(SystemExit):
        main(["latice-8"])
    assert "no stage 'latice-8'" in capsys.readouterr().err


def test_the_authors_setup_gives_their_signals(reference_data):
    setup = setups.authors(setups.FULL)
    with np.load(reference_data / "bssfp" / "reference.npz") as stored:
        tissues = {name: torch.from_numpy(stored[name]) for name in ("t1", "t2", "df")}
        expected = torch.from_numpy(stored["alternating_phase"])
    torch.testing.assert_close(setup.model(**tissues), expected, rtol=0, atol=1e-10)
    assert setup.phantom(64).maps["t1"].unique().numel() == 6
