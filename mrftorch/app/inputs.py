"""Turns the user's files into tensors.

Files and results keep slices on the last axis, as NIfTI does; a raw scan's slices are a leading batch axis
only while it is reconstructed.
"""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from mrftorch.app import settings as schema
from mrftorch.dictionary.dictionary import Dictionary
from mrftorch.errors import InputError
from mrftorch.io import Scan, Series, read_dictionary, read_ismrmrd, read_kspace, read_map, read_series
from mrftorch.io.arrays import ArrayFile
from mrftorch.phantoms import BRAINWEB, TISSUES, Phantom, from_labels
from mrftorch.physics.models import SignalModel

_PREPROCESSING = ("demodulate", "prewhiten", "virtual_coils")
_NOT_FOR_READERS = ("name", "mask", "b1_map", "truth", "truth_unit", "slices", *_PREPROCESSING)
_SECONDS = {"s": 1.0, "ms": 1e-3}
_TISSUE_KEYS = ("t1_ms", "t2_ms", "pd")

logger = logging.getLogger(__name__)


def load_dictionary(atoms: schema.FileAtoms) -> Dictionary:
    """A lab's dictionary, at full length."""
    return read_dictionary(
        atoms.path, columns=atoms.columns, atoms=atoms.atoms, table=atoms.table, atom_axis=atoms.atom_axis
    )


def load_scan(data: schema.RawData, frames: int) -> Scan:
    """The chosen slices of a k-space or ISMRMRD file."""
    reader: Any = read_ismrmrd if isinstance(data, schema.IsmrmrdData) else read_kspace
    options = {key: value for key, value in vars(data).items() if key not in _NOT_FOR_READERS}
    return reader(**options, frames=frames, slices=chosen_slices(data))


def demodulated(scan: Scan, data: schema.RawData, dictionary: Dictionary) -> Scan:
    """`scan` without the RF phase if `data.demodulate` asks for that; warns if the setting looks wrong."""
    if not isinstance(dictionary.model, SignalModel):
        if data.demodulate:
            raise InputError("data.demodulate needs the RF phase of a sequence, so use dictionary=grid.")
        return scan
    turn = torch.exp(-1j * dictionary.model.schedule.rf_phase).to(scan.kspace.dtype)
    if data.demodulate:
        scan = replace(scan, kspace=scan.kspace * turn[:, None, None])
    # The centre of k-space is a sum of the voxels' signals, so it must lie in the atoms' subspace.
    if (centre := _centre_of_kspace(scan)) is not None and dictionary.basis is not None:
        other = centre * (turn.conj() if data.demodulate else turn)
        missed = [(each - dictionary.decode(dictionary.encode(each))).norm() for each in (centre, other)]
        if missed[0] > max(2 * missed[1], 1e-3 * centre.norm()):
            logger.warning(
                "From frame to frame the data seem to turn with the RF phase, which spoils the maps. "
                "Try data.demodulate=%s.",
                str(not data.demodulate).lower(),
            )
    return scan


