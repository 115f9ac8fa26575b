import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import mrftorch.conf

ROOT = Path(__file__).parents[2]


def test_an_editable_install_reads_the_checkouts_configs():
    assert Path(mrftorch.conf.__file__).parent.samefile(ROOT / "conf")


def test_the_wheel_is_complete_and_finds_its_configs_from_an_empty_folder(tmp_path):
    source, site, empty = (tmp_path / name for name in ("source", "site", "empty"))
    for name in ("mrftorch", "conf"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, source]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site)
    for name, pattern, installed in (("mrftorch", "*.py*", "mrftorch"), ("conf", "*.yaml", "mrftorch/conf")):
        assert all(
            (site / installed / file.relative_to(ROOT / name)).is_file()
            for file in (ROOT / name).rglob(pattern)
            if "__pycache__" not in file.parts
        )

    # Only the wheel's copy has this default.
    config = site / "mrftorch" / "conf" / "config.yaml"
    config.write_text(config.read_text().replace("sequence: bssfp", "sequence: fisp"))
    empty.mkdir()
    command = [sys.executable, "-c", "from mrftorch.app.cli import main; main()", "--cfg", "job"]
    shown = subprocess.check_output(command, text=True, cwd=empty, env=os.environ | {"PYTHONPATH": str(site)})
    assert "name: fisp" in shown
