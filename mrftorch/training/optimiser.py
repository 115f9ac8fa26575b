"""Adam, with Muon's orthogonal steps for the hidden convolutions, which learn in fewer steps that way."""

from typing import Any

import torch
from torch import Tensor

from mrftorch.nn import ResidualPrior, UnrolledNetwork

_MOMENTUM, _ORTHOGONAL_RATE = 0.9, 8.0


class Optimiser:
    """Torch has Muon only for matrices, and only in its newer versions."""

    def __init__(self, network: UnrolledNetwork) -> None:
        layers: list[Any] = [*network.prior.layers][:-1] if isinstance(network.prior, ResidualPrior) else []
        self.hidden = [layer.weight for layer in layers if hasattr(layer, "weight")]
        self.momenta = [torch.zeros_like(weight) for weight in self.hidden]
        others = [each for each in network.parameters() if all(each is not weight for weight in self.hidden)]
        self.adam = torch.optim.Adam(others, betas=(_MOMENTUM, 0.99))

    @torch.no_grad()
    def step(self, rate: float) -> None:
        self.adam.param_groups[0]["lr"] = rate
        self.adam.step()
        for weight, momentum in zip(self.hidden, self.momenta, strict=True):
            direction = weight.grad.lerp(momentum.lerp_(weight.grad, 1 - _MOMENTUM), _MOMENTUM)
            weight -= _ORTHOGONAL_RATE * rate * _orthogonalised(direction.flatten(1)).view(weight.shape)

    def state(self) -> dict[str, Tensor]:
        moments = self.adam.state_dict()["state"]
        tensors = {f"{index}/{name}": value for index in moments for name, value in moments[index].items()}
        return tensors | {f"momentum/{index}": each for index, each in enumerate(self.momenta)}

    def resume(self, state: dict[str, Tensor]) -> None:
        moments: dict[int, dict[str, Tensor]] = {}
        for key, value in state.items():
            first, second = key.split("/")
            if first == "momentum":
                self.momenta[int(second)].copy_(value)
            else:
                moments.setdefault(int(first), {})[second] = value
        self.adam.load_state_dict(self.adam.state_dict() | {"state": moments})


def _orthogonalised(matrix: Tensor) -> Tensor:
    """Singular values near 1, by the Newton–Schulz iteration of Jordan and others."""
    matrix = matrix / (matrix.norm() + 1e-12)
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = 3.4445 * matrix + (2.0315 * gram @ gram - 4.775 * gram) @ matrix
    return matrix
