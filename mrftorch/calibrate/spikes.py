"""Spikes: single samples, far too strong, from a discharge in the scanner's room."""

from dataclasses import replace

import torch
from torch import Tensor

from mrftorch._runtime.large import pieces
from mrftorch._runtime.tensors import as_floating, complex_type, require_finite
from mrftorch.scan import Scan, radii

# Ratios of power. A suspect stands out from its ring of k-space, and a spike also from the model's guess.
_ABOVE_RING, _ABOVE_NOISE, _ABOVE_FIT = 4.0, 40.0, 16.0
_STRONG, _WITNESS_CELLS = 0.99, (0.4, 1.5)
_FEWEST_FRAMES, _FEWEST_WITNESSES, _MOST_SUSPECTS, _SURVEYED, _RANK = 16, 6, 2000, 2**18, 5


def remove_spikes(scan: Scan, basis: Tensor | None = None) -> Scan:
    """Give the weight 0 to samples that neither the model nor noise explains, and the model's value.

    A spike is at least twice as strong as nearly all samples at its distance from the centre of k-space, and
    is far from what the other frames predict at its place. So a scan of few frames keeps all its samples.

    Args:
        scan: With a trajectory or rows.
        basis: The dictionary's subspace, `(frames, rank)`. Without it, the signal is taken as steady.

    >>> scan = Scan(torch.ones(50, 1, 64), (8, 8), rows=torch.arange(8).expand(50, 8))
    >>> scan.kspace[20, 0, 7] = 30
    >>> (remove_spikes(scan).weights == 0).nonzero()
    tensor([[20,  0,  7]])
    """
    if scan.frames < _FEWEST_FRAMES or scan.kspace.is_meta or scan.positions(slice(1)) is None:
        return scan
    kspace = as_floating(scan.kspace)
    basis = torch.ones(scan.frames, 1) if basis is None else basis[:, :_RANK]
    found = [
        (number, *spike)
        for number, data in enumerate(kspace.reshape(-1, *kspace.shape[-3:]))
        for spike in _spikes(scan, data, basis.to(kspace.device, torch.complex128))
    ]
    if not found:
        return scan
    kspace = kspace.to(complex_type(kspace), copy=True, memory_format=torch.contiguous_format)
    weights = torch.ones_like(kspace[..., :1, :].real)
    for number, frame, sample, guess in found:
        kspace.view(-1, *kspace.shape[-3:])[number, frame, :, sample] = guess
        weights.view(-1, *weights.shape[-3:])[number, frame, :, sample] = 0
    return replace(scan, kspace=kspace, weights=weights if scan.weights is None else weights * scan.weights)


