"""BART's pair of files: sizes in a .hdr text, and complex64 values in column order in a .cfl."""

import math
from pathlib import Path

import numpy as np

from mrftorch.errors import InputError
from mrftorch.io._guard import existing_file
from mrftorch.io.arrays import Entries
from mrftorch.io.table import read_lines


def arrays(path: Path) -> Entries:
    header = existing_file(path.with_suffix(".hdr"), f"The header of {path.name}")
    lines = [line.strip() for line in read_lines(header) if line.strip()]
    titles = [line.lstrip("# ").lower() for line in lines]
    start = titles.index("dimensions") + 1 if "dimensions" in titles else 0
    sizes = next((line.split() for line in lines[start:] if not line.startswith("#")), [])
    if not sizes or not all(size.isdecimal() for size in sizes):
        raise InputError(f"{header} is not a BART header: '# Dimensions' and a line of sizes are missing.")
    shape = [int(size) for size in sizes]
    while len(shape) > 1 and shape[-1] == 1:
        shape.pop()
    promised, present = 8 * math.prod(shape), path.stat().st_size
    if promised != present:
        raise InputError(
            f"{path} has {present:,} bytes, but the shape {tuple(shape)} in {header.name} takes "
            f"{promised:,}. One of them is truncated or belongs to another scan."
        )
    yield "array", tuple(shape), 8, lambda: np.fromfile(path, "<c8").reshape(shape, order="F")
