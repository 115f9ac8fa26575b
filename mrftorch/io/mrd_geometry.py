"""The matrix, the field of view and the position in the scanner of an ISMRMRD scan."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from torch import Tensor

from mrftorch.errors import InputError
from mrftorch.io.arrays import Shape
from mrftorch.io.mrd_file import Acquisitions, Encoding
from mrftorch.io.mrd_readouts import grid_matrix
from mrftorch.io.scan_parts import centred_affine, field_of_view

_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0])
_SMALLEST_FOV_MM = 2

logger = logging.getLogger(__name__)


def image_space(
    encoding: Encoding, on_grid: bool, stack: bool, fov_mm: Sequence[float] | None, path: Path
) -> tuple[Shape, np.ndarray]:
    """The matrix and the field of view in mm, as read, phase, slice."""
    matrix, fov = encoding.recon_matrix, np.array(encoding.recon_fov)
    if on_grid:
        matrix = grid_matrix(encoding)
        fov = np.array(encoding.encoded_fov) * matrix / encoding.encoded_matrix
    elif stack:
        matrix, fov[2] = (*matrix[:2], encoding.encoded_matrix[2]), encoding.encoded_fov[2]
    fov[2] = fov[2] or 1
    if fov_mm is not None:
        fov[: len(fov_mm)] = field_of_view(fov_mm, 2)[: len(fov_mm)]
    elif fov[:2].min() < _SMALLEST_FOV_MM:
        x, y = 1e3 * fov[:2] if fov[:2].all() else (256, 256)
        raise InputError(
            f"The header of {path} gives a field of view of {fov[0]:g} × {fov[1]:g} mm. Is that in metres, "
            f"or missing? Give it in mm, as in data.fov_mm=[{x:g},{y:g}]."
        )
    return matrix, fov


def check_voxel_size(encoding: Encoding, path: Path) -> None:
    """Writers disagree on whether ±0.5 is the edge of the encoded or of the reconstructed k-space."""
    encoded = np.array(encoding.encoded_fov[:2]) / encoding.encoded_matrix[:2]
    recon = np.array(encoding.recon_fov[:2]) / encoding.recon_matrix[:2]
    if not np.allclose(encoded, recon, rtol=0.02):
        logger.warning(
            "In %s the encoded and the reconstructed voxels differ in size. The trajectory is read for the "
            "matrix %s; if the object comes out too small or too large, set data.shape.",
            path,
            encoding.recon_matrix,
        )


def scanner_affine(
    file: Acquisitions, firsts: list[int], shape: Shape, fov: np.ndarray, phase_first: bool, path: Path
) -> Tensor:
    """From the first acquisition of each slice. ISMRMRD gives the centre of the field of view, in LPS."""
    names = ("phase_dir", "read_dir", "slice_dir") if phase_first else ("read_dir", "phase_dir", "slice_dir")
    directions = np.stack([file.fields[name][firsts] for name in names], axis=-1)
    centres = file.fields["position"][firsts]
    voxel = fov / [*shape, 1][:3]
    valid = np.isfinite(directions).all() and np.isfinite(centres).all()
    if not valid or not np.allclose(directions[0].T @ directions[0], np.eye(3), atol=1e-2):
        logger.warning("%s gives no valid orientation, so left and right in the maps are unknown.", path)
        return centred_affine(np.diag(voxel), np.zeros(3), shape)
    steps = directions[0] * voxel
    gaps = np.diff(centres, axis=0)
    if len(firsts) > 1:
        even = np.allclose(gaps, gaps[0], atol=0.01) and np.allclose(directions, directions[0], atol=1e-3)
        if even and len(shape) == 2 and abs(gaps[0] @ directions[0, :, 2]) > 1e-3:
            steps[:, 2] = gaps.mean(axis=0)
        else:
            logger.warning(
                "The slices of %s are no even stack, so only the first has its true position in the maps. "
                "To place each, reconstruct it alone with data.slices.",
                path,
            )
    return centred_affine(_LPS_TO_RAS @ steps, _LPS_TO_RAS @ centres[0], shape)
