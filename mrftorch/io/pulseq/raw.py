"""Ties measured readouts to those of a sequence, by their order alone, and makes a scan of them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from mrftorch._runtime.memory import require_memory
from mrftorch.errors import InputError
from mrftorch.io import axes as named_axes
from mrftorch.io import scan_parts as parts
from mrftorch.io._guard import existing_file, guarded
from mrftorch.io.arrays import ArrayFile, Shape, array_format, require_finite, to_tensor
from mrftorch.io.kspace import find_kspace
from mrftorch.io.pulseq.layout import Layout, Sampling
from mrftorch.scan import Scan

if TYPE_CHECKING:
    from mrftorch.io.mrd.file import Acquisitions

# The samples (coils, n) of a slice's frame, which has these readouts.
Reader = Callable[[int, int, np.ndarray], np.ndarray]


def blank_scan(layout: Layout, shape: Sequence[int] | None, fov_mm: Sequence[float] | None) -> Scan:
    fov = layout.fov(fov_mm)
    return _blank(layout, layout.matrix(fov, shape), fov)[0]


def read_scan(
    layout: Layout,
    path: str | Path,
    *,
    shape: Sequence[int] | None = None,
    fov_mm: Sequence[float] | None = None,
    coil_maps: str | Path | None = None,
    noise: str | Path | None = None,
    variable: str | None = None,
    axes: Sequence[str] | None = None,
    **choice: Any,
) -> Scan:
    fov, groups = layout.fov(fov_mm), _groups(path, **choice)
    if groups is None:
        file = ArrayFile(path, "data.path")
        array, coil_maps, noise = find_kspace(file, variable, coil_maps, noise)
        scan, sampling = _blank(layout, layout.matrix(fov, shape), fov)
        read, own_noise = _array_reader(layout, array, axes)
        scan = _filled(scan, layout, sampling, read, array.label)
        coils = scan.kspace.shape[-2]
        measured = own_noise if noise is None else parts.read_noise(noise, file, coils)
    else:
        from mrftorch.io.mrd.geometry import scanner_affine
        from mrftorch.io.mrd.reader import measured_noise

        file, (data, pieces) = None, _tied(layout, groups)
        stated = data.encodings[0] if data.encodings else None
        suits = stated is not None and np.allclose(stated.recon_fov[:2], fov[:2], rtol=0.01)
        hint = stated.recon_matrix if stated and suits and not getattr(data, "is_pulseq", False) else ()
        scan, sampling = _blank(layout, layout.matrix(fov, shape, hint), fov)

        def samples(readouts: np.ndarray) -> np.ndarray:
            return np.hstack([data.samples(piece) for index in readouts for piece in pieces[index]])

        scan = _filled(scan, layout, sampling, lambda _, __, readouts: samples(readouts), str(data.path))
        coils, first = scan.kspace.shape[-2], next(layout.frames())[0]
        firsts = data[[pieces[first][0]] * len(layout.slices)]
        shifts = 1e3 * layout.encoding.offsets[layout.slices, None] * firsts.fields["slice_dir"]
        firsts.fields["position"] += shifts
        affine, oriented = scanner_affine(firsts, scan.shape, fov, False)
        scan = replace(scan, affine=affine, oriented=True) if oriented else scan
        measured = None if noise else _own_noise(layout, [*pieces], samples)
        measured = measured_noise(groups, noise, coils, firsts) if measured is None else measured
    if coil_maps is not None:
        count = len(layout.encoding.pulses)
        maps = parts.read_coil_maps(coil_maps, file, scan.shape, coils, count, layout.slices)
        scan = replace(scan, coil_maps=maps)
    return replace(scan, noise=measured)


def time_stamps(layout: Layout, path: str | Path, **choice: Any) -> tuple[np.ndarray, np.ndarray]:
    """The blocks of the readouts that a file holds, and the scanner's clock at each."""
    if (groups := _groups(path, **choice)) is None:
        return np.zeros(0, int), np.zeros(0, int)
    data, pieces = _tied(layout, groups)
    stamps = data.fields["acquisition_time_stamp"][[each[0] for each in pieces.values()]]
    return layout.readouts.places[list(pieces)], stamps


