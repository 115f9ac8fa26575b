"""Precision and storage of tensors that may be real or complex."""

import torch
from torch import Tensor, nn


def in_precision_of(tensor: Tensor, reference: Tensor) -> Tensor:
    """`tensor` on the device and in the precision of `reference`; real stays real, complex stays complex."""
    real = reference.dtype.to_real()
    return tensor.to(reference.device, real.to_complex() if tensor.is_complex() else real)


def as_floating(tensor: Tensor) -> Tensor:
    """`tensor` in single or double precision; integers and half precision become single."""
    if tensor.dtype in (torch.float32, torch.float64, torch.complex64, torch.complex128):
        return tensor
    return tensor.to(torch.complex64 if tensor.is_complex() else torch.float32)


def register_state(module: nn.Module, name: str, tensor: Tensor | None) -> None:
    """Keep a real or complex tensor as state of `module`; `read_state` gives it back.

    `Module.double()` skips complex buffers and `Module.to(torch.float64)` drops their imaginary part, so
    the state is real, with a last axis that holds one or two parts. A `Parameter` stays a parameter.
    """
    if tensor is None:
        module.register_buffer(name, None)
    elif isinstance(tensor, nn.Parameter):
        module.register_parameter(name, tensor)
    else:
        parts = torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor.unsqueeze(-1)
        module.register_buffer(name, parts.contiguous())


def read_state(state: Tensor) -> Tensor:
    """The tensor that was given to `register_state`, as a view."""
    if isinstance(state, nn.Parameter):
        return state
    return torch.view_as_complex(state) if state.shape[-1] == 2 else state.squeeze(-1)
