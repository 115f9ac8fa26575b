"""The shape of the package: what imports what, what is public, and whether the manual's code runs."""

import ast
import doctest
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# Each layer may use those before it, and its own package.
LAYERS = [
    "errors",
    "_runtime",
    "options search physics operators",
    "dictionary scan",
    "recon calibrate",
    "nn phantoms",
    "io",
    "pipeline",
    "app",
]
PUBLIC = ["mrftorch", "mrftorch.io", "mrftorch.nn", "mrftorch.phantoms"]


def test_imports_run_one_way():
    height = {name: number for number, layer in enumerate(LAYERS) for name in layer.split()}
    for file in set((ROOT / "mrftorch").rglob("*.py")) - {ROOT / "mrftorch/__init__.py"}:
        home = file.relative_to(ROOT / "mrftorch").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for path in ((prefix + alias.name).split(".") for alias in node.names):
                    if path[0] == "mrftorch" and path[1:] and path[1] in height and path[1] != home:
                        assert height[path[1]] < height[home], f"{file} imports {'.'.join(path)}"


def test_the_library_loads_no_application_or_file_library():
    script = "import sys; from mrftorch import *; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "mrftorch.operators.nufft" in loaded
    assert not {"hydra", "tensorboard", "matplotlib", "finufft", "h5py", "ismrmrd", "nibabel", "scipy.io"} & {
        *loaded
    }


@pytest.mark.parametrize("name", PUBLIC)
def test_the_manual_lists_every_public_name(name):
    module, manual = import_module(name), (ROOT / "docs/python.md").read_text(encoding="utf-8")
    for public in module.__all__:
        assert getattr(module, public) is not None
        assert f"`{public}`" in manual


@pytest.mark.parametrize("page", ["README.md", "docs/python.md", "docs/search.md"])
def test_the_manuals_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)
    assert examples
    exec("\n".join(examples), {})


@pytest.mark.parametrize("name", ["search.cover_tree", "dictionary.grids"])
def test_docstring_examples(name):
    failed, attempted = doctest.testmod(import_module(f"mrftorch.{name}"))
    assert attempted > failed == 0


def test_the_manuals_links_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
