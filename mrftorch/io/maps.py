"""Single maps, such as a mask or a B1 map, and their place on the voxels of a scan."""

import json
import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from torch import Tensor

from mrftorch.errors import InputError
from mrftorch.io._guard import explained
from mrftorch.io.arrays import Shape, find_array, long_axes, to_tensor
from mrftorch.scan import Scan, Series, has_slices, slices_first

_PERCENT = ("percent", "percentage", "%", "pu", "p.u.")
_HERTZ = {"": 1, "hz": 1, "hertz": 1, "rad/s": 0.5 / np.pi}

logger = logging.getLogger(__name__)


def read_map(
    source: str | Path,
    *,
    shape: Sequence[int] | None = None,
    setting: str = "source",
    like: Scan | Series | None = None,
    slices: Sequence[int] | None = None,
) -> Tensor:
    """Read a real image, such as labels, a mask or a B1 map. NaN, which marks "no value", becomes 0.

    Args:
        source: "FILE" or "FILE:NAME".
        shape: The shape that it must have, slices last.
        setting: What messages call `source`. One that ends in `_map` is a smooth field, and is interpolated.
            A `b1_map` is divided by 100 if its JSON sidecar, or the BIDS name TB1map, says percent.
            A `b0_map` is in hertz, unless its sidecar says rad/s.
        like: The scan that it belongs to; the result has `like.map_shape`. If both know their place in the
            scanner, the map is resampled, with 0 where it does not reach. Else it is taken voxel by voxel.
        slices: The slices that were chosen when `like` was read. The map may hold these, or all.

    >>> import tempfile, torch
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.save(f"{folder}/mask.npy", np.ones((8, 8, 3)))
    ...     read_map(f"{folder}/mask.npy", like=Series(torch.ones(50, 8, 8)), slices=[2]).shape
    torch.Size([8, 8])
    """
    if like is not None:
        shape = (*like.map_shape[1:], like.map_shape[0]) if has_slices(like) else like.map_shape
    grid = None if shape is None else tuple(shape)

    def holds_all_slices(found: Shape) -> bool:
        return bool(grid and slices and len(found) == 3 and found[:2] == grid[:2] and max(slices) < found[2])

    def fits(found: Shape) -> bool:
        if grid is None:
            return len(long_axes(found)) >= 2
        return long_axes(found) == long_axes(grid) or holds_all_slices(found)

    key = setting.rpartition(".")[2]
    usual = (key, key.removesuffix("_map"), key.replace("_", ""))
    needed = "an image" if grid is None else f"a map of the scan's shape {grid}, with slices last"
    array = find_array(source, setting, needed, usual=usual, fits=fits)
    values, label = array.load_real(holes=True), f"{setting}: {array.label}"
    if key == "b1_map":
        values[values <= 0] = np.nan  # where its fit failed
    own, oriented = array.file.geometry()
    placed = None
    if like is not None and like.oriented and like.affine is not None and own is not None and oriented:
        assert grid is not None
        affines = own.numpy(), like.affine.double().numpy(force=True)
        placed = _resampled(values, *affines, grid, key, fits(array.shape), label)
    if placed is None:
        if not fits(array.shape):
            raise InputError(
                f"{label} has shape {array.shape}, but must be {needed}. Another resolution needs a NIfTI "
                "file, and a scan that knows its position."
            )
        if slices and holds_all_slices(array.shape):
            values = values[..., sorted(slices) if isinstance(like, Scan) else list(slices)]
        placed = values.reshape(grid or long_axes(array.shape))
    placed = np.nan_to_num(placed)
    convert = {"b1_map": _as_factor, "b0_map": _in_hertz}.get(key)
    image = to_tensor(placed if convert is None else convert(placed, array.file.path, label))
    return image if like is None else slices_first(like, image).contiguous()


def _as_factor(b1: np.ndarray, path: Path, label: str) -> np.ndarray:
    """`b1` with 1 for the nominal flip angle. Values near 100 could be degrees, so need a stated unit."""
    sidecar, unit = _sidecar_and_unit(path)
    typical = np.median(b1[b1 > 0]) if (b1 > 0).any() else 1
    if unit in _PERCENT or (typical > 5 and sidecar.stem.endswith("TB1map") and unit in ("", "arbitrary")):
        b1, typical = b1 / 100, typical / 100
    if not 0.05 < typical < 5:
        raise InputError(
            f"{label} would be a factor of typically {typical:.3g} on the flip angles. If it is in percent, "
            f'and only then, {sidecar} must hold {{"Units": "percent"}}. A map of angles must be divided by '
            "the nominal one."
        )
    return b1


def _in_hertz(b0: np.ndarray, path: Path, label: str) -> np.ndarray:
    sidecar, unit = _sidecar_and_unit(path)
    if unit not in _HERTZ:
        raise InputError(f"{label} is in {unit!r}, by {sidecar}. Give the off-resonance in Hz or rad/s.")
    return b0 * _HERTZ[unit]


def _sidecar_and_unit(path: Path) -> tuple[Path, str]:
    sidecar = path.with_name(path.name.removesuffix(".gz")).with_suffix(".json")
    return sidecar, explained(_stated_unit, sidecar) if sidecar.is_file() else ""


def _stated_unit(sidecar: Path) -> str:
    return str(json.loads(sidecar.read_bytes()).get("Units", "")).strip().lower()


def _resampled(
    values: np.ndarray, own: np.ndarray, affine: np.ndarray, grid: Shape, key: str, fits: bool, label: str
) -> np.ndarray | None:
    """`values`, which lie at `own`, on the `grid` at `affine`; None if a header only holds a placeholder."""
    from scipy.ndimage import map_coordinates

    if values.size != np.prod(values.shape[:3]):
        raise InputError(f"{label} has shape {values.shape}, which is several images. Save the one meant.")
    values = values.reshape((*values.shape, 1, 1)[:3])
    step = np.linalg.solve(own, affine)
    places = step[:3, : len(grid)] @ np.indices(grid).reshape(len(grid), -1) + step[:3, 3:]
    places = places.round(3)  # headers are in single precision
    covered = ((places >= -0.5) & (places <= np.array(values.shape)[:, None] - 0.5)).all(axis=0)
    if fits and not covered.all() and any(np.count_nonzero(each) == 4 for each in (own, affine)):
        return None  # as from Nifti1Image(values, eye(4))
    remedy = "Register it to the scan; or, if it matches voxel by voxel, save it as a .npy or .mat file."
    if not covered.any():
        raise InputError(f"{label} lies outside the scan, by the geometry in its header. {remedy}")
    if fits and covered.mean() < 0.9:
        logger.warning(
            "%s covers %.0f%% of the scan, by its geometry. %s", label, 100 * covered.mean(), remedy
        )

    def at_places(image: np.ndarray, order: int) -> np.ndarray:
        return map_coordinates(image, places, np.float64, order, mode="nearest")

    known = ~np.isnan(values)
    values, covered = np.where(known, values, 0), covered & (at_places(known, 0) > 0)
    order = int(key.endswith("_map"))
    # Dividing by the share of known neighbours keeps holes from pulling their rim towards 0.
    return (covered * at_places(values, order) / at_places(known, order).clip(1e-6)).reshape(grid)