def _spikes(scan: Scan, data: Tensor, basis: Tensor) -> list[tuple[int, int, Tensor]]:
    """The frame, the sample and the model's value of each in one slice."""
    suspects, noise = _suspects(scan, data)
    if not len(suspects):
        return []
    frames, row = suspects[:, 0].unique(return_inverse=True)
    places = torch.cat([_cells(scan, slice(each, each + 1)) for each in frames.tolist()])[row, suspects[:, 1]]
    near, cells = _near(scan, places)
    if len(near) <= _FEWEST_WITNESSES:
        return []
    spikes = []
    for (frame, sample), place in zip(suspects.tolist(), places, strict=True):
        distance = torch.cdist(place[None], cells, compute_mode="donot_use_mm_for_euclid_dist")[0]
        close = (distance <= _WITNESS_CELLS[1]).nonzero()[:, 0]
        close = close[near[close, 0] != frame]
        if len(close) > 4 * _RANK:
            close = close[
                distance[close] <= distance[close].kthvalue(4 * _RANK).values.clamp(*_WITNESS_CELLS)
            ]
        frames, samples = near[close].T
        own, seen = (each.to(basis.dtype) for each in (data[frame, :, sample], data[frames, :, samples]))
        guess, spread = torch.zeros_like(own), noise
        if len(frames) >= _FEWEST_WITNESSES:
            terms = basis[frames, : len(frames) // 3]
            fitted = torch.linalg.pinv(terms, rtol=0.05) @ seen
            guess = basis[frame, : terms.shape[1]] @ fitted
            spread = max(noise, float(_power(seen - terms @ fitted).quantile(0.75)))
        if _power(own - guess) > _power(guess).clamp(min=_ABOVE_FIT * spread):
            spikes.append((frame, sample, guess))
    return spikes


def _suspects(scan: Scan, data: Tensor) -> tuple[Tensor, float]:
    """Frames and samples `(n, 2)` that stand out from their ring, and the power of the faintest ring."""
    frames, _, samples = data.shape
    power = torch.cat([_power(data[some], 1) for some in pieces(frames, data[0])])
    if not power.amax().isfinite():
        require_finite(data, "The k-space")
        power = torch.cat([_power(data[some].to(torch.complex128), 1) for some in pieces(frames, data[0])])
    rings = torch.cat(
        [(radii(scan, some) * max(scan.shape)).round_().short() for some in pieces(frames, power[0])]
    )
    # All of the centre, where the samples are few, and a part of the rest.
    stride = 1 + 2 * (frames * samples // _SURVEYED // 2)
    centre = (rings <= 3).flatten().nonzero()[:, 0]
    stride += stride > 1 and samples % stride == 0
    some = torch.cat([centre, torch.arange(0, rings.numel(), stride, device=centre.device)])
    strong, usual = _quantiles(power.flatten()[some], rings.flatten()[some].long(), int(rings.max()) + 1)
    noise = float(usual.min())
    limits = (_ABOVE_RING * strong).clamp(min=_ABOVE_NOISE * noise)
    found = []
    for part in pieces(frames, power[0]):
        excess = power[part] / limits.index_select(0, rings[part].flatten().int()).view(-1, samples)
        # A frame that is bright throughout holds signal.
        excess /= (4 * _ABOVE_RING * excess[:, :: 1 + samples // 64].nanmedian(1, True).values).clamp(min=1)
        frame, sample = (excess > 1).nonzero().T
        found.append((excess[frame, sample], torch.stack([frame + part.start, sample], 1)))
    excess, suspects = (torch.cat(each) for each in zip(*found, strict=True))
    return suspects[excess.argsort(descending=True)[:_MOST_SUSPECTS]], noise


def _quantiles(values: Tensor, groups: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Each group's `_STRONG` quantile and median. A small group takes those of the last before it."""
    values, order = values.sort()
    values, sizes = values[groups[order].argsort(stable=True)], groups.bincount(minlength=count)
    numbers = torch.arange(count, device=groups.device)
    stand_in = torch.where(sizes >= _FEWEST_FRAMES, numbers, sizes.gt(0).int().argmax()).cummax(0).values
    starts, sizes = (sizes.cumsum(0) - sizes)[stand_in], sizes[stand_in]
    strong, usual = (values[starts + (share * (sizes - 1)).long()] for share in (_STRONG, 0.5))
    return strong, usual


def _near(scan: Scan, places: Tensor) -> tuple[Tensor, Tensor]:
    """Frames and samples `(n, 2)` in or beside the cells of `places`, and where they lie."""
    size = places.new_tensor(scan.shape)
    marked = torch.zeros(scan.shape, dtype=torch.bool, device=places.device)
    marked[(places.round() % size).long().unbind(-1)] = True
    for axis in range(marked.ndim):
        marked = marked | marked.roll(1, axis) | marked.roll(-1, axis)
    numbers, cells = [], []
    for some in pieces(scan.frames, places.new_empty(scan.kspace.shape[-1], 8)):
        points = _cells(scan, some)
        frame, sample = marked[points.round().long().unbind(-1)].nonzero().T
        numbers.append(torch.stack([frame + some.start, sample], 1))
        cells.append(points[frame, sample])
    return torch.cat(numbers), torch.cat(cells)


def _cells(scan: Scan, frames: slice) -> Tensor:
    places = scan.positions(frames)
    assert places is not None
    return places * places.new_tensor(scan.shape)


def _power(values: Tensor, coil_axis: int = -1) -> Tensor:
    """Summed over the coils."""
    if not values.is_complex():
        return values.square().sum(coil_axis)
    squares = torch.view_as_real(values.resolve_conj()).square().sum(coil_axis % values.ndim)
    return squares[..., 0] + squares[..., 1]
