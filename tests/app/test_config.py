import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from hydra import compose, initialize_config_module

from mrftorch.app import config, schema
from mrftorch.dictionary.axes import grid_values
from mrftorch.dictionary.grids import paper_grid

ROOT = Path(__file__).parents[2]
FILES = [file.relative_to(ROOT / "conf") for file in (ROOT / "conf").glob("*/**/*.yaml")]
OPTIONS = [f"{file.parent.as_posix()}={file.stem}" for file in sorted(FILES)]
OPTIONS += [f"{group}={choice}" for group, choices in schema.groups().items() if group for choice in choices]
NEEDS = {
    "sequence=pulseq": "sequence.path=a",
    "dictionary=file": "dictionary.path=a",
    "solver=network": "solver.checkpoint=a",
}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("a", "scan.npz", "schedule.csv", "images.mat", "dictionary.mat"):
        Path(name).touch()


def job_of(*overrides):
    schema.register()
    with initialize_config_module("mrftorch.conf", version_base="1.3"):
        return config.resolve(compose("config", list(overrides)))


@pytest.mark.parametrize("option", OPTIONS)
def test_every_config_composes(option):
    group, name = option.split("=")
    needs = "data.path=a" if group == "data" and name != "phantom" else NEEDS.get(option, "")
    assert job_of(option, *needs.split()).values.get(f"{group}.name", name) == name


def test_the_default_is_the_papers_experiment():
    job = job_of()
    options = job.options
    assert (job.sampling.ratio, options.epsilon, options.rank) == (16, 0.4, 24)
    assert (options.density, options.step, options.prior) == ("real", "ratio", "none")
    torch.testing.assert_close(grid_values(job.atoms), paper_grid())


@pytest.mark.parametrize(
    "choice", ["data=kspace data.path=a", "sampling=spiral", "data.snr_db=30", "data.coils=4"]
)
def test_defaults_follow_the_data(choice):
    options = job_of(*choice.split()).options
    assert (options.density, options.step, options.prior) == ("complex", "auto", "total_variation")


def test_overrides_win_over_the_datas_defaults():
    options = job_of("solver.prior=none", "dictionary.rank=null", "data=kspace", "data.path=a").options
    assert (options.prior, options.rank) == ("none", None)
    assert job_of("dictionary.tolerance=0.01").options.rank is None
    assert job_of("data.snr_db=30", "preset=paper").options.step == "ratio"


@pytest.mark.parametrize(
    "mistake", ["data=kspace data.path=typo.npz", "sequence.flip_deg=typo.txt:fa", "dictionary.t1_ms.count=0"]
)
def test_a_missing_file_or_a_bad_setting_is_refused_without_torch(mistake):
    script = "import sys; sys.modules['torch'] = None; from mrftorch.app.cli import main; main()"
    done = subprocess.run([sys.executable, "-c", script, *mistake.split()], capture_output=True, text=True)
    assert done.returncode == 1 and re.fullmatch(r"mrftorch: .*(no file|grid is empty).*\n", done.stderr)


def test_help_needs_no_torch_and_its_examples_compose(tmp_path):
    script = "import sys; sys.modules['torch'] = None; from mrftorch.app.cli import main; main()"
    text = subprocess.check_output([sys.executable, "-c", script, "--help"], text=True, cwd=tmp_path)
    assert re.findall(r"^(\d)\. ", text, re.MULTILINE) == list("12345")
    assert all(f"  {key}=" in text for key, *_ in schema.table())
    examples = re.findall(r"^ +mrftorch(.*)", text.replace("\\\n", ""), re.MULTILINE)
    assert len(examples) >= 5
    for words in map(shlex.split, examples):
        job_of(*([word.split(",")[0] for word in words[1:]] if "-m" in words else words))
