"""From the `data` and `sampling` settings to a measurement: read from files, or simulated."""

from collections.abc import Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from mrftorch import io, phantoms
from mrftorch._runtime.memory import available_memory
from mrftorch.app.config import Job
from mrftorch.app.settings import (
    Data,
    DicomData,
    FieldData,
    IsmrmrdData,
    KspaceData,
    MeasuredData,
    PhantomData,
    RawData,
    Sampling,
    SeriesData,
    TwixData,
)
from mrftorch.app.targets import build_target
from mrftorch.dictionary.dictionary import Dictionary, Model
from mrftorch.errors import InputError
from mrftorch.io.arrays import ArrayFile
from mrftorch.io.regions import check_labels
from mrftorch.io.trajectories import COMPONENT_NAMES, TRAJECTORY_NAMES
from mrftorch.operators import EPI, LinearOperator, trajectories
from mrftorch.phantoms import faults
from mrftorch.recon.memory import require_room
from mrftorch.scan import Scan, Series

_READERS = {SeriesData: "read_series", KspaceData: "read_kspace", IsmrmrdData: "read_ismrmrd"}
_READERS |= {TwixData: "read_twix", DicomData: "read_dicom"}
_OWN_SAMPLING = ("trajectory", "trajectory_unit", "trajectory_axes", "arm_order", "frame_counter", "select")
_PAPER_SHAPE = (256, 256)


def read_measurement(job: Job, frames: int, pulseq: "io.Pulseq | None") -> Scan | Series:
    """The chosen slices of the user's file, with their side maps."""
    data = job.data
    assert isinstance(data, MeasuredData)
    common = {field.name for kind in (MeasuredData, FieldData) for field in fields(kind)}
    own = {name: value for name, value in vars(data).items() if name not in common and value is not None}
    if isinstance(data, TwixData) and data.coil_maps is None and _is_large(data.path):
        own["virtual_coils"] = job.options.virtual_coils
    if pulseq is not None and follows_pulseq(job):
        scan = pulseq.read_scan(data.path, **own)
    else:
        scan = getattr(io, _READERS[type(data)])(data.path, frames=frames, slices=chosen_slices(data), **own)
    return with_side_maps(scan, data)


def follows_pulseq(job: Job) -> bool:
    """Whether a Pulseq file would place the samples: not if the settings or an array file do that."""
    data = job.data
    if not isinstance(data, RawData) or any(getattr(data, name, None) is not None for name in _OWN_SAMPLING):
        return False
    if not isinstance(data, KspaceData):
        return True
    has_points = ArrayFile(data.path, "data.path").called(*TRAJECTORY_NAMES, *COMPONENT_NAMES[0])
    return not has_points and "x" not in (data.axes or ())


def _is_large(path: str) -> bool:
    return Path(path).expanduser().stat().st_size > available_memory() / 4


def for_the_data(dictionary: Dictionary, data: Data) -> Dictionary:
    """`dictionary`; without its basis if the data hold coefficients in place of frames."""
    if dictionary.basis is None or type(data) not in (SeriesData, KspaceData):
        return dictionary
    shapes = ArrayFile(vars(data)["path"], "data.path").shapes.values()
    sizes = {size for shape in shapes if len(shape) > 2 for size in shape}
    compressed = dictionary.rank in sizes and dictionary.frames not in sizes
    return Dictionary(dictionary.atoms, dictionary.values) if compressed else dictionary


def with_side_maps(scan: Any, data: Data) -> Any:
    def read(source: str | None, setting: str) -> Tensor | None:
        return (
            None
            if source is None
            else io.read_map(source, setting=setting, like=scan, slices=chosen_slices(data))
        )

    mask = read(data.mask, "data.mask")
    if mask is not None and not mask.any():
        raise InputError(f"data.mask: {data.mask} is zero everywhere, which leaves nothing to reconstruct.")
    if isinstance(data, FieldData):
        scan = replace(scan, b0=read(data.b0_map, "data.b0_map"))
        if data.dwell_us is not None and scan.sample_times is not None:
            raise InputError("The Pulseq file gives the time of each sample; leave out data.dwell_us.")
        scan = scan if data.dwell_us is None else replace(scan, dwell=1e-6 * data.dwell_us)
    return replace(scan, mask=None if mask is None else mask != 0, b1=read(data.b1_map, "data.b1_map"))


def read_regions(job: Job, scan: Scan | Series) -> Tensor | None:
    if (source := job.command.regions) is None:
        return None
    labels = io.read_map(source, setting="regions", like=scan, slices=chosen_slices(job.data))
    check_labels(labels, source)
    return labels


def chosen_slices(data: Data) -> list[int] | None:
    """`data.slices` as a list."""
    if (setting := getattr(data, "slices", None)) is None:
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


