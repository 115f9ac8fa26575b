"""The segments of a procedural head.

Positions are in millimetres, `(..., 3)`: towards the back, to the side, and upwards, from the middle of the
brain. Each structure is a function that tells how far a point lies outside it.
"""

from itertools import pairwise

import torch
from torch import Tensor

from mrftorch.phantoms.fields import RandomField, uniform
from mrftorch.phantoms.tissues import BACKGROUND, CSF, GREY_MATTER, MUSCLE, SKIN, WHITE_MATTER

Chains = list[list[tuple[tuple[float, float, float], float]]]

_HEAD = (98.0, 81.0, 92.0)

# Chains of (centre, radius) on one side; the other side is their mirror image.
_LATERAL_VENTRICLE: Chains = [
    [((-35, 12, 0), 2.6), ((-28, 6.5, 1), 3.8), ((-19, 3.6, 2), 2.8), ((-10, 2.6, 4), 2.2)],
    [((-19, 4, 6), 3.0), ((-8, 7, 15), 4.5), ((12, 11, 15), 5.0), ((27, 20, 3), 4.8)],
    [((23, 15, 1), 1.8), ((29, 21, 0), 5.0), ((38, 22, -1), 3.2), ((48, 18, -2), 1.0)],
    [((28, 22, -2), 4.0), ((14, 29, -18), 2.5), ((-6, 28, -28), 1.5)],
]
_THIRD_VENTRICLE: Chains = [[((-6, 0, -3), 1.0), ((5, 0, -2), 2.2), ((17, 0, -2), 1.4), ((22, 0, -1), 3.0)]]
_NUCLEI: Chains = [
    [((-23, 12, 0), 5.0), ((-16, 10, 2), 4.6), ((0, 15, 16), 3.0)],  # caudate
    [((-16, 23.5, -2), 3.8), ((-5, 24.5, -2), 6.0), ((9, 29, -1), 2.6)],  # putamen and pallidum
    [((1, 6, -1), 5.5), ((12, 10, -1), 8.5)],  # thalamus
]
_SYLVIAN_FISSURE: Chains = [
    [((-20, 38, 0), 0.8), ((-8, 40.5, 0), 1.4), ((4, 40, 0), 1.0), ((15, 39, 0), 0.7)],
    [((-8, 41, 0), 1.2), ((-11, 52, 0), 0.9), ((-15, 68, 0), 1.8)],
]


