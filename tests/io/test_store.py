import json

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import mrftorch as mrf
from mrftorch.io import load_dictionary, save_dictionary


def write_version_1(path, **changes):
    """The format as released, written without the package's help. It must keep opening."""
    header = {
        "format": "mrftorch-dictionary",
        "version": 1,
        "parameters": ["t1", "t2"],
        "frames": 3,
        "metric": "euclidean",
    }
    arrays = {
        "atoms": np.float32([[2, 0], [0, 3], [1, 1]]),
        "values": np.float32([[1, 2, 3], [0.1, 0.2, 0.3]]),
        "basis": np.float32([[1, 0], [0, 0], [0, 1]]),
        "level": np.int64([1, 1, 0]),
        "parent": np.int64([2, 2, -1]),
    }
    header |= changes.pop("header", {})
    np.savez(path, header=json.dumps(header), **arrays | changes)
    return path


def test_version_1_opens(tmp_path):
    dictionary, tree = load_dictionary(write_version_1(tmp_path / "old.npz"))
    maps = mrf.ConeProjection(dictionary, density="real", search=tree)(torch.tensor([0.0, 0, 6])).maps
    assert {name: float(value) for name, value in maps.items()} == pytest.approx(
        {"t1": 2, "t2": 0.2, "pd": 2}
    )


@pytest.mark.parametrize("density", ["real", "complex"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_round_trip(tmp_path, density, dtype):
    dictionary = mrf.Dictionary(torch.randn(80, 9, dtype=dtype), {"t1": torch.rand(80)}).compress(5)
    tree = mrf.ConeProjection(dictionary, density=density).tree
    save_dictionary(tmp_path / "new" / "atoms", dictionary, tree)
    loaded = load_dictionary(tmp_path / "new" / "atoms")
    for before, after in zip((dictionary, tree), loaded, strict=True):
        torch.testing.assert_close(before.state_dict(), after.state_dict(), rtol=0, atol=0)
    assert [path.name for path in (tmp_path / "new").iterdir()] == ["atoms"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"header": {"version": 2}}, "newer mrftorch"),
        ({"atoms": np.array([{}], dtype=object)}, "damaged"),
        ({"parent": np.int64([1, 0, -1])}, "do not form a tree"),
        ({"parent": np.int64([7, 2, -1])}, "do not form a tree"),
    ],
)
def test_unfit_files_are_refused(tmp_path, changes, message):
    with pytest.raises(mrf.InputError, match=message):
        load_dictionary(write_version_1(tmp_path / "bad.npz", **changes))


def test_damage_is_refused_or_harmless(tmp_path):
    whole = write_version_1(tmp_path / "whole.npz").read_bytes()

    @given(place=st.integers(0, len(whole) - 1), cut=st.booleans())
    def check(place, cut):
        damaged = whole[:place] + (b"" if cut else bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        (tmp_path / "damaged.npz").write_bytes(damaged)
        try:
            dictionary, _ = load_dictionary(tmp_path / "damaged.npz")
        except mrf.InputError as error:
            assert "damaged.npz" in str(error)
        else:
            assert dictionary.decode(dictionary.atoms).tolist() == [[2, 0, 0], [0, 0, 3], [1, 0, 1]]

    check()


def test_a_file_of_another_format_is_refused_with_the_cause(tmp_path):
    np.savez(tmp_path / "other.npz", header='{"format": "mrftorch-network"}')
    with pytest.raises(mrf.InputError, match="its format is 'mrftorch-network'"):
        load_dictionary(tmp_path / "other.npz")
