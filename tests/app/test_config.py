import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from hydra import compose, initialize_config_module

from mrftorch.app import config, dictionaries
from mrftorch.dictionary.grids import paper_grid

ROOT = Path(__file__).parents[2]
OPTIONS = sorted(
    f"{file.parent.relative_to(ROOT / 'conf').as_posix()}={file.stem}"
    for file in (ROOT / "conf").glob("*/**/*.yaml")
    if not file.is_relative_to(ROOT / "conf" / "train")
)
NEEDS = {
    "data=series": "data.path=a.mat",
    "data=kspace": "data.path=a.npz",
    "data=ismrmrd": "data.path=a.h5",
    "dictionary=file": "dictionary.path=a.mat",
    "solver=network": "solver.checkpoint=a.npz",
}


def settings_of(*overrides):
    config.register()
    with initialize_config_module("mrftorch.conf", version_base="1.3"):
        return config.resolve(compose("config", list(overrides)))


@pytest.mark.parametrize("option", OPTIONS)
def test_every_config_composes_and_is_documented(option):
    settings = settings_of(option, *NEEDS.get(option, "").split())
    group, name = option.split("=")
    if hasattr(settings, group):
        assert getattr(settings, group).name == name
    manual = "".join((ROOT / "docs" / page).read_text() for page in ("command.md", "sweeps.md"))
    for key in config.flat(settings):
        key = ".".join(key.split(".")[:2])
        assert key.endswith(".name") or f"`{key}`" in manual


def test_the_default_is_the_papers_experiment():
    settings = settings_of()
    solver = settings.solver
    assert (settings.sampling.ratio, settings.search.epsilon, settings.dictionary.rank) == (16, 0.4, 24)
    assert (solver.density, solver.step, solver.prior) == ("real", "ratio", "none")
    torch.testing.assert_close(dictionaries.grid_of(settings.dictionary, 1024), paper_grid())


@pytest.mark.parametrize(
    "choice", ["data=kspace data.path=a", "sampling=spiral", "data.snr_db=30", "data.coils=4"]
)
def test_defaults_follow_the_data(choice):
    solver = settings_of(*choice.split()).solver
    assert (solver.density, solver.step, solver.prior) == ("complex", "auto", "total_variation")


def test_overrides_win_over_the_datas_defaults():
    settings = settings_of("solver.prior=none", "dictionary.rank=null", "data=kspace", "data.path=a")
    assert (settings.solver.prior, settings.dictionary.rank) == ("none", None)
    assert settings_of("dictionary.tolerance=0.01").dictionary.rank is None
    assert settings_of("data.snr_db=30", "preset=paper").solver.step == "ratio"


def test_help_needs_no_torch_and_its_examples_compose(tmp_path):
    script = "import sys; sys.modules['torch'] = None; from mrftorch.app.cli import main; main()"
    text = subprocess.check_output([sys.executable, "-c", script, "--help"], text=True, cwd=tmp_path)
    assert re.findall(r"^(\d)\. ", text, re.MULTILINE) == list("12345")
    examples = re.findall(r"^ +mrftorch(.*)", text.replace("\\\n", ""), re.MULTILINE)
    assert len(examples) >= 5
    for words in map(shlex.split, examples):
        settings_of(*([word.split(",")[0] for word in words[1:]] if "-m" in words else words))
