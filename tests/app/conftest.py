import json
import sys
from pathlib import Path
from typing import NamedTuple

import nibabel
import pytest

from mrftorch.app import cli

TINY_ATOMS = ("sequence.frames=64", "dictionary.t1_ms.count=24", "dictionary.t2_ms.count=20")
TINY = ("data.shape=[16,16]", "sampling.ratio=2", *TINY_ATOMS)


class Outcome(NamedTuple):
    status: int
    out: str
    err: str
    folder: Path

    @property
    def metrics(self):
        assert self.status == 0, self.err
        return json.loads((self.folder / "metrics.json").read_text())

    def image(self, stem):
        assert self.status == 0, self.err
        return nibabel.load(self.folder / f"{stem}.nii.gz").get_fdata()


@pytest.fixture
def tiny():
    """The overrides for a phantom that takes no time."""
    return TINY


@pytest.fixture
def tiny_atoms():
    """Those of them that apply to any data."""
    return TINY_ATOMS


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs `mrftorch ARGUMENTS` in this process, in an empty folder and with a cache of its own."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MRFTORCH_CACHE", str(tmp_path / "cache"))

    def run(*arguments, folder="run"):
        places = [f"hydra.run.dir={folder}", f"hydra.sweep.dir={folder}"]
        flags = [each for each in arguments if each.startswith("-")]
        overrides = [each for each in arguments if not each.startswith("-")]
        with monkeypatch.context() as patch:
            patch.setattr(sys, "argv", ["mrftorch", *flags, *places, *overrides])
            if not flags:  # Saves composing the config a second time.
                patch.setattr("hydra._internal.hydra.Hydra.get_mode", lambda *_, **__: None)
            try:
                cli.main()
                status = 0
            except SystemExit as exit:
                status = exit.code
        return Outcome(status, *capsys.readouterr(), tmp_path / folder)

    return run
