"""The shape of the package: what imports what."""

import ast
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
# Each layer may use those before it, and its own package.
LAYERS = [
    "errors",
    "_runtime",
    "options search physics operators",
    "dictionary scan",
    "recon",
    "calibrate nn phantoms",
    "io",
    "pipeline training",
    "app",
]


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
    formats = {"h5py", "ismrmrd", "nibabel", "scipy.io", "pydicom", "pypulseq", "twixtools"}
    assert not {"hydra", "tensorboard", "matplotlib", "finufft", *formats} & {*loaded}