def _groups(path: str | Path, group: str | None = None, **twix: Any) -> "dict[str, Acquisitions] | None":
    """The raw data in a Siemens or an ISMRMRD file; None for a file of arrays."""
    kind = array_format(Path(path))
    if kind not in (None, "hdf5") or Path(f"{path}".removesuffix(".hdr") + ".cfl").is_file():
        return None
    from mrftorch.io.mrd.file import is_ismrmrd, load_groups
    from mrftorch.io.twix import load_measurements

    path = existing_file(path, "data.path")
    if guarded(is_ismrmrd, path):
        return guarded(load_groups, path, group)
    return None if kind else load_measurements(path, **twix)


def _candidates(layout: Layout) -> list[np.ndarray]:
    """The readouts that a file may hold: with or without those of no frame, to the end or as needed."""
    readouts = layout.readouts
    indices = np.arange(len(readouts.places))
    kinds = [indices, indices[~readouts.noise], indices[readouts.imaging]]
    return kinds + [each[readouts.pulses[each] <= layout.pulses.max()] for each in kinds]


def _lengths(layout: Layout) -> np.ndarray:
    return layout.blocks.each(lambda block: len(block.adc.times) if block.adc else 0)[layout.readouts.places]


def _tied(layout: Layout, groups: "dict[str, Acquisitions]") -> "tuple[Acquisitions, dict[int, range]]":
    """The measurement, and which of its acquisitions make each readout: a long one is stored in pieces."""
    blocks, lengths = layout.blocks, _lengths(layout)
    found = [each for each in groups.values() if not each.flagged("NOISE_MEASUREMENT").all()]
    if len(found) != 1:
        path = next(iter(groups.values())).path
        raise InputError(f"{path} holds {len(found)} measurements besides noise scans. Set data.group.")
    [whole] = found
    if blocks.signature and (played := getattr(whole, "signature", "")) not in ("", blocks.signature):
        raise InputError(
            f"{whole.path} and {blocks.path} do not belong together: the scan played a sequence with the "
            f"hash {played}, and this one has {blocks.signature}. Give the .seq file that was run."
        )
    nothing = np.zeros(len(whole), int)
    whole = replace(whole, fields=whole.fields | {"discard_pre": nothing, "discard_post": nothing})
    for data in (whole, whole[~whole.flagged("NOISE_MEASUREMENT")]):
        ends = np.cumsum([0, *data.fields["number_of_samples"]])
        for indices in _candidates(layout):
            wanted = np.cumsum([0, *lengths[indices]])
            if wanted[-1] == ends[-1] and np.isin(wanted, ends).all():
                bounds = np.searchsorted(ends, wanted).tolist()
                if np.ptp(data.fields["active_channels"]) or not data.fields["active_channels"].all():
                    continue
                data.fields["sample_time_us"] = nothing[: len(data)] + 1e6 * _dwell(layout)
                return data, dict(zip(indices.tolist(), map(range, bounds[:-1], bounds[1:]), strict=True))
    raise InputError(
        f"{whole.path} and {blocks.path} do not belong together, or the scan is incomplete: the data have "
        f"{_counts(whole.fields['number_of_samples'])}, and the sequence has {_counts(lengths)}. Give the "
        ".seq file that was run."
    )


def _counts(lengths: np.ndarray) -> str:
    return (
        f"{len(lengths):,} readouts of {' or '.join(f'{each:,}' for each in np.unique(lengths)[:4])} samples"
    )


def _dwell(layout: Layout) -> float:
    return layout.blocks.adc(layout.readouts.places[next(layout.frames())[0]]).dwell


def _own_noise(
    layout: Layout, held: Sequence[int], samples: Callable[[Any], np.ndarray]
) -> torch.Tensor | None:
    """The sequence's noise scans among the `held` readouts, scaled to the bandwidth of the frames."""
    readouts, dwell = layout.readouts, _dwell(layout)
    scans = [index for index in held if readouts.noise[index]]
    if not scans:
        return None
    noise = np.hstack(
        [samples([i]) * (layout.blocks.adc(readouts.places[i]).dwell / dwell) ** 0.5 for i in scans]
    )
    require_finite(noise, "The noise scan")
    return to_tensor(noise) if noise.any() else None


