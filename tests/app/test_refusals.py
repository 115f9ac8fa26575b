from pathlib import Path

import numpy as np
import pytest
import torch

CASES = {
    "search.epsilon=-0.1": "search.epsilon is -0.1",
    "search.epsilon=nan": "finite",
    "search.epsilom=0.1": "Did you mean search.epsilon?",
    "+search.epsilom=0.1": "Did you mean search.epsilon?",
    "search.epsilon=small": "search.epsilon=small",
    "solver.iterations=2.5": "solver.iterations=2.5",
    "solver.step=fast": "solver.step is 'fast'",
    "solver.density=positive": "real, complex",
    "sampling=cartesian": "epi_random",
    "sampling.ratio=64": "16 rows",
    "data.path=scan.npz": "data=kspace",
    "dictionary.t1_ms.count=0": "grid is empty",
    "dictionary.t2_ms.min=3000": "grid is empty",
    "dictionary.t2_ms.points=[6000] dictionary.t2_below_t1=true": "grid is empty",
    "dictionary.t1_ms={min:0.1,max:5}": "looks like seconds",
    "dictionary.b1.min=0.8": "needs min, max and count",
    "dictionary.rank=4 dictionary.tolerance=0.1": "only one",
    "dictionary.t1_ms.count=10000000000": "Lower dictionary.rank",
    "data.shape=[4096,4096,4096]": "data.shape",
    "data.b1_map=ones.npy": "atoms over B1",
    "data.b1_map=percent.npy dictionary.b1.points=[0.9,1.1]": "percent",
    "data.mask=zeros.npy": "zero everywhere",
    "data.labels=percent.npy": "data.tissues",
    "sequence.preparations=[{frame:0,inversion_ms:20}]": "sequence.inversion_ms=null",
    "sequence.preparations=[{frame:3,t2prep:20}]": "t2prep_ms",
    "sequence.schedule=missing.csv": "missing.csv",
    "solver.step=50": "diverged",
    "solver=network solver.checkpoint=missing.npz": "missing.npz",
    "dictionary=file dictionary.path=atoms.mat refine=gauss_newton": "signal model",
    "hydra/launcher=parallel": "Add -m",
    "data=series": "data.path is needed",
    "data=series data.path=missing.mat": "missing.mat",
    "data=series data.path=nan.npy": "NaN",
    "data=series data.path=short.npy": "64 frames",
    "data=kspace data.path=scan.npz sampling.ratio=4": "from the file",
    "-m search.epsilon=0,small": "search.epsilon=small",
}


@pytest.mark.parametrize(("arguments", "cause"), CASES.items(), ids=CASES)
def test_a_mistake_gets_a_short_message(command, tiny, tiny_atoms, arguments, cause):
    arrays = {"ones": 1, "percent": 100, "zeros": 0}
    for name, value in arrays.items():
        np.save(name, np.full((16, 16), value))
    np.save("nan", np.full((64, 8, 8), np.nan))
    Path("atoms.mat").touch(), Path("scan.npz").touch()
    np.save("short", np.ones((50, 8, 8)))
    base = () if "dictionary=" in arguments else tiny_atoms if "data=" in arguments else tiny
    outcome = command(*base, *arguments.split())
    assert outcome.status == 1
    assert outcome.err.startswith("mrftorch: ") and cause in outcome.err
    assert len(outcome.err) < 400 and "Traceback" not in outcome.err
    assert not list(outcome.folder.rglob("*.json"))


def test_cuda_without_a_gpu(command, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    outcome = command("device=cuda")
    assert outcome.status == 1 and "no GPU" in outcome.err


def test_a_run_folder_that_cannot_be_made(command, tiny, tmp_path):
    (tmp_path / "file").touch()
    outcome = command(*tiny, folder="file/run")
    assert outcome.status == 1 and "file/run" in outcome.err
