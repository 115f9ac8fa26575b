"""The normal operator of EPI whose pattern repeats every few rows, as on a lattice.

If the rows' matrices repeat with period p, a voxel aliases with only p − 1 others, evenly spaced along its
column. The Fourier transform then shrinks to one small matrix product among those.
"""

import torch
from torch import Tensor

from mrftorch.operators.readouts import multiply

# Beyond this period an FFT is quicker than a matrix.
_LONGEST_PERIOD = 64


def period_of(kernel: Tensor) -> int | None:
    """The shortest period of `kernel`, `(rows, rank, rank)`, if it is short enough to be of use."""
    rounding = 16 * torch.finfo(kernel.dtype).eps * kernel.abs().max()
    for period in range(1, min(len(kernel), _LONGEST_PERIOD) + 1):
        if (
            len(kernel) % period == 0
            and (kernel.unflatten(0, (-1, period)) - kernel[:period]).abs().max() <= rounding
        ):
            return period
    return None


def apply_period(kernel: Tensor, images: Tensor, real: bool) -> Tensor:
    """One period of the kernel, in FFT order, applied to `(batch, rank, *shape)`.

    With `real`, kernel and images are real and only the real part is wanted. That comes from the kernel's
    even part, which the Hartley transform makes diagonal in real arithmetic.
    """
    period, (batch, rank) = len(kernel), images.shape[:2]
    identity = torch.eye(period, dtype=kernel.dtype, device=kernel.device)
    transform = torch.fft.fft(identity, norm="ortho")
    if real:
        transform, kernel = transform.real - transform.imag, (kernel + kernel.flip(0).roll(1, 0)) / 2
    aliases = images.to(transform.dtype).reshape(batch * rank, period, -1)
    spectrum = torch.bmm(transform.expand(len(aliases), -1, -1), aliases).unflatten(0, (batch, rank))
    spectrum = multiply(kernel, spectrum.transpose(1, 2)).transpose(1, 2).flatten(0, 1)
    return torch.bmm(transform.conj().resolve_conj().expand(len(aliases), -1, -1), spectrum).view(
        images.shape
    )
