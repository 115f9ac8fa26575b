"""Maps that were measured beside the scan."""

from dataclasses import replace
from typing import TypeVar

import torch

from mrftorch.errors import InputError
from mrftorch.scan import Scan, Series

Measurement = TypeVar("Measurement", Scan, Series)


def fill_b1(scan: Measurement) -> Measurement:
    """Give each voxel where `scan.b1` is zero, negative or NaN the value of the nearest one that is known.

    >>> fill_b1(Series(torch.ones(5, 1, 4), b1=torch.tensor([[0, 0.8, 1.2, 0]]))).b1
    tensor([[0.8000, 0.8000, 1.2000, 1.2000]])
    """
    if scan.b1 is None or (known := scan.b1.isfinite() & (scan.b1 > 0)).all():
        return scan
    if not known.any():
        raise InputError(
            "data.b1_map has no positive value. Give the factor on the flip angles, 1 for nominal."
        )
    from scipy.ndimage import distance_transform_edt

    nearest = distance_transform_edt(~known.numpy(force=True), return_distances=False, return_indices=True)
    return replace(scan, b1=scan.b1[tuple(torch.from_numpy(nearest).to(known.device))])
