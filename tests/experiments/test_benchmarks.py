"""The benchmarks' bookkeeping. Times are never asserted."""

import sys

import pytest
import torch
from torch.nn.functional import normalize

from experiments.benchmarks import chart, released, search
from experiments.benchmarks.matchers import COVER_TREE, Method
from experiments.benchmarks.report import Row, table


def test_comparison_scores_accuracy_prefers_an_accurate_setting_and_skips_missing_peers(tmp_path):
    points, queries = normalize(torch.randn(2, 1100, 4), dim=2)

    def guess(some):
        return torch.zeros(len(some), dtype=torch.int64)

    methods = (
        COVER_TREE,
        Method("careless", "torch", lambda *_: [{"guess": guess}], False),
        Method(
            "either", "torch", lambda *_: [{"guess": guess, "sum": lambda q: (q @ points.T).argmax(1)}], False
        ),
        Method("absent", "no_such_peer", None, False),
    )
    rows = list(search.compare(points, {"case": queries}, methods))
    assert rows[0].note.startswith("100.0% nearest")
    assert rows[1].note.startswith("0.")
    assert "; sum" in rows[2].note
    assert rows[3].note.startswith("skipped")
    assert rows[4].case == "case, with building" and rows[4].seconds > rows[0].seconds
    chart.draw(rows, tmp_path / "chart.png")
    assert (tmp_path / "chart.png").read_bytes().startswith(b"\x89PNG")


def test_ratios_are_to_the_first_row_of_each_case():
    lines = table([Row("a", "ours", 2), Row("b", "ours", 1), Row("a", "peer", 7)]).splitlines()
    assert [line.split("|")[4].strip() for line in lines[2:]] == ["1", "1", "3.5"]


def test_a_process_has_its_own_peak_memory_and_its_failure_is_quoted(tmp_path):
    timing = released.run_process([sys.executable, "-c", "print(len(b'x' * 50_000_000))"], tmp_path, {})
    assert timing.result.stdout == "50000000\n"
    assert 50 < timing.megabytes < 100
    with pytest.raises(RuntimeError, match="status 1:\nno good"):
        released.run_process([sys.executable, "-c", "raise SystemExit('no good')"], tmp_path, {})
