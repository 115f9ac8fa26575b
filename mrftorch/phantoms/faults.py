"""What goes wrong in a real scan, for a simulated one."""

import torch
from torch import Tensor


def field_map(shape: tuple[int, ...], peak: float) -> Tensor:
    """A poor shim, and a patch as above the sinuses that reaches `peak` hertz."""
    first, second, *_ = torch.meshgrid(*(torch.linspace(-1, 1, size) for size in shape), indexing="ij")
    patch = torch.exp(-((first + 0.45) ** 2 + second**2) / 0.18)
    values = patch + 0.3 * second - 0.35 * first.clamp(min=0) ** 2
    return peak * values / values.abs().max()
