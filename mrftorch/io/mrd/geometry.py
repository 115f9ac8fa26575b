"""The matrix, the field of view and the position in the scanner of an ISMRMRD scan."""

import logging
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from mrftorch.errors import InputError
from mrftorch.io.arrays import Shape
from mrftorch.io.mrd.file import Acquisitions
from mrftorch.io.mrd.readouts import grid_matrix
from mrftorch.io.scan_parts import UNEVEN_SLICES, centred_affine, field_of_view

_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0])
_SMALLEST_FOV_MM = 2

logger = logging.getLogger(__name__)


def image_space(
    file: Acquisitions, on_grid: bool, volume: bool, stack: bool, fov_mm: Sequence[float] | None
) -> tuple[Shape, np.ndarray]:
    """The matrix and the field of view in mm, as read, phase, slice."""
    encoding = file.encoding
    matrix, fov = encoding.recon_matrix, np.array(encoding.recon_fov)
    if on_grid:
        matrix = grid_matrix(file)
        fov = np.array(encoding.encoded_fov) * matrix / encoding.encoded_matrix
    elif stack or (volume and matrix[2] == 1):
        matrix, fov[2] = (*matrix[:2], encoding.encoded_matrix[2]), encoding.encoded_fov[2]
    fov[2] = fov[2] or 1
    if fov_mm is not None:
        fov[: len(fov_mm)] = field_of_view(fov_mm, 2)[: len(fov_mm)]
    elif fov[:2].min() < _SMALLEST_FOV_MM:
        x, y = 1e3 * fov[:2] if fov[:2].all() else (256, 256)
        raise InputError(
            f"{file.path} gives a field of view of {fov[0]:g} × {fov[1]:g} mm. Is that in metres, "
            f"or missing? Give it in mm, as in data.fov_mm=[{x:g},{y:g}]."
        )
    return matrix, fov


def check_voxel_size(file: Acquisitions) -> None:
    """Writers disagree on whether ±0.5 is the edge of the encoded or of the reconstructed k-space."""
    encoding = file.encoding
    encoded = np.array(encoding.encoded_fov[:2]) / encoding.encoded_matrix[:2]
    recon = np.array(encoding.recon_fov[:2]) / encoding.recon_matrix[:2]
    if not np.allclose(encoded, recon, rtol=0.02):
        logger.warning(
            "In %s the encoded and the reconstructed voxels differ in size. The trajectory is read for the "
            "matrix %s; if the object comes out too small or too large, set data.shape.",
            file.path,
            encoding.recon_matrix,
        )


def scanner_affine(firsts: Acquisitions, shape: Shape, fov: np.ndarray, on_grid: bool) -> tuple[Tensor, bool]:
    """The affine, by the first acquisition of each slice, and whether it is the place in the scanner."""
    names = ("phase_dir", "read_dir", "slice_dir") if on_grid else ("read_dir", "phase_dir", "slice_dir")
    directions = np.stack([firsts.fields[name] for name in names], axis=-1)
    centres = firsts.fields["position"]  # of the field of view, in LPS
    voxel = fov / [*shape, 1][:3]
    valid = np.isfinite(directions).all() and np.isfinite(centres).all()
    if not valid or not np.allclose(directions[0].T @ directions[0], np.eye(3), atol=1e-2):
        logger.warning(
            "%s gives no valid orientation, so left and right in the maps are unknown.", firsts.path
        )
        return centred_affine(np.diag(voxel), np.zeros(3), shape), False
    steps = directions[0] * voxel
    gaps, even = np.diff(centres, axis=0), True
    if len(firsts) > 1:
        even = np.allclose(gaps, gaps[0], atol=0.01) and np.allclose(directions, directions[0], atol=1e-3)
        if even := even and len(shape) == 2 and bool(abs(gaps[0] @ directions[0, :, 2]) > 1e-3):
            steps[:, 2] = gaps.mean(axis=0)
        else:
            logger.warning(UNEVEN_SLICES, firsts.path)
    return centred_affine(_LPS_TO_RAS @ steps, _LPS_TO_RAS @ centres[0], shape), even
