"""Cheap explanations of a poor fit. Each is tried on a little of the data; none is ever applied.

The centre of k-space is a sum of the voxels' signals, so from frame to frame it must lie in the span of the
atoms. A mistake in the model is found when mending it brings that sum much nearer to the span.
"""

import copy
import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from mrftorch._runtime.tensors import as_floating, in_precision_of
from mrftorch.dictionary.dictionary import Dictionary
from mrftorch.operators import OffResonance
from mrftorch.physics.models import SignalModel
from mrftorch.physics.schedule import Inversion, Schedule
from mrftorch.recon.data_term import inner
from mrftorch.recon.linear import least_squares
from mrftorch.recon.result import Reconstruction
from mrftorch.scan import Scan, Series

# An explanation counts if it leaves less than this share of the residual.
_MUCH_BETTER = 0.5
_CLEARLY_BETTER, _ROUGH_RANK, _ROUGH_STEPS, _ROUGH_TOLERANCE = 0.97, 3, 5, 0.03
_ATOMS, _RANK, _LONGEST_SHIFT = 256, 8, 32
# The arms are compared within this many cells of the centre, on at most so many samples.
_NEAR_CELLS, _MOST_ARMS, _MOST_SAMPLES = 4, 256, 4096


def explain(scan: Scan | Series, estimate: Reconstruction, dictionary: Dictionary) -> str | None:
    """The mistake that fits the data much better than the model as given, if one does, with its remedy."""
    some = torch.randperm(len(dictionary), generator=torch.Generator().manual_seed(0))[:_ATOMS]
    span = _span(dictionary.decode(dictionary.atoms[some]))
    frames, sums = _sums_of_voxels(scan, estimate)
    if len(frames) >= 2 * _RANK:
        trials = {
            words: _left(*trial) for words, trial in _mistakes(scan, dictionary, some, span, frames, sums)
        }
        best = min(trials, key=trials.__getitem__)
        if trials[best] < _MUCH_BETTER * _left(span[frames], sums):
            return best
    return _order_of_arms(scan, span) if isinstance(scan, Scan) and scan.trajectory is not None else None


def prefers_opposite_field(scan: Scan, basis: Tensor | None) -> bool:
    """Whether a rough image both fits and is focused clearly better with the field map's sign changed.

    The residual alone cannot tell for a spiral, in which each point of k-space has one time: a blurred
    image fits as well as a sharp one.
    """
    if scan.b0 is None or (basis is None and scan.frames > 1):
        return False
    sampling, times, costs = replace(scan, b0=None).operator(), scan.times(), []
    sampling = sampling if basis is None else sampling.in_subspace(basis[:, :_ROUGH_RANK])
    kspace, weights = as_floating(scan.kspace), sampling.density_weights()
    weighted = kspace if weights is None else kspace * in_precision_of(weights, kspace)
    for b0 in (scan.b0, -scan.b0):
        operator = OffResonance(sampling, b0, times, _ROUGH_TOLERANCE)
        back = operator.adjoint(weighted)
        images = least_squares(
            operator if weights is None else operator.weighted(weights), back, _ROUGH_STEPS
        )
        left = (1 - inner(images, back) / inner(kspace, weighted)).clamp(min=_ROUGH_TOLERANCE**2).sqrt()
        image = images.norm(dim=-len(scan.shape) - 1)
        edges = torch.stack([image - image.roll(1, -1 - axis) for axis in range(len(scan.shape))]).norm(dim=0)
        costs.append(float(left * edges.sum() / edges.norm()))
    return costs[1] < _CLEARLY_BETTER * costs[0]


