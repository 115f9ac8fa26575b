"""A dictionary, with or without its cover tree, in one versioned .npz file that holds no pickle.

Version 1 holds `header` (JSON text: format, version, parameters, frames, metric), `atoms`, `values`
(parameters × atoms), and where present `basis`, `level` and `parent`. The tree's points are the unit atoms,
so they are not stored.
"""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mrftorch._runtime.atomic import atomic_path
from mrftorch.dictionary.dictionary import Dictionary, Model
from mrftorch.errors import InputError
from mrftorch.recon.atom_search import check_search, search_points
from mrftorch.search.cover_tree import CoverTree

VERSIONS = {"dictionary": 1, "network": 2}
Header = dict[str, Any]


def save_dictionary(
    path: str | os.PathLike[str], dictionary: Dictionary, tree: CoverTree | None = None
) -> None:
    """Write `dictionary` and, if given, the `tree` of a projection on it. The signal model is not stored.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save_dictionary(f"{folder}/atoms.npz", Dictionary(torch.eye(3), {"t1": torch.ones(3)}))
    ...     [file.name for file in Path(folder).iterdir()]
    ['atoms.npz']
    """
    tensors = {}
    if tree is not None:
        check_search(tree, search_points(dictionary)[1], tree.metric)
        tensors = {"level": tree.level, "parent": tree.parent}
    header = {"frames": dictionary.frames, "metric": None if tree is None else tree.metric}
    write_stored(path, "dictionary", dictionary, header, tensors)


def load_dictionary(
    path: str | os.PathLike[str], *, model: Model | None = None
) -> tuple[Dictionary, CoverTree | None]:
    """Read what `save_dictionary` wrote. Give the `model` that made the atoms if they are to be refined.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save_dictionary(f"{folder}/atoms.npz", Dictionary(torch.eye(3), {"t1": torch.ones(3)}))
    ...     dictionary, tree = load_dictionary(f"{folder}/atoms.npz")
    >>> len(dictionary), tree
    (3, None)
    """
    with read_stored(path, "dictionary", "save it again", model) as (dictionary, header, stored):
        if dictionary.frames != header["frames"]:
            raise ValueError("its basis is missing")
        if header["metric"] is None:
            return dictionary, None
        points = search_points(dictionary)[1]
        return dictionary, CoverTree._restore(points, header["metric"], stored["level"], stored["parent"])


def write_stored(
    path: str | os.PathLike[str],
    content: str,
    dictionary: Dictionary,
    header: Header,
    more: dict[str, Tensor],
) -> None:
    """Write a file of ours, which is a `dictionary` and `more`."""
    known = {"format": f"mrftorch-{content}", "version": VERSIONS[content], "parameters": dictionary.names}
    values = torch.stack(list(dictionary.values.values()))
    tensors = {"atoms": dictionary.atoms, "values": values, "basis": dictionary.basis, **more}
    arrays: dict[str, Any] = {
        name: each.numpy(force=True) for name, each in tensors.items() if each is not None
    }
    with atomic_path(Path(path)) as temporary, temporary.open("wb") as file:
        np.savez(file, header=json.dumps(known | header), **arrays)


@contextmanager
def read_stored(
    path: str | os.PathLike[str], content: str, remedy: str, model: Model | None = None
) -> Iterator[tuple[Dictionary, Header, dict[str, Tensor]]]:
    """What `write_stored` wrote. Any failure, here or in the block, becomes a message about the file."""
    try:
        with Path(path).expanduser().open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            header = json.loads(str(arrays["header"]))
            if header["format"] != f"mrftorch-{content}":
                raise InputError(f"its format is {header['format']!r}; {remedy}")
            if header["version"] > VERSIONS[content]:
                raise InputError(f"it has format version {header['version']}, which needs a newer mrftorch")
            stored = {name: torch.from_numpy(arrays[name]) for name in arrays.files if name != "header"}
        values = dict(zip(header["parameters"], stored["values"], strict=True))
        yield Dictionary(stored["atoms"], values, basis=stored.get("basis"), model=model), header, stored
    except InputError as error:
        raise InputError(f"Cannot read the {content} {path}: {str(error).rstrip('.')}.") from error
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"Cannot read the {content} {path}: {error.strerror}.") from error
    except Exception as error:  # Damage can surface as almost any error of zipfile, NumPy or JSON.
        raise InputError(f"{path} is damaged or is no mrftorch {content} ({error!r}); {remedy}.") from error