def _centre_of_kspace(scan: Scan) -> Tensor | None:
    """Each frame's sample (*slices, coils, frames) at the centre of k-space, if all have one."""
    sizes = torch.tensor(scan.shape)
    if scan.trajectory is not None:
        distance, sample = (scan.trajectory * sizes).norm(dim=-1).min(1)
    else:
        assert scan.rows is not None
        distance, line = (scan.rows - sizes[0] // 2).abs().min(1)
        within = torch.arange(int(sizes[1:].prod())).reshape(scan.shape[1:])[tuple(sizes[1:] // 2)]
        sample = line * sizes[1:].prod() + within
    if distance.max() >= 1:
        return None
    return scan.kspace.transpose(-2, -3)[..., torch.arange(len(sample)), sample]


def load_series(data: schema.SeriesData, frames: int) -> Series:
    """An image series, or the chosen slices along its last axis."""
    series = read_series(data.path, frames=frames, variable=data.variable, frame_axis=data.frame_axis)
    if (slices := chosen_slices(data)) is None:
        return series
    images = series.images if series.images.ndim == 4 else series.images[..., None]
    if max(slices) >= images.shape[-1]:
        raise InputError(f"data.slices is {slices}, but {data.path} has slices 0 to {images.shape[-1] - 1}.")
    affine, steps = series.affine, torch.tensor(slices).diff().unique().tolist() or [1]
    if affine is not None and len(steps) == 1:
        pick = torch.eye(4, dtype=affine.dtype)
        pick[2, 2:] = torch.tensor([steps[0], slices[0]])
        return Series(images[..., slices].squeeze(-1), affine @ pick)
    return Series(images[..., slices].squeeze(-1))


def chosen_slices(data: schema.Data) -> list[int] | None:
    """`data.slices` as a list."""
    setting = data.slices if isinstance(data, schema.MeasuredData) else None
    if setting is None:
        return None
    slices = setting if isinstance(setting, list) else [setting]
    if (
        not slices
        or any(type(each) is not int or each < 0 for each in slices)
        or len(set(slices)) < len(slices)
    ):
        raise InputError(
            f"data.slices is {setting}; give a slice's number, from 0, or a list of different ones."
        )
    return slices


def load_map(source: str, setting: str, shape: tuple[int, ...], data: schema.Data) -> Tensor:
    """A map of the results' `shape`. With `data.slices`, the file may hold all the slices of the scan."""
    if (slices := chosen_slices(data)) is not None:
        image = read_map(source, setting=setting)
        if image.ndim == 3 and image.shape[:2] == shape[:2] and max(slices) < image.shape[2]:
            return image[..., slices].reshape(shape)
    return read_map(source, shape=shape, setting=setting)


def load_truth(data: schema.MeasuredData, shape: tuple[int, ...]) -> dict[str, Tensor]:
    """The maps "t1" and "t2" in seconds, and the "mask" to score on, from a file or another run's folder."""
    assert data.truth is not None
    if (folder := Path(data.truth)).is_dir():
        sources = {name: (str(folder / f"{name.upper()}map.nii.gz"), 1.0) for name in ("t1", "t2")}
    else:
        file = ArrayFile(data.truth, "data.truth")
        sources = {name: _relaxation_source(file, name, data.truth_unit) for name in ("t1", "t2")}
        if masks := file.called("mask"):
            sources["mask"] = (f"{file.path}:{masks[0]}", 1.0)
    truth = {
        name: factor * load_map(each, "data.truth", shape, data) for name, (each, factor) in sources.items()
    }
    truth["mask"] = (truth["t1"] > 0) & (truth["t2"] > 0) & (truth.get("mask", truth["t1"]) != 0)
    if not truth["mask"].any():
        raise InputError(f"data.truth: no voxel in the mask of {data.truth} has a positive T1 and T2.")
    if not 0.01 < (typical := truth["t1"][truth["mask"]].median()) < 20:
        raise InputError(f"data.truth: the median T1 would be {typical:g} s. Check data.truth_unit.")
    return truth


def load_labels(data: schema.PhantomData) -> Phantom:
    """A phantom from a label image. By default the labels are the built-in brain's, or BrainWeb's."""
    assert data.labels is not None
    labels = read_map(data.labels, setting="data.labels")
    if data.tissues is None:
        tissues = dict(TISSUES if labels.max() < len(TISSUES) else BRAINWEB)
    elif isinstance(data.tissues, list) and all(map(_is_tissue, data.tissues)):
        tissues = {
            each["label"]: (each["t1_ms"] / 1e3, each["t2_ms"] / 1e3, each["pd"]) for each in data.tissues
        }
    else:
        raise InputError("Give data.tissues as a list such as [{label:1,t1_ms:810,t2_ms:77,pd:0.8}].")
    try:
        return from_labels(labels, tissues, shape=data.shape)
    except InputError as error:
        raise InputError(f"data.labels, with data.tissues and data.shape: {error}") from error


def _relaxation_source(file: ArrayFile, name: str, unit: str | None) -> tuple[str, float]:
    for suffix, factor in _SECONDS.items():
        if found := file.called(f"{name}_{suffix}"):
            return f"{file.path}:{found[0]}", factor
    if not (found := file.called(name)):
        raise InputError(
            f"data.truth: {file.path} has no {name}_ms, {name}_s or {name}. It holds {file.contents()}."
        )
    if unit is None:
        raise InputError(
            f"data.truth: the unit of {file.label(found[0])} is unknown. Set data.truth_unit=s or ms."
        )
    return f"{file.path}:{found[0]}", _SECONDS[unit]


def _is_tissue(entry: Any) -> bool:
    is_complete = isinstance(entry, dict) and set(entry) == {"label", *_TISSUE_KEYS}
    return is_complete and all(type(value) in (int, float) for value in entry.values())
