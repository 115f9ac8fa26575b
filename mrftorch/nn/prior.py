"""The small learned prior."""

import torch
from torch import Tensor, nn

from mrftorch.errors import InputError

# How far away the neighbours lie in each round of mixing.
_REACHES = (1, 2, 1)
_LARGEST_WEIGHT = 0.3
# How abruptly a neighbour stops counting as similar.
_SHARPNESS = 8.0


class ConvolutionalPrior(nn.Module):
    """A small convolutional network that decides how each voxel mixes with its neighbours.

    The network gives weights, not values. So a uniform region passes unchanged whatever its tissue, and a
    constant phase of the input is that of the output. Untrained, it changes nothing.

    Args:
        rank: of the subspace.
        spatial_dims: 2 or 3.
        width: channels of the hidden layers.
        depth: how many hidden layers.

    >>> images = torch.randn(1, 4, 8, 8, dtype=torch.complex64)
    >>> torch.equal(ConvolutionalPrior(rank=4)(images), images)
    True
    """

    def __init__(self, rank: int, *, spatial_dims: int = 2, width: int = 24, depth: int = 3) -> None:
        super().__init__()
        if spatial_dims not in (2, 3) or min(rank, width, depth) < 1:
            raise InputError(
                f"spatial_dims must be 2 or 3, and rank, width and depth at least 1; they are "
                f"{spatial_dims}, {rank}, {width} and {depth}."
            )
        self.rank, self.spatial_dims, self.width, self.depth = rank, spatial_dims, width, depth
        self._count = 3**spatial_dims - 1
        convolution = nn.Conv2d if spatial_dims == 2 else nn.Conv3d
        layers: list[nn.Module] = []
        for channels in [2 * rank + self._count] + [width] * (depth - 1):
            layers += [convolution(channels, width, 3, padding=1), nn.ReLU()]
        last = convolution(width, len(_REACHES) * (self._count + 2), 1)
        for parameter in last.parameters():
            nn.init.zeros_(parameter)
        self.layers = nn.Sequential(*layers, last)

    def forward(self, images: Tensor) -> Tensor:
        """Denoise `(batch, rank, *spatial)`, real or complex, whose object has voxels of norm about 1."""
        if images.ndim != self.spatial_dims + 2 or images.shape[1] != self.rank:
            raise InputError(
                f"The prior is for (batch, {self.rank}) and {self.spatial_dims} spatial axes, but the "
                f"images have shape {tuple(images.shape)}. Train a network for this kind of scan."
            )
        real, imaginary = images.real, images.imag if images.is_complex() else torch.zeros_like(images)
        planes = torch.cat([real, imaginary], dim=1)
        # The first coefficient is the strongest; products with it lose the image phase and keep the tissue.
        lead = torch.stack([real[:, :1], imaginary[:, :1]])
        cosine, sine = lead * (lead.square().sum(dim=0) + 1e-2).rsqrt()
        features = [real * cosine + imaginary * sine, imaginary * cosine - real * sine]
        squares = [(other - planes).square().sum(dim=1, keepdim=True) for other in _neighbours(planes, 1)]
        # Differences from 1% to 100% of the object's level come out between about −1 and 1.
        contrast = 0.25 * torch.log(100 * torch.cat(squares, dim=1) + 1e-2)
        outputs = self.layers(torch.cat([*features, contrast], dim=1)).tanh()

        for reach, output in zip(_REACHES, outputs.chunk(len(_REACHES), dim=1), strict=True):
            free, amount, threshold = output.split([self._count, 1, 1], dim=1)
            if reach == 1:
                # Favouring similar neighbours is built in, since it takes long to learn.
                free = free + amount * torch.sigmoid(_SHARPNESS * (threshold - contrast))
            shares = _LARGEST_WEIGHT * free
            mixed = planes * (1 - shares.sum(dim=1, keepdim=True))
            for share, neighbour in zip(shares.split(1, dim=1), _neighbours(planes, reach), strict=True):
                mixed = torch.addcmul(mixed, share, neighbour)
            planes = mixed
        real, imaginary = planes.chunk(2, dim=1)
        return torch.complex(real, imaginary) if images.is_complex() else real


def _neighbours(planes: Tensor, reach: int) -> list[Tensor]:
    """The image shifted to each neighbour. It wraps around, as it does for the Fourier transform."""
    shifted = [planes]
    for axis in range(2, planes.ndim):
        shifted = [each for one in shifted for each in (one.roll(-reach, axis), one, one.roll(reach, axis))]
    del shifted[len(shifted) // 2]
    return shifted
