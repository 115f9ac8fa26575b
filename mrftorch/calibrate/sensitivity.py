"""Coil maps from the scan itself."""

from dataclasses import replace

import torch
from torch import Tensor

from mrftorch.calibrate.coarse import Coarse, positions_of, slices_of
from mrftorch.operators import coils
from mrftorch.scan import Scan

# Voxels along each axis of the calibration images, by the number of axes.
_SIZE = {2: 48, 3: 32}
# A short scan visits each place in k-space too seldom to fit more coefficients.
_RANK, _STEPS = 2, 10


@torch.no_grad()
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
    if basis is None or scan.sampling is not None or scan.positions(slice(1)) is None:
        operator = operator if basis is None else operator.in_subspace(basis)
        return replace(scan, coil_maps=coils.estimate_maps(scan.kspace, operator))
    maps = [_of_slice(each, basis[:, :_RANK]) for each in slices_of(scan)]
    return replace(scan, coil_maps=maps[0] if scan.kspace.ndim == 3 else torch.stack(maps))


def _of_slice(scan: Scan, basis: Tensor) -> Tensor:
    """From small images that are fitted to the data. An adjoint's aliasing would put maps up to 6% off."""
    coarse = Coarse(scan, basis, _SIZE[len(scan.shape)], coils=scan.kspace.shape[-2])
    fit = coarse.fit(coarse.pick(positions_of(scan)), 1, coarse.weights, _STEPS, None)
    return coils.to_unit_norm(coarse.enlarged(coils.dominant_pattern(fit.images), scan.shape))
