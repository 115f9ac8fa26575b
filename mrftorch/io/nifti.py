"""NIfTI images, with JSON sidecars in the manner of BIDS."""

import json
import math
from collections.abc import Mapping
from pathlib import Path

import nibabel
import numpy as np
from torch import Tensor

from mrftorch._runtime.atomic import atomic_path
from mrftorch.errors import InputError
from mrftorch.io.arrays import Entries

_MOST_DEFLATE_SAVES = 1032
_MILLIMETRES = {"meter": 1e3, "micron": 1e-3}


def write_nifti(
    path: str | Path,
    image: Tensor,
    *,
    affine: Tensor | None = None,
    sidecar: Mapping[str, object] | None = None,
    oriented: bool = True,
) -> None:
    """Write `image` (*spatial), slices last, to a .nii or .nii.gz file, and `sidecar` to a .json beside it.

    `affine` (4, 4) takes voxel indices to RAS millimetres. Without it the header claims no position; if it
    is not `oriented`, only the size of a voxel.

    >>> import tempfile, torch
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_nifti(f"{folder}/T1map.nii.gz", torch.ones(8, 8), sidecar={"Units": "s"})
    ...     sorted(file.name for file in Path(folder).iterdir())
    ['T1map.json', 'T1map.nii.gz']
    """
    path = Path(path)
    if not path.name.endswith((".nii", ".nii.gz")):
        raise InputError(f"The name of a NIfTI file ends in .nii or .nii.gz, but the path is {path}.")
    values = image.detach().cpu().resolve_conj().numpy()
    nifti = nibabel.Nifti1Image(values.astype(np.complex64 if image.is_complex() else np.float32), None)
    if affine is not None:
        matrix, code = affine.detach().cpu().double().numpy(), "scanner" if oriented else "unknown"
        nifti.set_sform(matrix, code)
        nifti.set_qform(matrix, code)
        nifti.header.set_xyzt_units("mm", "sec")
    with atomic_path(path) as temporary:
        nibabel.save(nifti, temporary)
    if sidecar is not None:
        with atomic_path(path.with_name(path.name.removesuffix(".gz")).with_suffix(".json")) as temporary:
            temporary.write_text(json.dumps(dict(sidecar), indent=2) + "\n", encoding="utf-8")


def arrays(path: Path) -> Entries:
    image = _open(path)
    compressed = path.suffix.lower() == ".gz"
    promised = math.prod(image.shape) * image.get_data_dtype().itemsize
    if promised > path.stat().st_size * (_MOST_DEFLATE_SAVES if compressed else 1):
        raise ValueError(f"it is too short for an image of shape {image.shape}")
    yield "image", image.shape, max(image.get_data_dtype().itemsize, 8), lambda: _values(path, compressed)


def _values(path: Path, compressed: bool) -> np.ndarray:
    values = np.asarray(_open(path).dataobj)
    if compressed:
        # The checksum stands after the last voxel, where nibabel stops reading.
        with nibabel.openers.Opener(str(path)) as stream:
            while stream.read(2**24):
                pass
    return values


def load_geometry(path: Path) -> tuple[np.ndarray, bool]:
    """The matrix (4, 4) from voxel indices to RAS millimetres, and whether the header vouches for it."""
    image = _open(path)
    affine = np.array(image.affine)
    affine[:3] *= _MILLIMETRES.get(image.header.get_xyzt_units()[0], 1)
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine) < 4:
        raise ValueError("the geometry in its header is not valid")
    return affine, bool(image.header["sform_code"] or image.header["qform_code"])


def _open(path: Path) -> nibabel.Nifti1Image:
    image = nibabel.load(path, mmap=False)
    if not isinstance(image, nibabel.Nifti1Image):
        raise ValueError("it is not a NIfTI image")
    return image
