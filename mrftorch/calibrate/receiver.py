"""What the receiver did to the signal: its phase, its noise and its coils."""

from dataclasses import replace

import torch
from torch import Tensor

from mrftorch._runtime.tensors import as_floating, complex_type, in_precision_of
from mrftorch.operators import EPI, coils
from mrftorch.scan import Scan

_FITTED = 5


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


def estimate_coil_maps(scan: Scan, basis: Tensor | None = None) -> Scan:
    """Give a scan of several coils their maps, if it has none. `basis` is the dictionary's, `(frames, rank)`.

    The frames together must cover the centre of k-space. The receive field's overall shading and a smooth
    phase stay in the proton density.

    >>> scan = Scan(torch.randn(3, 2, 16), (4, 4), rows=torch.arange(4).expand(3, 4))
    >>> estimate_coil_maps(scan).coil_maps.shape
    torch.Size([2, 4, 4])
    """
    operator = scan.operator()
    if operator.coil_maps is not None or scan.kspace.shape[-2] == 1:
        return scan
    kspace = scan.kspace
    if basis is not None and scan.rows is not None and scan.sampling is None:
        kspace, operator = _fitted_by_row(scan, scan.rows, basis[:, :_FITTED])
    elif basis is not None:
        operator = operator.in_subspace(basis)
    return replace(scan, coil_maps=coils.estimate_maps(kspace, operator))


def _fitted_by_row(scan: Scan, rows: Tensor, basis: Tensor) -> tuple[Tensor, EPI]:
    """A full scan of the coefficients, each row fitted to its own frames: the adjoint leaves aliasing."""
    count, rank = scan.shape[0], basis.shape[1]
    lines = as_floating(scan.kspace).unflatten(-1, (rows.shape[1], -1)).movedim((-4, -2), (0, 1))
    basis = in_precision_of(basis, lines).to(complex_type(lines))
    fitted = basis.new_zeros(count, rank, *lines.shape[2:])
    for row in rows.unique().tolist():
        frames, places = (rows == row).nonzero(as_tuple=True)
        inverse = torch.linalg.pinv(basis[frames], rtol=0.1)
        fitted[row] = torch.tensordot(inverse, lines[frames, places].to(inverse), 1)
    full = EPI(torch.arange(count, device=rows.device).expand(rank, -1), scan.shape)
    return fitted.movedim((1, 0), (-4, -2)).flatten(-2), full.in_subspace(torch.eye(rank, device=rows.device))


def _maps_of_each_slice(scan: Scan) -> Tensor | None:
    maps = scan.operator().coil_maps if scan.sampling is not None else scan.coil_maps
    return None if maps is None else maps.expand(*scan.kspace.shape[:-3], -1, *scan.shape)
