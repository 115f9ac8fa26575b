"""Immutable values that hold tensors."""

import copy
from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from mrftorch._runtime.tensors import in_precision_of


class TensorValue:
    """Gives a frozen dataclass the `to` and `detach` of a tensor."""

    def to(
        self, device: torch.device | str | torch.dtype | None = None, dtype: torch.dtype | None = None
    ) -> Self:
        """This value on `device`, in the precision of `dtype`. Complex stays complex; indices stay whole."""
        if isinstance(device, torch.dtype):
            device, dtype = None, device
        like = None if dtype is None else torch.empty(0, dtype=dtype).real

        def move(item: Any) -> Any:
            if isinstance(item, nn.Module):
                return copy.deepcopy(item).to(device, None if like is None else like.dtype)
            item = item.to(device)
            is_number = item.is_floating_point() or item.is_complex()
            return in_precision_of(item, like.to(item.device)) if like is not None and is_number else item

        return self._map(move, (Tensor, nn.Module))

    def detach(self) -> Self:
        """The same values, cut off from the graph of gradients."""
        return self._map(Tensor.detach, (Tensor,))

    def _map(self: Any, change: Callable[[Any], Any], kinds: tuple[type, ...]) -> Any:
        def visit(item: Any) -> Any:
            if isinstance(item, dict):
                return {name: visit(each) for name, each in item.items()}
            return change(item) if isinstance(item, kinds) else item

        return replace(self, **{field.name: visit(getattr(self, field.name)) for field in fields(self)})
