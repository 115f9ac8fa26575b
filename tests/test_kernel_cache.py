"""The cache of compiled kernels, on a package of two small ones."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from mrftorch._runtime import kernels

CALLEE = """
from mrftorch.constants import FACTOR
from mrftorch._runtime.kernels import inner_kernel

@inner_kernel
def scaled(x):
    return FACTOR * x
"""
CALLER = """
import logging
from mrftorch._runtime.kernels import kernel
from mrftorch.callee import (
    scaled,
)

@kernel
def answer(x):
    return scaled(x) + 1

logging.basicConfig(level=logging.INFO)
print(answer(10))
"""


@pytest.fixture
def package(tmp_path):
    package = tmp_path / "mrftorch"
    (package / "_runtime").mkdir(parents=True)
    shutil.copy(kernels.__file__, package / "_runtime")
    for name, text in {"__init__": "", "constants": "FACTOR = 2", "callee": CALLEE, "caller": CALLER}.items():
        (package / f"{name}.py").write_text(text)
    return package


def run(package: Path):
    """The kernel's answer, and what was logged. The home folder cannot be written."""
    variables = {key: value for key, value in os.environ.items() if "CACHE" not in key}
    done = subprocess.run(
        [sys.executable, "-B", "-c", "import mrftorch.caller"],
        cwd=package.parent,
        env=variables | {"HOME": str(package / "__init__.py")},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return int(done.stdout), done.stderr


def test_a_kernel_is_compiled_again_only_when_a_source_or_the_cache_changed(package):
    answer, logged = run(package)
    assert answer == 21 and logged.count("Compiling") == 1
    assert run(package) == (21, "")
    (package / "constants.py").write_text("FACTOR = 3")
    assert run(package) == (31, logged)
    for file in (package / "__pycache__").iterdir():
        file.write_bytes(file.read_bytes()[:40])
    assert run(package) == (31, logged)
    assert run(package) == (31, "")


@pytest.mark.skipif(sys.platform == "win32", reason="HOME does not name the home folder")
def test_kernels_run_where_nothing_can_be_written(package):
    (package / "__pycache__").touch()
    answer, logged = run(package)
    assert answer == 21 and "NUMBA_CACHE_DIR" in logged
