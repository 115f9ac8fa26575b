import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import mrftorch as mrf
from mrftorch.io.cache import through_cache


def test_the_cache_is_shared_only_by_runs_with_the_same_atoms(command, tiny):
    assert not command(*tiny).metrics["cached"]
    assert command(*tiny, "sampling.ratio=1", "search=exhaustive", "seed=3").metrics["cached"]
    for change in (
        "sequence=fisp",
        "sequence.tr_ms=36",
        "sequence.inversion_ms=5",
        "sequence.preparations=[{frame:9,delay_ms:5}]",
        "sequence.slice_profile=[0.5,1]",
        "dictionary.t2_ms.max=1700",
        "dictionary.rank=12",
        "solver.density=complex",
    ):
        assert not command(*tiny, "solver=template", change).metrics["cached"], change


def test_the_key_follows_a_files_content_not_its_name(command):
    atoms, overrides = np.eye(5, 7) + 0.1, ("data=series", "data.path=series.npy", "dictionary=file")
    np.save("series", np.broadcast_to(atoms[0, :, None, None], (7, 3, 4)))
    for order, t1 in ((atoms, 0.5), (atoms[::-1], 2.5)):
        np.savez("lab", atoms=order, t1_s=np.arange(1, 6) / 2)
        assert (command(*overrides, "dictionary.path=lab.npz").image("T1map") == t1).all()


@pytest.mark.parametrize(
    "damage", [lambda data: data[:100], lambda data: data[:9000] + b"oops" + data[9004:]]
)
def test_a_damaged_cache_is_rebuilt(command, tiny, tmp_path, caplog, damage):
    expected = command(*tiny).metrics["nrmse"]
    [file] = (tmp_path / "cache").glob("*.npz")
    file.write_bytes(damage(file.read_bytes()))
    for cached in (False, True):
        metrics = command(*tiny).metrics
        assert (metrics["nrmse"], metrics["cached"]) == (expected, cached)
    assert caplog.text.count("is damaged") == 1


def test_a_run_needs_no_cache(command, tiny, tmp_path, caplog):
    (tmp_path / "file").touch()
    assert command(*tiny, "cache=null").metrics["nrmse"] == command(*tiny, "cache=file/in").metrics["nrmse"]
    assert "Cannot write to the cache" in caplog.text and not (tmp_path / "cache").exists()


def test_jobs_that_fill_the_cache_at_once_build_it_once(tmp_path):
    dictionary, together = (
        mrf.Dictionary(torch.randn(2000, 200), {"t1": torch.rand(2000)}),
        threading.Barrier(4),
    )

    def job(_):
        together.wait()
        return through_cache(tmp_path / "key.npz", lambda: (dictionary, None), None)

    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(job, range(4)))
    assert sorted(cached for _, cached in results) == [False, True, True, True]
    assert all(torch.equal(found.atoms, dictionary.atoms) for (found, _), _ in results)
