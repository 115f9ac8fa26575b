"""The learned prior that `mrftorch-train` trains."""

import torch
from torch import Tensor, nn

from mrftorch.errors import InputError
from mrftorch.recon.prior_call import typical_norm

# What matters is about 1% of the images, so it is magnified on the way in, and shrunk on the way out.
_DETAIL_GAIN, _UPDATE_GAIN, _OUTPUT_GAIN = 40.0, 100.0, 0.01


class ResidualPrior(nn.Module):
    """A small convolutional network that corrects the images from their detail and the data's last pull.

    It works relative to the images' scale and local phase, so it need not learn either. Untrained, it changes
    nothing.

    Args:
        rank: of the subspace.
        spatial_dims: 2 or 3.
        width: channels of the hidden layers.
        depth: how many hidden layers.

    >>> images = torch.randn(1, 4, 8, 8, dtype=torch.complex64)
    >>> torch.equal(ResidualPrior(rank=4)(images, 2, torch.zeros_like(images)), images)
    True
    """

    lead: Tensor

    def __init__(self, rank: int, *, spatial_dims: int = 2, width: int = 32, depth: int = 4) -> None:
        super().__init__()
        if spatial_dims not in (2, 3) or min(rank, width, depth) < 1:
            raise InputError(
                f"spatial_dims must be 2 or 3, and rank, width and depth at least 1; they are "
                f"{spatial_dims}, {rank}, {width} and {depth}."
            )
        self.rank, self.spatial_dims, self.width, self.depth = rank, spatial_dims, width, depth
        convolution = nn.Conv2d if spatial_dims == 2 else nn.Conv3d
        layers: list[nn.Module] = []
        for number, channels in enumerate([3 * rank + min(rank, 2)] + [width] * (depth - 1)):
            reach = 2 if number % 3 == 2 else 1
            hidden = convolution(channels, width, 3, padding=reach, dilation=reach)
            nn.init.kaiming_normal_(hidden.weight)
            layers += [hidden, nn.SiLU()]
        last = convolution(width, 2 * rank, 1)
        for parameter in last.parameters():
            nn.init.zeros_(parameter)
        self.layers = nn.Sequential(*layers, last)
        # The mix of coefficients whose phase is taken for the image's. It should be strong in every tissue.
        self.register_buffer("lead", torch.eye(rank)[0])

    def forward(self, images: Tensor, spatial_dims: int, update: Tensor) -> Tensor:
        """Denoise `(*batch, rank, *spatial)`, real or complex. `update` is the gradient step's change."""
        if spatial_dims != self.spatial_dims or images.shape[-spatial_dims - 1] != self.rank:
            raise InputError(
                f"The prior is for rank {self.rank} and {self.spatial_dims} spatial axes, but the images "
                f"have shape {tuple(images.shape)}. Train a network for this kind of scan."
            )
        batch = (-1, *images.shape[-spatial_dims - 1 :])
        scale = typical_norm(images.reshape(batch))
        noisy, update = (each.reshape(batch) / (scale + 0j) for each in (images, update))
        smooth = _blurred(noisy)
        lead = (smooth * self.lead.view(-1, *[1] * spatial_dims)).sum(1, keepdim=True)
        phase = lead * (lead.real.square() + lead.imag.square() + 1e-4).rsqrt()
        level, detail, pull = (each * phase.conj() for each in (noisy, noisy - smooth, update))
        small = [_DETAIL_GAIN * detail.real, _DETAIL_GAIN * detail.imag[:, :2], _UPDATE_GAIN * pull.real]
        small_ones = torch.cat(small, 1)
        # Grows like a root, so that edges do not drown the rest.
        features = torch.cat([2 * level.real, small_ones * (1 + small_ones.square()).rsqrt().sqrt()], 1)
        # Convolutions on the CPU are quickest with the channels last in memory.
        output = self.layers(features.movedim(1, -1).contiguous().movedim(-1, 1)).to(scale.dtype)
        change = (_OUTPUT_GAIN * scale * phase * torch.complex(*output.chunk(2, 1))).reshape(images.shape)
        return images + (change if images.is_complex() else change.real)


def _blurred(images: Tensor) -> Tensor:
    for axis in range(2, images.ndim):
        images = 0.5 * images + 0.25 * (images.roll(1, axis) + images.roll(-1, axis))
    return images
