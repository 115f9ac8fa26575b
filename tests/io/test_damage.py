"""A damaged file is read or refused; it never ends in a traceback, a crash, a hang or a huge allocation."""

import ctypes
import dataclasses
import sys

import ismrmrd
import nibabel
import numpy as np
import pytest
import scipy.io
import torch
from hypothesis import given
from hypothesis import strategies as st

from mrftorch import io
from mrftorch.errors import InputError
from mrftorch.io import _guard
from tests.io.writers import acquisition, complex_noise, write_arrays, write_cfl, write_ismrmrd

KSPACE = complex_noise(5, 2, 6)
POINTS = np.random.default_rng(0).uniform(-0.5, 0.5, (5, 6, 2))
KINDS = ["npz", "mat", "mat73", "zipped", "npy", "cfl", "hdr", "nii", "nii.gz", "spiral", "cartesian", "csv"]


def valid_file(folder, kind):
    """The file to damage, and the call that reads it."""
    scan = {"kspace": KSPACE, "trajectory": POINTS, "shape": np.array([8, 8])}
    path = folder / f"file.{kind}"
    if kind in ("npz", "mat", "mat73"):
        path = write_arrays(folder, kind, **(scan if kind == "npz" else {"scan": scan}))
        return path, lambda: io.read_kspace(path, frames=5)
    if kind == "zipped":
        path = folder / "zipped.mat"
        scipy.io.savemat(path, {"D": KSPACE[:, 0], "r": [[900.0, 50]] * 5}, do_compression=True)
        return path, lambda: io.read_dictionary(path, columns=["t1_ms", "t2_ms"]).state_dict()
    if kind == "csv":
        path.write_text("Title\nflip_deg,TR (ms),te_ms\n5.5,13.574,2\n60,12.07,2\n0,14,2\n")
        return path, lambda: io.read_schedule(path)
    if kind in ("spiral", "cartesian"):
        lines = [acquisition(KSPACE[0], flags=[ismrmrd.ACQ_IS_NOISE_MEASUREMENT])] + [
            acquisition(KSPACE[n], POINTS[n], counters={"set": n // 3, "kspace_encode_step_1": n})
            for n in range(5)
        ]
        write_ismrmrd(path, lines, (6, 5), kind=kind)
        return path, lambda: io.read_ismrmrd(path)
    if kind == "npy":
        np.save(path, KSPACE)
    elif kind in ("cfl", "hdr"):
        write_cfl(path.with_suffix(".cfl"), KSPACE)
    else:
        nibabel.save(nibabel.Nifti1Image(KSPACE.T, np.eye(4)), path)
    return path, lambda: io.read_series(path, frames=5)


@pytest.fixture(scope="module", params=KINDS)
def sample(request, tmp_path_factory):
    path, read = valid_file(tmp_path_factory.mktemp("damage"), request.param)
    read()
    return path, path.read_bytes(), read


def damaged(content, seed):
    generator = np.random.default_rng(seed)
    content = bytearray(content)
    # HDF5 files are mostly padding, so aim at the bytes that say something and at their neighbours.
    places = generator.choice(np.flatnonzero(content), generator.choice([1, 1, 2, 8])) + generator.integers(2)
    for place in places:
        size = generator.choice([1, 1, 2, 4, 16])
        patches = [generator.bytes(size), b"\xff" * size, bytes(size), b"9" * size]
        replaced = size if generator.random() < 0.9 else generator.integers(2 * size)
        content[place : place + replaced] = patches[generator.integers(4)]
    return content


def read_or_refuse(read):
    try:
        result = read()
    except InputError as error:
        assert len(str(error)) < 1500
        return
    parts = vars(result) if dataclasses.is_dataclass(result) else result
    assert all(part.isfinite().all() for part in parts.values() if isinstance(part, torch.Tensor))


@given(seed=st.integers(0, 2**32))
def test_damaged_files_are_read_or_refused(sample, seed):
    path, content, read = sample
    path.write_bytes(damaged(content, seed))
    read_or_refuse(read)


@pytest.mark.parametrize("share", [0, 0.3, 0.9])
def test_truncated_files_say_so(sample, share):
    path, content, read = sample
    if share and path.suffix in (".csv", ".hdr"):
        content = content[:18]  # text that ends after a whole line cannot be told from a shorter file
    path.write_bytes(content[: int(share * len(content))])
    with pytest.raises(InputError, match=r"empty" if share == 0 else r"truncated|no rows|missing"):
        read()


def spin(path):
    while True:
        pass


@pytest.mark.skipif(sys.platform != "linux", reason="readers run in a child process only on Linux")
@pytest.mark.parametrize(
    ("reader", "cause"),
    [
        (lambda path: ctypes.string_at(0), "crashed"),
        (spin, "stalled"),
        (lambda path: np.empty(2**28), "memory"),
    ],
)
def test_a_library_that_runs_away_is_stopped(tmp_path, monkeypatch, reader, cause):
    monkeypatch.setattr(_guard, "_SPARE_SECONDS", 1)
    (tmp_path / "file").write_text("1")
    with pytest.raises(InputError, match=cause):
        _guard.guarded(reader, tmp_path / "file")


@pytest.mark.parametrize("order", "CF")
def test_a_large_archive_is_read_in_pieces_and_its_checksum_holds(order, tmp_path, monkeypatch):
    monkeypatch.setattr("mrftorch.io.npy._PIECE_BYTES", 1000)
    images = np.random.default_rng(0).random((30, 17, 19), np.float32).copy(order)
    np.savez(file := tmp_path / "series.npz", before=np.arange(3), images=images)
    assert np.array_equal(io.read_series(file, frames=30).images, images)
    damaged = bytearray(file.read_bytes())
    damaged[len(damaged) // 2 // 4 * 4] ^= 1
    file.write_bytes(damaged)
    with pytest.raises(InputError, match="checksum"):
        io.read_series(file, frames=30)