def _array_reader(
    layout: Layout, array: Any, axes: Sequence[str] | None
) -> tuple[Reader, torch.Tensor | None]:
    """For an array of frames, or of all readouts in the order played."""
    lengths, frames = _lengths(layout), layout.pulses.shape[2]
    first, lists = next(layout.frames()), {len(each): each.tolist() for each in _candidates(layout)[::-1]}
    problem = InputError(
        f"{array.label} and {layout.blocks.path} do not belong together: the array has shape {array.shape}, "
        f"and the sequence has {frames:,} frames in {_counts(lengths)}. If they do, set data.axes."
    )
    if axes is not None:
        named = named_axes.named_axes(axes, array.shape, named_axes.KSPACE_AXES[:6], "data.axes", array.label)
    else:
        count = next((each for each in (frames, *lists) if each in array.shape), 1)
        points = [
            (count, lengths[first].sum()),
            (count, len(first), lengths[first[0]]),
            (count, lengths[first[0]]),
        ]
        fitting = [each for each in points if all(size in (1, *array.shape) for size in each)]
        if not fitting or count not in (frames, *lists):
            raise problem
        named = named_axes.kspace_axes(array.shape, fitting[0], count, array.label)
    if not np.iscomplexobj(values := array.load()):
        raise InputError(f"{array.label} is real, but k-space is complex. For images, use data=series.")
    values = named_axes.arrange(values, named, ("slices", "frames", "coils", *named_axes.READOUT))
    values = values.reshape(*values.shape[:3], -1)
    slices, count, _, width = values.shape
    if (slices, count, width) == (len(layout.encoding.pulses), frames, lengths[first].sum()):
        return lambda index, frame, _: values[layout.slices[index], frame], None
    if slices > 1 or count not in lists or (lengths[lists[count]] != width).any():
        raise problem
    rows = {readout: row for row, readout in enumerate(lists[count])}

    def samples(readouts: np.ndarray) -> np.ndarray:
        return np.hstack([values[0, rows[index]] for index in readouts])

    return lambda _, __, readouts: samples(readouts), _own_noise(layout, lists[count], samples)


def _blank(layout: Layout, shape: Shape, fov: np.ndarray) -> tuple[Scan, Sampling]:
    sampling, offsets = layout.sampling(shape, fov), 1e3 * layout.encoding.offsets[layout.slices]
    steps = np.diag(fov / [*shape, 1][:3])
    steps[2, 2] = np.diff(offsets).mean() if len(offsets) > 1 else steps[2, 2]
    frames, samples = sampling.times.shape
    zeros = torch.zeros((), dtype=torch.complex64).expand(len(offsets), frames, 1, samples).squeeze(0)
    is_shared = np.allclose(sampling.times, sampling.times[0], rtol=0, atol=1e-8)
    scan = Scan(
        zeros,
        shape,
        torch.from_numpy(sampling.trajectory),
        affine=parts.centred_affine(steps, np.array([0, 0, offsets[0]]), shape),
        oriented=False,
        sample_times=torch.from_numpy(sampling.times[0].copy() if is_shared else sampling.times),
    )
    return scan, sampling


def _filled(scan: Scan, layout: Layout, sampling: Sampling, read: Reader, label: str) -> Scan:
    """The receiver took off its own phase, and the model takes off the pulse's. This makes up the rest."""
    blocks, readouts, lengths = layout.blocks, layout.readouts, _lengths(layout)
    first = next(layout.frames())
    shape = (len(layout.slices), scan.frames, len(read(0, 0, first)), scan.kspace.shape[-1])
    remedy = "Read fewer slices with data.slices, or lower data.virtual_coils."
    require_memory(8 * np.prod(shape, dtype=float), f"K-space of shape {shape} from {label}", remedy)
    kspace = np.empty(shape, np.complex64)
    leads = blocks.each(lambda block: block.adc.phase if block.adc else 0)[readouts.places]
    leads = leads - blocks.each(lambda block: block.phase)[readouts.pulses]
    for index in range(len(kspace)):
        start = leads[next(layout.frames(index))[0]]
        for frame, (own, kept) in enumerate(zip(layout.frames(index), sampling.kept, strict=True)):
            turns = np.repeat(np.exp(1j * (leads[own] - start)).astype(np.complex64), lengths[own])
            with np.errstate(all="ignore"):  # NaN is reported below
                kspace[index, frame] = (read(index, frame, own) * turns)[:, kept]
    require_finite(kspace, f"The k-space (slices, frames, coils, samples) in {label}")
    return replace(scan, kspace=parts.kspace_tensor(kspace, label))
