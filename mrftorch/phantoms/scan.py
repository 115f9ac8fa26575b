"""Simulated k-space of a phantom, and the coils to receive it with."""

import cmath
import math
from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from mrftorch._runtime.large import new_empty
from mrftorch._runtime.tensors import is_tracked
from mrftorch.errors import InputError
from mrftorch.phantoms.phantom import Phantom, checked_shape
from mrftorch.phantoms.signals import SignalModel, TrueSignals, true_signals

if TYPE_CHECKING:
    from mrftorch.operators.base import LinearOperator

_IMAGES_AT_ONCE, _NOISE_AT_ONCE = 16, 2**20


def simulate_scan(
    phantom: Phantom,
    model: SignalModel,
    operator: "LinearOperator",
    *,
    snr_db: float | None = None,
    seed: int = 0,
) -> Tensor:
    """The k-space of `phantom`, `(*batch, frames, coils, samples)`.

    Signals are simulated at the true tissue values and at full length; no dictionary takes part. Gradients
    reach the model, the maps and the operator; for the first two, the whole series is formed in memory.

    Args:
        phantom: Its maps have the operator's shape, after any batch axes.
        model: Called with the phantom's maps other than "pd" as keywords.
        operator: The sampling, not in a subspace.
        snr_db: 20 log10 of the root mean square of all noise-free samples over the standard deviation of the
            complex white Gaussian noise that is added to each. None adds no noise.
        seed: Of the noise, which is the same on every device.

    >>> import mrftorch as mrf
    >>> model = mrf.FISP(mrf.Schedule(torch.linspace(0.1, 1.2, 40), tr=0.012))
    >>> simulate_scan(mrf.phantoms.brain((16, 16)), model, mrf.EPI.lattice((16, 16), 40, 4), snr_db=30).shape
    torch.Size([40, 1, 64])
    """
    shape, spatial = phantom.mask.shape, tuple(operator.shape)
    if shape[-len(spatial) :] != spatial:
        raise InputError(f"The phantom has shape {tuple(shape)} and the operator {spatial}; make them equal.")
    if operator.basis is not None:
        raise InputError("Scans are simulated at full length; give the operator from before in_subspace.")
    if snr_db is not None and not math.isfinite(snr_db):
        raise InputError(f"snr_db must be finite, not {snr_db}; leave it out for a scan without noise.")
    parameters = {name: image for name, image in phantom.maps.items() if name != "pd"}
    filled = phantom.maps["pd"] != 0
    probe = model(**{name: image[filled][:1].double() for name, image in parameters.items()})
    if probe.shape[-1] != operator.frames:
        raise InputError(
            f"The schedule has {probe.shape[-1]} frames and the sampling {operator.frames}; match them."
        )
    if any(map(is_tracked, (probe, *phantom.maps.values()))):
        signals = model(**{name: image[filled] for name, image in parameters.items()})
        signals = signals * phantom.maps["pd"][filled][:, None]
        series = signals.new_zeros(*shape, operator.frames).index_put((filled,), signals)
        kspace = operator(series.movedim(-1, -len(spatial) - 1))
    else:
        kspace = _sampled(true_signals(phantom, model), shape, operator)
    return kspace if snr_db is None else _with_noise(kspace, 10 ** (-snr_db / 20), seed)


def _sampled(signals: TrueSignals, shape: torch.Size, operator: "LinearOperator") -> Tensor:
    """One coil and a few images at a time, so that there is never a second k-space."""
    kspace, axis = None, -len(operator.shape) - 1
    maps = [None] if operator.coil_maps is None else operator.coil_maps.split(1, axis)
    for first in range(0, signals.basis.shape[1], _IMAGES_AT_ONCE):
        columns = slice(first, first + _IMAGES_AT_ONCE)
        images = signals.images(signals.coordinates[:, columns]).unflatten(1, shape).movedim(0, axis)
        sampling = operator.in_subspace(signals.basis[:, columns])
        for index, coil in enumerate(maps):
            part = sampling.with_coil_maps(coil)(images)
            if kspace is None and len(maps) == 1:
                kspace = part.contiguous()
                continue
            if kspace is None:
                kspace = new_empty(part, (*part.shape[:-3], *operator.kspace_shape)).zero_()
            kspace.narrow(-2, index, 1).add_(part)
    assert kspace is not None
    return kspace


def _with_noise(kspace: Tensor, level: float, seed: int) -> Tensor:
    """In place, unless the noise's size needs a derivative."""
    result = (kspace.clone() if is_tracked(kspace) else kspace).contiguous()
    # With no short part at the end, the parts draw the same numbers as the whole would.
    bounds = list(range(_NOISE_AT_ONCE, kspace.numel() - 16, _NOISE_AT_ONCE))
    norms = torch.stack([torch.linalg.vector_norm(part) for part in kspace.flatten().tensor_split(bounds)])
    size, generator = level * norms.norm() / math.sqrt(kspace.numel()), torch.Generator().manual_seed(seed)
    for first, last in pairwise([0, *bounds, kspace.numel()]):
        noise = torch.randn(last - first, dtype=kspace.dtype, generator=generator)
        result.view(-1)[first:last].add_(size * noise.to(kspace.device))
    return result


def coil_maps(shape: Sequence[int], coils: int) -> Tensor:
    """Sensitivities of a ring of loops around the first two axes, `(coils, *shape)`.

    They are smooth and complex, and their root sum of squares is 1 in every voxel. In 3-D, the loops lie by
    turns above and below the middle of the slab.

    >>> coil_maps((8, 8), 4).shape
    torch.Size([4, 8, 8])
    """
    shape = checked_shape(shape)
    if coils < 1:
        raise InputError(f"coils must be 1 or more, not {coils}.")
    axes = [(torch.arange(size) - size // 2) / size for size in (*shape, 1)[:3]]
    back, side, up = torch.meshgrid(*axes, indexing="ij")
    plane = torch.complex(back, side)
    maps = []
    for coil in range(coils):
        offset = plane - 0.75 * cmath.exp(2j * math.pi * coil / coils)
        distance = torch.hypot(offset.abs(), up - 0.25 * (-1) ** coil)
        maps.append(offset.sgn() * (0.1 + distance**2) ** -1.5)
    stacked = torch.stack(maps).reshape(coils, *shape)
    return stacked / stacked.abs().square().sum(dim=0).sqrt()