def simulate(
    job: Job, model: Model, frames: int, grid: Mapping[str, Tensor], pulseq: "io.Pulseq | None"
) -> tuple[Scan, phantoms.Phantom]:
    """The phantom, and its scan with the true coil maps."""
    data, sampling, seed = job.data, job.sampling, job.command.seed
    assert isinstance(data, PhantomData)
    played = None if pulseq is None or sampling.ratio is not None else pulseq.blank_scan(shape=data.shape)
    if played is not None:
        data = replace(data, shape=list(played.shape))

    def require_room_for(shape: Any) -> None:
        samples = (
            played.kspace.shape[-1] if played else int(torch.Size(shape).numel() / (sampling.ratio or 1))
        )
        require_room(tuple(shape), 1, kspace=(frames, data.coils, samples))

    require_room_for(data.shape or _PAPER_SHAPE)
    phantom = _from_labels(data) if data.labels else phantoms.brain(data.shape or _PAPER_SHAPE)
    require_room_for(shape := tuple(phantom.mask.shape))
    maps = phantoms.coil_maps(shape, data.coils) if data.coils > 1 else None
    scan = (
        _empty_scan(sampling, shape, frames, seed) if played is None else with_own_operator(played, sampling)
    )
    scan = with_side_maps(replace(scan, coil_maps=maps), data)
    phantom = phantom.on_grid(grid) if data.on_grid else phantom
    if scan.b1 is not None:
        phantom = replace(phantom, maps=phantom.maps | {"b1": scan.b1})
    if data.b0_hz and scan.b0 is None:
        scan = replace(scan, b0=faults.field_map(shape, data.b0_hz))
    poses = None if data.motion is None else faults.course(data.motion, data.motion_at, frames)
    true, phase = faults.as_played(scan, data.delay, poses)
    kspace = phantoms.simulate_scan(phantom, model, true.operator(), snr_db=data.snr_db, seed=seed)
    faults.add_spikes(kspace if phase is None else kspace.mul_(phase), data.spikes, seed)
    return replace(scan, kspace=kspace), phantom


def undersampled(series: Series, sampling: Sampling, seed: int) -> Scan:
    """The scan that would have measured part of `series`."""
    scan = _empty_scan(sampling, series.map_shape, series.frames, seed)
    known: dict[str, Any] = {name: getattr(series, name) for name in ("affine", "oriented", "mask", "b1")}
    return replace(scan, kspace=scan.operator()(series.images), **known)


def with_own_operator(scan: Scan, sampling: Sampling) -> Scan:
    """`scan` with `sampling.operator`, if that is set."""
    if sampling.operator is None:
        return scan
    built_in = replace(scan, b0=None, coil_maps=None).operator().with_coil_maps(None)
    offered = {"shape": scan.shape, "frames": scan.frames, "operator": built_in}
    operator = build_target("sampling.operator", sampling.operator, **offered)
    if not isinstance(operator, LinearOperator):
        raise InputError(
            f"sampling.operator gave a {type(operator).__name__}; subclass mrftorch.LinearOperator."
        )
    if not any(part is built_in for part in operator.modules()):
        scan = replace(scan, rows=None, trajectory=None)  # It may sample anywhere.
    return replace(scan, sampling=operator)


def _empty_scan(sampling: Sampling, shape: tuple[int, ...], frames: int, seed: int) -> Scan:
    scan, ratio = Scan(torch.empty(frames, 1, 0), shape), sampling.ratio or 1
    if sampling.name in ("spiral", "radial"):
        scan = replace(scan, trajectory=getattr(trajectories, sampling.name)(shape, frames, ratio))
    elif sampling.name == "epi":
        scan = replace(scan, rows=EPI.lattice(shape, frames, ratio).rows)
    else:
        scan = replace(scan, rows=EPI.random(shape, frames, ratio, seed=seed).rows)
    return with_own_operator(scan, sampling)


def _from_labels(data: PhantomData) -> phantoms.Phantom:
    """By default the labels are the built-in brain's, or BrainWeb's."""
    assert data.labels is not None
    labels = io.read_map(data.labels, setting="data.labels")
    if data.tissues is None:
        tissues = dict(phantoms.TISSUES if labels.max() < len(phantoms.TISSUES) else phantoms.BRAINWEB)
    elif isinstance(data.tissues, list) and all(map(_is_tissue, data.tissues)):
        tissues = {
            each["label"]: (each["t1_ms"] / 1e3, each["t2_ms"] / 1e3, each["pd"]) for each in data.tissues
        }
    else:
        raise InputError("Give data.tissues as a list such as [{label:1,t1_ms:810,t2_ms:77,pd:0.8}].")
    try:
        return phantoms.from_labels(labels, tissues, shape=data.shape)
    except InputError as error:
        raise InputError(f"data.labels, with data.tissues and data.shape: {error}") from error


def _is_tissue(entry: Any) -> bool:
    is_complete = isinstance(entry, dict) and set(entry) == {"label", "t1_ms", "t2_ms", "pd"}
    return is_complete and all(type(value) in (int, float) for value in entry.values())
