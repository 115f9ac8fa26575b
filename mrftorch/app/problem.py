"""What is to be reconstructed: the data, how they were sampled, and what is known beside them."""

import logging
import math
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from mrftorch import phantoms
from mrftorch.app import inputs
from mrftorch.app import settings as schema
from mrftorch.app.memory import require_room
from mrftorch.app.orientation import upright
from mrftorch.dictionary.dictionary import Dictionary
from mrftorch.errors import InputError
from mrftorch.io import Scan
from mrftorch.operators import EPI, NUFFT, LinearOperator, coils, trajectories
from mrftorch.physics.models import SignalModel

_PAPER_SHAPE = (256, 256)

logger = logging.getLogger(__name__)


@dataclass
class Problem:
    """One reconstruction's input. Its maps have `shape`, with slices last.

    Attributes:
        operator: the sampling; None for a series that is matched as it is.
        data: k-space, or the series if there is no operator. `acquire` fills it in.
        sliced: whether the k-space has slices as a batch axis.
        oriented: whether `affine` tells the patient's directions, and not only the size of a voxel.
        truth: any of "t1", "t2", "pd" and "b1", with the "mask" to score on. The solver never sees it.
    """

    shape: tuple[int, ...]
    operator: LinearOperator | None
    source: phantoms.Phantom | Scan | Tensor | None
    data: Tensor = field(init=False)
    sliced: bool = False
    affine: Tensor | None = None
    oriented: bool = True
    mask: Tensor | None = None
    b1: Tensor | None = None
    truth: dict[str, Tensor] = field(default_factory=dict)

    def slices_first(self, image: Tensor | None) -> Tensor | None:
        """A map in the solver's layout."""
        return image.movedim(-1, 0) if self.sliced and image is not None else image

    def slices_last(self, image: Tensor) -> Tensor:
        """One of the solver's maps in the layout of the results, on the CPU."""
        return (image.movedim(0, -1) if self.sliced else image).cpu()

    def for_picture(self, maps: dict[str, Tensor]) -> dict[str, np.ndarray]:
        """Maps in the layout of the results as real arrays, upright if the scan's orientation is known."""
        real = {name: image.abs() if image.is_complex() else image for name, image in maps.items()}
        affine = self.affine if self.oriented else None
        return {name: upright(image, affine).numpy() for name, image in real.items()}


def open_problem(settings: schema.Settings, frames: int, device: torch.device) -> Problem:
    """Read and check all that needs no dictionary, so that a wrong file or size is refused at once."""
    data = settings.data
    if isinstance(data, schema.PhantomData):
        problem = _open_phantom(settings, data, frames, device)
    elif isinstance(data, schema.SeriesData):
        problem = _open_series(settings, data, frames, device)
    else:
        assert isinstance(data, schema.RawData)
        problem = _open_scan(settings, data, frames, device)
    if data.mask is not None:
        problem.mask = inputs.load_map(data.mask, "data.mask", problem.shape, data) != 0
        if not problem.mask.any():
            raise InputError(
                f"data.mask: {data.mask} is zero everywhere, which leaves nothing to reconstruct."
            )
    if data.b1_map is not None:
        problem.b1 = inputs.load_map(data.b1_map, "data.b1_map", problem.shape, data)
    if isinstance(data, schema.MeasuredData) and data.truth is not None:
        problem.truth = inputs.load_truth(data, problem.shape)
        problem.truth["mask"] = _scored(problem.truth["mask"], problem.mask)
    return problem


def check_b1(problem: Problem, values: dict[str, Tensor]) -> None:
    """Refuse a B1 map that atoms with these `values` cannot follow."""
    if problem.b1 is None:
        return
    if "b1" not in values:
        raise InputError(
            "data.b1_map needs atoms over B1, as with 'dictionary.b1={min:0.7,max:1.3,count:13}'."
        )
    measured = problem.b1[(problem.b1 != 0) & (True if problem.mask is None else problem.mask)]
    low, high = float(values["b1"].min()), float(values["b1"].max())
    if not 0.9 * low <= (typical := float(measured.median().nan_to_num())) <= 1.1 * high:
        raise InputError(
            f"data.b1_map has the median {typical:g}, but the atoms' B1 runs from {low:g} to {high:g}. "
            "Give the factor on the flip angles, 1 for nominal: not percent or degrees."
        )
    if (beyond := float(((measured < 0.95 * low) | (measured > 1.05 * high)).float().mean())) > 0.05:
        logger.warning("%.0f%% of data.b1_map lies beyond the atoms' B1; widen dictionary.b1.", 100 * beyond)


