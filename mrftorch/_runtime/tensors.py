"""Precision and storage of tensors that may be real or complex."""

from collections.abc import Sequence
from contextlib import nullcontext

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

from mrftorch.errors import InputError


def real_type(tensor: Tensor) -> torch.dtype:
    """`tensor.dtype.to_real()`, in a form that `torch.compile` can trace."""
    return {torch.complex64: torch.float32, torch.complex128: torch.float64}.get(tensor.dtype, tensor.dtype)


def complex_type(tensor: Tensor) -> torch.dtype:
    return torch.promote_types(tensor.dtype, torch.complex64)


def has_values(tensor: Tensor) -> bool:
    """Whether a check may look at the values: not on the meta device, nor while being compiled."""
    return not (tensor.is_meta or torch.compiler.is_compiling())


def is_transformed(tensor: Tensor) -> bool:
    """Whether `tensor` is inside a transform of `torch.func`, such as `vmap` or `grad`."""
    return torch.func.debug_unwrap(tensor, recurse=False) is not tensor


def may_run_compiled(*tensors: Tensor) -> bool:
    """Whether a CPU kernel may stand in for torch: nothing traces or differentiates these tensors."""
    return all(
        tensor.device.type == "cpu" and has_values(tensor) and not is_tracked(tensor) for tensor in tensors
    )


def is_tracked(tensor: Tensor) -> bool:
    """Whether any kind of differentiation follows `tensor`, so that it must stay in torch."""
    return (
        (tensor.requires_grad and torch.is_grad_enabled())
        or is_transformed(tensor)
        or forward_ad.unpack_dual(tensor).tangent is not None
    )


def is_learned(tensor: Tensor | None) -> bool:
    """Whether `tensor` is tracked or an optimiser may change it, so that nothing may be kept of it."""
    return tensor is not None and (
        isinstance(tensor, nn.Parameter)
        or tensor.requires_grad
        or (has_values(tensor) and is_tracked(tensor))
    )


def move_together(tensors: Sequence[Tensor], device: torch.device | str) -> list[Tensor]:
    """`tensors`, which share a device, on `device` by a single copy: each copy would wait for the GPU."""
    if tensors[0].device == torch.device(device):
        return list(tensors)
    # The widest types go first, so that each part starts on a multiple of its own size.
    order = sorted(range(len(tensors)), key=lambda i: -tensors[i].element_size())
    parts = [torch.cat([tensors[i].detach().flatten()]).view(torch.uint8) for i in order]
    moved = dict(zip(order, torch.cat(parts).to(device).split([len(part) for part in parts]), strict=True))
    return [moved[i].view(tensor.dtype).view(tensor.shape) for i, tensor in enumerate(tensors)]


def in_precision_of(tensor: Tensor, reference: Tensor) -> Tensor:
    """`tensor` on the device and in the precision of `reference`; real stays real, complex stays complex."""
    real = real_type(reference)
    return tensor.to(reference.device, complex_type(reference) if tensor.is_complex() else real)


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


def require_finite(tensor: Tensor, name: str) -> None:
    """Refuse NaN and infinity. Tensors without values, on `meta` or being compiled, pass."""
    if not has_values(tensor):
        return
    tensor = torch.func.debug_unwrap(tensor)  # Under `vmap`, that is the whole batch.
    # A sum is one quick pass, and is finite whenever the values are, unless it overflows.
    if not tensor.detach().sum().isfinite() and (count := int((~tensor.isfinite()).sum())):
        raise InputError(f"{name} holds {count} NaN or infinite values; remove them or set them to zero.")


def times(vectors: Tensor, matrix: Tensor) -> Tensor:
    """`vectors @ matrix` in the precision of `vectors`, where either may be real or complex.

    Neither autocast nor TF32 lowers that precision: neighbouring atoms differ by less than they round off.
    """
    matrix, device = in_precision_of(matrix, vectors), vectors.device.type
    kind = torch.promote_types(vectors.dtype, matrix.dtype)
    wide = torch.promote_types(kind, torch.float64) if device != "mps" and _products_are_rounded() else kind
    with torch.autocast(device, enabled=False) if torch.amp.is_autocast_available(device) else nullcontext():
        return (vectors.to(wide) @ matrix.to(wide)).to(kind)


def _products_are_rounded() -> bool:
    """Whether torch may round the factors of a product in single precision."""
    try:
        return torch.get_float32_matmul_precision() != "highest"
    except RuntimeError:  # It was lowered for one backend alone.
        return True