class Anatomy:
    """One head, drawn from `generator`. Calling it on positions gives their segments."""

    def __init__(self, generator: torch.Generator) -> None:
        self.folds = RandomField(32, generator, upright=0.3)
        self.fold_depth = RandomField(30, generator)
        self.fold_width = RandomField(45, generator)
        self.bends = [RandomField(28, generator) for _ in range(3)]
        self.cortex = uniform(2.5, 3.2, generator)
        self.atrophy = uniform(0.85, 1.3, generator)

    def __call__(self, points: Tensor) -> Tensor:
        back, side, up = points.unbind(dim=-1)
        # The forehead is narrower than the back of the head.
        egg = torch.stack([back, side / (1 + 0.07 * back / _HEAD[0]), up], dim=-1)
        depth, outwards = _below_scalp(egg)
        temples = torch.exp(-(((back + 22) / 36) ** 2) - ((up + 12) / 42) ** 2)
        skull = 6.0 + 4.5 * temples
        meninges = skull + 4.5

        labels = torch.full(depth.shape, BACKGROUND)
        labels[depth > 0] = SKIN
        labels[depth > 3.4] = MUSCLE
        labels[depth > skull] = BACKGROUND  # Bone gives no signal.
        inside = depth > meninges
        labels[inside] = self._brain(points[inside], (depth - meninges)[inside], outwards[inside])
        return labels

    def _brain(self, points: Tensor, depth: Tensor, outwards: Tensor) -> Tensor:
        bend = torch.stack([field(points) for field in self.bends], dim=-1)
        pia = self._below_pia(points, bend, depth, outwards)
        mirrored = points + 0.35 * bend
        mirrored[:, 1].abs_()

        labels = torch.full(depth.shape, WHITE_MATTER)
        labels[pia < self.cortex * (1 + 0.1 * bend[:, 0])] = GREY_MATTER
        labels[_outside(mirrored, _NUCLEI) < 0] = GREY_MATTER
        labels[pia < 0] = CSF
        labels[_outside(mirrored, _LATERAL_VENTRICLE + _THIRD_VENTRICLE) < self.atrophy - 1] = CSF
        return labels

    def _below_pia(self, points: Tensor, bend: Tensor, depth: Tensor, outwards: Tensor) -> Tensor:
        """The distance under the folded surface of the brain; negative in the fluid around it."""
        back, side, up = (points + 1.1 * bend).unbind(dim=-1)
        # The fissure between the hemispheres stops at the corpus callosum.
        callosum = (torch.hypot(back / 46, (up + 4).clamp(min=0) / 32) - 1) * 40
        midline = torch.hypot((points[:, 1] + 0.3 * bend[:, 1]), callosum.clamp(max=0)) - 0.9 * self.atrophy
        sylvian = _outside(
            torch.stack([back, side.abs(), (up.abs() - 10).clamp(min=0)], -1), _SYLVIAN_FISSURE
        )

        # A sulcus is a nodal line of a random field on the surface, carried inwards along a winding path.
        reach = self.fold_depth(points)
        half_width = self.atrophy * (0.5 + 0.12 * self.fold_width(points))
        surface = points + depth[:, None] * outwards + 1.6 * bend
        lateral = self.folds.distance_to_zero(surface) * (1 - depth / 80)
        lateral = torch.hypot(lateral, (depth - 19 - 4 * reach).clamp(min=0))
        medial = self.folds.distance_to_zero(torch.stack([back, 30 * side.sign(), up], dim=-1))
        medial = torch.hypot(medial, (midline - 7 - 2.5 * reach).clamp(min=0) + (5 - callosum).clamp(min=0))
        # Each kind of sulcus keeps to its own face of the hemisphere.
        lateral = lateral + (depth - 1.5 * midline).clamp(min=0) + (depth - 2 * sylvian - 4).clamp(min=0)
        medial = medial + (midline - 0.6 * depth).clamp(min=0)
        sulci = torch.minimum(lateral, medial) - half_width

        # A soft minimum rounds the crowns of the gyri.
        walls = torch.stack([depth - 1.2 * self.atrophy, midline, sylvian, sulci])
        return -1.1 * torch.logsumexp(-walls / 1.1, dim=0)


def _below_scalp(points: Tensor) -> tuple[Tensor, Tensor]:
    """About how deep `points` lie in the ellipsoid of the head, and the direction that leads out."""
    axes = points.new_tensor(_HEAD)
    radius = (points / axes).norm(dim=-1).clamp(min=1e-6)
    gradient = points / axes**2 / radius[..., None]
    slope = gradient.norm(dim=-1).clamp(min=1 / max(_HEAD))
    return (1 - radius) / slope, gradient / slope[..., None]


def _outside(points: Tensor, chains: Chains) -> Tensor:
    """The distance to the nearest of the tubes that join the balls of each chain."""
    nearest = torch.full_like(points[:, 0], torch.inf)
    for chain in chains:
        for (start, first_radius), (end, last_radius) in pairwise(chain):
            offset, axis = (
                points - points.new_tensor(start),
                points.new_tensor(end) - points.new_tensor(start),
            )
            along = (offset @ axis / axis.square().sum()).clamp(0, 1)
            radius = first_radius + along * (last_radius - first_radius)
            nearest = torch.minimum(nearest, (offset - along[:, None] * axis).norm(dim=-1) - radius)
    return nearest
