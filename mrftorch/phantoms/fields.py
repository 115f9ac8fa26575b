"""Smooth random functions of position. They do not depend on the voxel size, unlike filtered noise."""

import math

import torch
from torch import Tensor

_WAVES = 24


class RandomField:
    """A sum of plane waves in 3-D with lengths near `wavelength`; it has mean 0 and variance 1.

    With `upright` below 1 the waves favour the axial plane, so the field's features stand upright.
    """

    def __init__(self, wavelength: float, generator: torch.Generator, *, upright: float = 1.0) -> None:
        directions = torch.randn(3, _WAVES, generator=generator, dtype=torch.float32)
        directions[2] *= upright
        lengths, offsets = torch.rand(2, _WAVES, generator=generator, dtype=torch.float32)
        self.wavenumber = 2 * math.pi / wavelength
        self.waves = directions / directions.norm(dim=0) * self.wavenumber * (0.75 + 0.5 * lengths)
        self.offsets = 2 * math.pi * offsets

    def __call__(self, points: Tensor) -> Tensor:
        """The value at `points`, `(..., 3)`."""
        return (points @ self.waves + self.offsets).cos().sum(dim=-1) * math.sqrt(2 / _WAVES)

    def distance_to_zero(self, points: Tensor) -> Tensor:
        """About how far `points` lie from the surface on which the field vanishes; exact for one wave."""
        angles = points @ self.waves + self.offsets
        slope = (angles.sin() @ self.waves.T).norm(dim=-1)
        return torch.atan2(self.wavenumber * angles.cos().sum(dim=-1).abs(), slope) / self.wavenumber


def uniform(low: float, high: float, generator: torch.Generator) -> float:
    """One random number between `low` and `high`."""
    return low + (high - low) * torch.rand((), generator=generator, dtype=torch.float32).item()
