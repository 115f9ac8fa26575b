"""A stand-in for a GPU: tensors that claim another device, compute on the CPU, and count what would wait.

Like a GPU, it refuses to mix its tensors with those of the CPU and to show them to NumPy, and it sends the
package's operators to the kernels that serve every device but the CPU.
"""

from collections import Counter
from contextlib import contextmanager

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

# The one device type that a build of torch without it lets a tensor claim.
DEVICE = torch.device("lazy", 0)
aten = torch.ops.aten
# The host must wait for these: it needs their value, or the size of their result.
_READS = {aten._local_scalar_dense, aten.equal, aten.nonzero, aten._unique2, aten.unique_consecutive}
_INDEXING = {aten.index, aten.index_put, aten.index_put_}


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        with torch.inference_mode(False):
            tensor = cls._make_wrapper_subclass(
                cls, held.shape, held.stride(), held.storage_offset(), dtype=held.dtype, device=DEVICE
            )
        tensor.held = held
        return tensor

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        raise RuntimeError("A tensor of the stand-in device was used outside `stand_in()`.")


class _Operators(TorchDispatchMode):
    def __init__(self, counts):
        super().__init__()
        self.counts = counts

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), function.overloadpacket
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        is_there, target = any(isinstance(tensor, OnDevice) for tensor in tensors), kwargs.get("device")
        ends_there = is_there if target is None else target.type == DEVICE.type
        if name is aten.to:
            ends_there |= DEVICE in [arg for arg in args if isinstance(arg, torch.device)]
        if not (is_there or ends_there):
            return function(*args, **kwargs)
        with self:
            if function.namespace == "mrftorch":
                return function._op_dk(torch._C.DispatchKey.CompositeExplicitAutograd, *args, **kwargs)
            if (result := function.decompose(*args, **kwargs)) is not NotImplemented:
                return result

        if name is aten.copy_:
            is_there, ends_there = isinstance(args[1], OnDevice), isinstance(args[0], OnDevice)
        if name in (aten.copy_, aten._to_copy):
            if is_there != ends_there:
                self.counts["to device" if ends_there else "to host"] += 1
        elif name in _READS or (
            name in _INDEXING and any(index is not None and index.dtype == torch.bool for index in args[1])
        ):
            self.counts["reads"] += 1
        elif any(tensor.ndim and not isinstance(tensor, OnDevice) for tensor in tensors):
            if name not in _INDEXING or not isinstance(args[0], OnDevice):
                raise RuntimeError(f"{function} was given tensors on two devices.")
            self.counts["to device"] += 1

        if target is not None:
            kwargs["device"] = torch.device("cpu")
        given = {id(tensor.held): tensor for tensor in tensors if isinstance(tensor, OnDevice)}
        args, kwargs = tree_map_only(OnDevice, lambda tensor: tensor.held, (args, kwargs))
        result = function(*args, **kwargs)
        if not ends_there:
            return result

        def wrap(held):
            is_changed = function._schema.is_mutable and id(held) in given
            return given[id(held)] if is_changed else OnDevice(held.resolve_conj().resolve_neg())

        return tree_map_only(torch.Tensor, wrap, result)


class _Functions(TorchFunctionMode):
    """The few functions that reach a device without an operator."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function in (torch.tensor, torch.as_tensor) and kwargs.get("device") == DEVICE:
            return function(*args, **{**kwargs, "device": None}).to(DEVICE)
        if function is torch.Tensor.tolist:
            return args[0].cpu().tolist()
        if function is torch.Tensor.__setitem__ and isinstance(args[0], OnDevice):
            value = args[2] if isinstance(args[2], torch.Tensor) else args[0].new_full((), args[2])
            return function(*args[:2], value)
        return function(*args, **kwargs)


@contextmanager
def stand_in():
    """Makes `DEVICE` usable, and yields the counts of copies "to host" and "to device", and of "reads"."""
    counts = Counter()
    with _Functions(), _Operators(counts):
        yield counts
