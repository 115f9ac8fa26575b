"""What the receiver did to the signal: its phase, its noise and its coils."""

from dataclasses import replace

import torch
from torch import Tensor

from mrftorch.operators import coils
from mrftorch.scan import Scan


def demodulate(scan: Scan, rf_phase: Tensor) -> Scan:
    """Multiply each frame by exp(−i `rf_phase`), `(frames,)` in radians, as the receiver failed to.

    >>> scan = Scan(torch.ones(2, 1, 4, dtype=torch.complex64), (4, 4), rows=torch.zeros(2, 1).long())
    >>> demodulate(scan, torch.tensor([0, torch.pi])).kspace[:, 0, 0].real
    tensor([ 1., -1.])
    """
    return replace(scan, kspace=scan.kspace * torch.exp(-1j * rf_phase).to(scan.kspace)[:, None, None])


def whiten(scan: Scan) -> Scan:
    """Mix the coils, and any maps of them, so that their noise is uncorrelated and equally strong.

    It takes the correlation from `scan.noise`, and keeps the data's scale.

    >>> noise = torch.randn(2, 500, dtype=torch.complex64) * torch.tensor([[1.0], [9.0]])
    >>> level = whiten(Scan(torch.ones(3, 2, 4), (4, 4), noise=noise)).noise.norm(dim=1)
    >>> bool(level[0].isclose(level[1]))
    True
    """
    if scan.noise is None or scan.kspace.shape[-2] == 1:
        return scan
    kspace, maps = coils.prewhiten(scan.kspace, scan.noise, coil_maps=_maps_of_each_slice(scan))
    noise = coils.prewhiten(scan.noise[None], scan.noise).kspace[0]
    return replace(scan, kspace=kspace, coil_maps=maps, noise=noise)


def compress_coils(scan: Scan, count: int) -> Scan:
    """Keep each slice's `count` strongest virtual coils. The noise scan is dropped, so `whiten` first.

    >>> compress_coils(Scan(torch.randn(3, 8, 4), (4, 4)), 2).kspace.shape
    torch.Size([3, 2, 4])
    """
    if scan.kspace.shape[-2] <= count:
        return scan
    kspace, maps = coils.compress(scan.kspace, count, coil_maps=_maps_of_each_slice(scan))
    return replace(scan, kspace=kspace, coil_maps=maps, noise=None)


def _maps_of_each_slice(scan: Scan) -> Tensor | None:
    maps = scan.operator().coil_maps if scan.sampling is not None else scan.coil_maps
    return None if maps is None else maps.expand(*scan.kspace.shape[:-3], -1, *scan.shape)