def _mistakes(
    scan: Scan | Series, dictionary: Dictionary, some: Tensor, span: Tensor, frames: Tensor, sums: Tensor
) -> Iterator[tuple[str, tuple[Tensor, Tensor]]]:
    """Each mistake in words, with the span and the sums as they would be without it."""
    reach = min(_LONGEST_SHIFT, len(span) // 4)
    for shift in range(1, reach + 1):
        early, late = frames < len(span) - shift, frames >= shift
        yield (
            f"the scan lacks the first {shift} frames of the schedule: give it those, or if their pulses "
            f"were not played, set sequence.skip={shift}",
            (span[frames[early] + shift], sums[early]),
        )
        yield (
            f"the scan has {shift} frames before the schedule starts: drop them, or add their pulses to it",
            (span[frames[late] - shift], sums[late]),
        )
    yield (
        "phase is counted the other way: conjugate the data, or change the sign of the RF phase",
        (span[frames], sums.conj()),
    )
    if not isinstance(model := dictionary.model, SignalModel):
        return
    if isinstance(scan, Scan):
        turn = torch.exp(-1j * model.schedule.rf_phase.cpu())[frames, None]
        yield "the RF phase is still in the data. Try data.demodulate=true", (span[frames], sums * turn)
        yield "the data did not need demodulating. Try data.demodulate=false", (span[frames], sums / turn)
    schedule = model.schedule
    others = [each for each in schedule.preparations if not (isinstance(each, Inversion) and each.frame == 0)]
    had_one = len(others) < len(schedule.preparations)
    toggled = copy.deepcopy(model)
    toggled.schedule = Schedule(
        schedule.flip,
        tr=schedule.tr,
        te=schedule.te,
        rf_phase=schedule.rf_phase,
        inversion_time=None if had_one else 0.02,
        preparations=others,
        pause=schedule.pause,
    )
    values = {name: each[some] for name, each in dictionary.values.items()}
    yield (
        "the scan has no inversion: set sequence.inversion_ms=null"
        if had_one
        else "the scan starts with an inversion: set sequence.inversion_ms",
        (_span(toggled(**values))[frames], sums),
    )


def _sums_of_voxels(scan: Scan | Series, estimate: Reconstruction) -> tuple[Tensor, Tensor]:
    """The frames that show a sum of the voxels' signals, and a few such sums, `(frames, sums)`."""
    if isinstance(scan, Series):
        weights, images = estimate.maps["pd"].flatten().conj(), scan.images.flatten(1)
        parts = zip(images.tensor_split(4, 1), weights.tensor_split(4), strict=True)
        sums = torch.stack([(part * weight).sum(1) for part, weight in parts], 1)
        return torch.arange(scan.frames), _precise(sums)
    if (places := scan.positions()) is None:
        return torch.arange(0), torch.zeros(0, 1)
    distance, sample = torch.linalg.vector_norm(places * places.new_tensor(scan.shape), dim=-1).min(1)
    frames = (distance < 0.75).nonzero()[:, 0]
    return frames.cpu(), _precise(scan.kspace.movedim((-3, -1), (0, 1))[frames, sample[frames]].flatten(1))


def _order_of_arms(scan: Scan, span: Tensor) -> str | None:
    """Near the centre the arms overlap, so only in their true order can one small image give them all."""
    assert scan.trajectory is not None
    if scan.motion is not None:
        return None
    cells = scan.trajectory.cpu().double() * torch.tensor(scan.shape)
    same = [torch.equal(cells[0], each) for each in cells[1 : _MOST_ARMS + 1]]
    arms = same.index(True) + 1 if any(same) else 0
    if not 3 <= arms <= scan.frames // 4 or not torch.equal(cells[arms:], cells[:-arms]):
        return None
    near = (cells[:arms, :, :2].norm(dim=-1) < _NEAR_CELLS) & (cells[:arms, :, 2:].abs().sum(-1) < 0.01)
    near = near.all(0).nonzero()[:, 0]
    if not len(near := near[:: 1 + len(near) * arms // _MOST_SAMPLES]):
        return None
    data = _precise(scan.kspace[..., near].movedim((-3, -1), (0, 1)).flatten(2))
    # Each arm's own frames give the strongest coefficient of the series at its points.
    span = span[:, : min(_RANK, scan.frames // arms // 2)]
    lead = torch.stack(
        [
            torch.tensordot(torch.linalg.pinv(span[arm::arms], rtol=0.05)[0], data[arm::arms], 1)
            for arm in range(arms)
        ]
    )
    steps = torch.linspace(-0.5, 0.5, 2 * _NEAR_CELLS + 3, dtype=torch.float64)
    turns = cells[:arms, near, :2].flatten(0, 1) @ torch.cartesian_prod(steps, steps).T
    waves = torch.exp(-2j * math.pi * turns)
    modes, sizes, _ = torch.linalg.svd(waves, full_matrices=False)
    modes = modes[:, sizes > 0.01 * sizes[0]]
    left = {}
    for stride in (each for each in range(1, arms) if math.gcd(each, arms) == 1):
        placed = torch.empty_like(lead).index_copy_(0, stride * torch.arange(arms) % arms, lead).flatten(0, 1)
        left[stride] = float((placed - modes @ (modes.mH @ placed)).norm())
    stride = min(left, key=left.__getitem__)
    if not left[stride] < _MUCH_BETTER * left[1]:
        return None
    order = "in reverse order" if stride == arms - 1 else f"in steps of {stride}"
    return f"the {arms} arms of the trajectory were played {order}: set data.arm_order"


def _span(atoms: Tensor) -> Tensor:
    """The leading singular vectors, `(frames, rank)`, of `atoms` scaled to unit norm."""
    unit = torch.nn.functional.normalize(_precise(atoms), dim=1)
    return torch.linalg.svd(unit.T, full_matrices=False).U[:, :_RANK]


def _left(span: Tensor, sums: Tensor) -> float:
    """The share of `sums` that lies outside `span`, allowing for how few frames there are."""
    modes, freedom = torch.linalg.qr(span).Q, max(len(span) - span.shape[1], 1) / max(len(span), 1)
    left = (sums - modes @ (modes.mH @ sums)).norm() / sums.norm().clamp(min=1e-300)
    return max(float(left) / math.sqrt(freedom), 1e-3)


def _precise(values: Tensor) -> Tensor:
    return values.to("cpu", torch.complex128)