def acquire(
    problem: Problem, settings: schema.Settings, model: SignalModel | None, atoms: Dictionary
) -> None:
    """Fill in `problem.data`: simulate the scan, undersample the series, or prepare the coils."""
    source, data, operator = problem.source, settings.data, problem.operator
    if isinstance(source, phantoms.Phantom):
        assert isinstance(data, schema.PhantomData) and model is not None and operator is not None
        phantom = source.on_grid(atoms.values) if data.on_grid else source
        maps = phantom.maps if problem.b1 is None else phantom.maps | {"b1": problem.b1}
        problem.source = phantom = replace(phantom, maps=maps, mask=_scored(phantom.mask, problem.mask))
        problem.truth = maps | {"mask": phantom.mask}
        problem.data = phantoms.simulate_scan(
            phantom, model, operator, snr_db=data.snr_db, seed=settings.seed
        )
        return
    problem.source = None
    if isinstance(source, Tensor):
        _warn_of_lost_sign(source, atoms)
        problem.data = source if operator is None else operator(source)
    else:
        assert isinstance(data, schema.RawData) and source is not None and operator is not None
        source = inputs.demodulated(source, data, atoms)
        problem.data, problem.operator = _combine_coils(source, data, operator, atoms)


def _open_phantom(
    settings: schema.Settings, data: schema.PhantomData, frames: int, device: torch.device
) -> Problem:
    if data.labels is None and data.tissues is not None:
        raise InputError("data.tissues describes the labels of a file; add data.labels=FILE.")
    if data.shape is not None and (len(data.shape) not in (2, 3) or min(data.shape) < 1):
        raise InputError(f"data.shape is {data.shape}; give two or three sizes, such as [256,256].")
    if data.shape is not None:
        require_room(settings, device, shape=tuple(data.shape), frames=frames, coils=data.coils)
    phantom = inputs.load_labels(data) if data.labels else phantoms.brain(data.shape or _PAPER_SHAPE)
    shape = tuple(phantom.mask.shape)
    require_room(settings, device, shape=shape, frames=frames, coils=data.coils)
    maps = phantoms.coil_maps(shape, data.coils) if data.coils > 1 else None
    return Problem(shape, _sampling(settings, shape, frames).with_coil_maps(maps), phantom)


def _open_series(
    settings: schema.Settings, data: schema.SeriesData, frames: int, device: torch.device
) -> Problem:
    series = inputs.load_series(data, frames)
    shape = tuple(series.images.shape[1:])
    require_room(settings, device, shape=shape, frames=frames)
    operator = None if schema.is_matched_as_it_is(settings) else _sampling(settings, shape, frames)
    return Problem(shape, operator, series.images, affine=series.affine)


def _open_scan(settings: schema.Settings, data: schema.RawData, frames: int, device: torch.device) -> Problem:
    scan = inputs.load_scan(data, frames)
    *slices, _, channels, samples = scan.kspace.shape
    require_room(
        settings,
        device,
        shape=scan.shape,
        frames=frames,
        coils=min(channels, data.virtual_coils or channels),
        slices=math.prod(slices),
        samples=samples,
        gridded=scan.rows is None,
    )
    if scan.rows is None:
        assert scan.trajectory is not None
        operator: LinearOperator = NUFFT(scan.trajectory, scan.shape)
    else:
        operator = EPI(scan.rows, scan.shape)
    shape, oriented = (*scan.shape, *slices), isinstance(data, schema.IsmrmrdData)
    return Problem(shape, operator, scan, sliced=bool(slices), affine=scan.affine, oriented=oriented)


def _sampling(settings: schema.Settings, shape: tuple[int, ...], frames: int) -> LinearOperator:
    name, ratio = settings.sampling.name, settings.sampling.ratio
    assert ratio is not None
    if name == "epi":
        return EPI.lattice(shape, frames, ratio)
    if name == "epi_random":
        return EPI.random(shape, frames, ratio, seed=settings.seed)
    generate = trajectories.spiral if name == "spiral" else trajectories.radial
    return NUFFT(generate(shape, frames, ratio), shape)


def _combine_coils(
    scan: Scan, data: schema.RawData, operator: LinearOperator, atoms: Dictionary
) -> tuple[Tensor, LinearOperator]:
    kspace, maps = scan.kspace, scan.coil_maps
    if maps is not None:
        maps = maps.expand(*kspace.shape[:-3], -1, *scan.shape)
    if data.prewhiten and scan.noise is not None and kspace.shape[-2] > 1:
        kspace, maps = coils.prewhiten(kspace, scan.noise, coil_maps=maps)
    if data.virtual_coils is not None:
        kspace, maps = coils.compress(kspace, data.virtual_coils, coil_maps=maps)
    if maps is None and kspace.shape[-2] > 1:
        maps = coils.estimate_maps(
            kspace, operator if atoms.basis is None else operator.in_subspace(atoms.basis)
        )
    return kspace, operator.with_coil_maps(maps)


def _scored(known: Tensor, mask: Tensor | None) -> Tensor:
    if mask is not None and not (known & mask).any():
        raise InputError("data.mask covers none of the voxels whose true values are known.")
    return known if mask is None else known & mask


def _warn_of_lost_sign(series: Tensor, dictionary: Dictionary) -> None:
    if series.is_complex() or series.min() < 0:
        return
    atoms = dictionary.decode(dictionary.atoms[:: 1 + len(dictionary) // 256])
    if (atoms.sum(1).abs() < 0.9 * atoms.abs().sum(1)).float().mean() > 0.1:
        logger.warning(
            "The series looks like magnitude images, but the atoms change sign or phase, so the maps will be "
            "wrong. Give complex images, or a dictionary of magnitudes."
        )
