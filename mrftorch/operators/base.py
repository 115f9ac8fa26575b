"""What every sampling operator shares: shapes, coils, the subspace and weights."""

import copy
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from mrftorch._runtime.large import multiply, new_empty
from mrftorch._runtime.tensors import (
    as_floating,
    complex_type,
    has_values,
    in_precision_of,
    is_learned,
    may_run_compiled,
    read_state,
    real_type,
    register_state,
)
from mrftorch.errors import InputError

Kernel = TypeVar("Kernel")


class LinearOperator(nn.Module):
    """A linear map from image series to k-space: coil maps, then sampling, then the root of any weights.

    Images are `(*batch, frames, *shape)`, real or complex, with `rank` for `frames` in a subspace. K-space
    is `(*batch, frames, coils, samples)`. Results have the precision and device of the input. Derivatives,
    in either mode, reach the input and every floating-point tensor that describes the operator. The coil
    maps, the weights and the sampling may each have batch axes, which broadcast with those of the input.

    A subclass describes one coil. It implements `_sample` and `_sample_adjoint`, and `_sample_normal` if it
    knows a faster way than one after the other.

    >>> import mrftorch as mrf
    >>> operator: LinearOperator = mrf.EPI.lattice((8, 8), frames=4, ratio=2)
    >>> operator.adjoint(operator(torch.ones(4, 8, 8))).shape
    torch.Size([4, 8, 8])
    """

    _coil_maps: Tensor | None
    _basis: Tensor | None
    weights: Tensor | None

    def __init__(
        self, shape: Sequence[int], frames: int, samples: int, coil_maps: Tensor | None = None
    ) -> None:
        super().__init__()
        self.shape = checked_shape(shape)
        self.frames = frames
        self.samples = samples
        self._own_axes = {"weights": 3}
        self._kernels: dict[tuple[torch.dtype, torch.device], Any] = {}
        register_state(self, "_coil_maps", None if coil_maps is None else self._checked_maps(coil_maps))
        register_state(self, "_basis", None)
        self.register_buffer("weights", None)

    @property
    def coil_maps(self) -> Tensor | None:
        """Sensitivities, `(*batch, coils, *shape)`, or None for one uniform coil."""
        return None if self._coil_maps is None else read_state(self._coil_maps)

    @property
    def basis(self) -> Tensor | None:
        """The subspace, `(frames, rank)`, or None if the operator takes full-length series."""
        return None if self._basis is None else read_state(self._basis)

    @property
    def coils(self) -> int:
        return 1 if self.coil_maps is None else self.coil_maps.shape[-len(self.shape) - 1]

    @property
    def image_shape(self) -> tuple[int, ...]:
        """The input's shape without batch axes."""
        return (self.frames if self.basis is None else self.basis.shape[1], *self.shape)

    @property
    def kspace_shape(self) -> tuple[int, int, int]:
        """The output's shape without batch axes."""
        return (self.frames, self.coils, self.samples)

    @property
    def ratio(self) -> float:
        """Values in a full-length series for each measurement of one coil: the paper's n/m."""
        return self.frames * math.prod(self.shape) / (self.kspace_shape[0] * self.samples)

    def forward(self, images: Tensor) -> Tensor:
        """The k-space of `images`."""
        images = self._checked_images(images)
        root, maps, kspace = self._root_weights(images), self._each_coil(images), None
        for index, coil in enumerate(maps):
            data = self._batched("_sample", images if coil is None else images * coil, len(self.image_shape))
            data = data if root is None else data * root
            if len(maps) == 1:
                return data.unsqueeze(-2)
            kspace = new_empty(data, (*data.shape[:-2], *self.kspace_shape)) if kspace is None else kspace
            kspace[..., index, :] = data
        assert kspace is not None
        return kspace

    def adjoint(self, kspace: Tensor) -> Tensor:
        """The conjugate transpose applied to `kspace`."""
        kspace = self._checked(kspace, self.kspace_shape, "k-space", "frames, coils, samples")
        return self._adjoint_with(self._root_weights(kspace), kspace)

    def _adjoint_with(self, factor: Tensor | None, kspace: Tensor) -> Tensor:
        """`adjoint` with `factor`, `(*batch, frames, samples)`, in place of the root of the weights."""
        total = None
        for coil, data in zip(self._each_coil(kspace), kspace.unbind(-2), strict=True):
            images = self._batched("_sample_adjoint", data if factor is None else multiply(data, factor), 2)
            total = _add_coil(total, images, coil)
        assert total is not None
        return total

    def normal(self, images: Tensor) -> Tensor:
        """`adjoint(forward(images))`, by a faster way where there is one."""
        images = self._checked_images(images)
        total, way = None, "_there_and_back" if self._is_learned() else "_sample_normal"
        for coil in self._each_coil(images):
            seen = images if coil is None else multiply(images, coil)
            total = _add_coil(total, self._batched(way, seen, len(self.image_shape)), coil)
        assert total is not None
        return total

    def real_normal(self, images: Tensor) -> Tensor:
        """The real part of `normal(images)`, by a faster way where there is one."""
        return self.normal(images).real

    def in_subspace(self, basis: Tensor) -> Self:
        """This operator on coefficients x of the series `series[f] = Σ basis[f, r] x[r]`.

        `basis` is `(frames, rank)`, real or complex. It replaces any earlier one.
        """
        if basis.ndim != 2 or basis.shape[0] != self.frames or basis.shape[1] == 0:
            raise InputError(
                f"The basis has shape {tuple(basis.shape)}, but the scan has {self.frames} frames and needs "
                f"({self.frames}, rank). Use a dictionary with as many frames as the scan."
            )
        result = self._variant()
        register_state(result, "_basis", as_floating(basis))
        return result

    def weighted(self, weights: Tensor) -> Self:
        """The operator √W A, whose normal operator is Aᴴ W A. Its data are `kspace * weights.sqrt()`.

        `weights` are real, not negative, and broadcast to `(*batch, frames, 1, samples)`. A mask is 0 or 1.
        """
        wanted = (self.kspace_shape[0], 1, self.samples)
        if weights.ndim < 3 or any(n not in (1, m) for n, m in zip(weights.shape[-3:], wanted, strict=True)):
            raise InputError(f"`weights` has shape {tuple(weights.shape)}; give {wanted}, after any batch.")
        values = torch.func.debug_unwrap(weights) if has_values(weights) else None
        if weights.is_complex() or (values is not None and not 0 <= values.min() <= values.max() < math.inf):
            raise InputError("`weights` must be real, finite and not negative.")
        weights = as_floating(weights).expand(*weights.shape[:-3], *wanted).contiguous()
        result = self._variant()
        result.weights = weights if self.weights is None else weights * self.weights
        return result

    def with_coil_maps(self, coil_maps: Tensor | None) -> Self:
        """The same sampling with other coil maps, or none."""
        result = self._variant()
        del result._coil_maps
        register_state(result, "_coil_maps", None if coil_maps is None else self._checked_maps(coil_maps))
        # Kernels describe one coil, so they hold for any maps.
        result._kernels = self._kernels
        return result

    def density_weights(self) -> Tensor | None:
        """Weights `(frames, 1, samples)` that even out the sampling density; None if it is even already."""
        return None

    def is_plain(self, like: Tensor) -> bool:
        """Whether Aᴴ A is close to m/n times the identity on fingerprints, as the paper assumes.

        The solver's defaults follow this. `like` gives the device and precision for finding out.
        """
        return self.coil_maps is None and self.weights is None and self._is_orthonormal(like)

    def _is_orthonormal(self, like: Tensor) -> bool:
        """Whether a frame's samples are orthonormal, as on a grid. Then Aᴴ A is a projection."""
        if like.is_meta:
            return True
        one_frame = self if self.basis is None else self.in_subspace(torch.eye(self.frames, 1).to(self.basis))
        noise = torch.randn(one_frame.image_shape, generator=torch.Generator().manual_seed(0))
        with torch.no_grad():
            once = one_frame.normal(in_precision_of(noise, like).to(complex_type(like)))
            return bool((one_frame.normal(once) - once).norm() <= 0.01 * once.norm())

    def _sample(self, images: Tensor) -> Tensor:
        """`(batch, *image_shape)` to `(batch, frames, samples)`, without weights."""
        raise NotImplementedError

    def _sample_adjoint(self, kspace: Tensor) -> Tensor:
        """The adjoint of `_sample`."""
        raise NotImplementedError

    def _sample_normal(self, images: Tensor) -> Tensor:
        """`_there_and_back`, for an operator that is not being learned."""
        return self._there_and_back(images)

    def _there_and_back(self, images: Tensor) -> Tensor:
        """`_sample`, the weights, then `_sample_adjoint`."""
        kspace = self._sample(images)
        if self.weights is not None:
            kspace = kspace * in_precision_of(self.weights[:, 0], kspace)
        return self._sample_adjoint(kspace)

    def _keep(self, name: str, tensor: Tensor, axes: int) -> None:
        """Register a real tensor that describes the sampling, and has `axes` after those of any batch."""
        register = self.register_parameter if isinstance(tensor, nn.Parameter) else self.register_buffer
        register(name, tensor)  # type: ignore[arg-type]
        self._own_axes[name] = axes

    def _is_learned(self) -> bool:
        """Whether the sampling may change or needs a derivative, which no stored kernel would follow."""
        return any(is_learned(getattr(self, name)) for name in ("_basis", *self._own_axes))

    def _batch_shape(self) -> tuple[int, ...]:
        """That of the sampling and the weights together."""
        tensors = [(getattr(self, name), axes) for name, axes in self._own_axes.items()]
        shapes = [each.shape[:-axes] for each, axes in tensors if each is not None and each.ndim > axes]
        return tuple(np.broadcast_shapes(*shapes)) if shapes else ()

    def _items(self, like: Tensor) -> list[Self]:
        """This operator for each element of its batch, in a flat list. Each keeps its own kernels."""

        def items(_: Tensor) -> list[Self]:
            return [self._item(batch, index) for index in np.ndindex(batch)]

        if not (batch := self._batch_shape()):
            return [self]
        return items(like) if self._is_learned() else self._kernel(items, like)

    def _item(self, batch: tuple[int, ...], index: tuple[int, ...]) -> Self:
        result, differing = self._variant(), set()
        for name, axes in self._own_axes.items():
            if (tensor := getattr(self, name)) is not None and tensor.ndim > axes:
                delattr(result, name)
                result.register_buffer(name, tensor.expand(*batch, *tensor.shape[-axes:])[index])
                differing.add(name)
        if differing - {"weights"}:
            result._derive_state()
        return result

    def _batched(self, method: str, tensor: Tensor, axes: int) -> Tensor:
        """That method, which takes one batch axis, on a tensor with any number before its last `axes`."""
        own, batch = tensor.shape[-axes:], tuple(tensor.shape[:-axes])
        if ours := self._batch_shape():
            items, batch = self._items(tensor), np.broadcast_shapes(batch, ours)
            numbers = np.broadcast_to(np.arange(len(items)).reshape(ours), batch).flat
            pairs = zip(numbers, tensor.expand(*batch, *own).reshape(-1, 1, *own), strict=True)
            result = torch.cat([getattr(items[number], method)(each) for number, each in pairs])
        else:
            result = getattr(self, method)(tensor.reshape(-1, *own))
        return result.reshape(*batch, *result.shape[1:])

    def _derive_state(self) -> None:
        """Work out again whatever follows from the buffers, after they were loaded."""

    def _kernel(self, build: Callable[[Tensor], Kernel], like: Tensor) -> Kernel:
        """`build(like)`, kept for as long as the precision and device stay the same."""
        key = (real_type(like), like.device)
        if key not in self._kernels:
            # A kernel first needed under inference mode must still serve a later backward pass.
            with torch.inference_mode(False), torch.no_grad():
                self._kernels = {key: build(like)}
        return self._kernels[key]

    def _variant(self) -> Self:
        """A copy that shares every tensor, and can be given others without changing this one."""
        result = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, dict | set) and name != "_kernels":
                vars(result)[name] = value.copy()
        return result

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_kernels": {}}

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        self._kernels = {}
        self._derive_state()

    def _each_coil(self, like: Tensor) -> Sequence[Tensor | None]:
        """One map `(*batch, 1, *shape)` at a time, so that memory does not grow with the coils."""
        if self.coil_maps is None:
            return [None]
        return in_precision_of(self.coil_maps, like).split(1, -len(self.shape) - 1)

    def _root_weights(self, like: Tensor) -> Tensor | None:
        """`(*batch, frames, samples)`. They meet one coil at a time, so that k-space is never copied."""
        return None if self.weights is None else in_precision_of(self.weights[..., 0, :], like).sqrt()

    def _checked_images(self, images: Tensor) -> Tensor:
        first = "frames" if self.basis is None else "rank"
        return self._checked(images, self.image_shape, "image series", f"{first}, *shape")

    def _checked(self, tensor: Tensor, wanted: tuple[int, ...], name: str, axes: str) -> Tensor:
        if tuple(tensor.shape[-len(wanted) :]) != wanted or tensor.numel() == 0:
            raise InputError(
                f"The {name} has shape {tuple(tensor.shape)}, but the operator needs (*batch, {axes}) "
                f"ending in {wanted}."
                + (" Several coils need `coil_maps`." if self._lacks_maps(tensor, wanted) else "")
            )
        theirs, maps = tuple(tensor.shape[: -len(wanted)]), self.coil_maps
        batches = {"the sampling": self._batch_shape()}
        batches["`coil_maps`"] = () if maps is None else tuple(maps.shape[: -len(self.shape) - 1])
        for owner, ours in batches.items():
            if any(n != m and 1 not in (n, m) for n, m in zip(ours[::-1], theirs[::-1], strict=False)):
                raise InputError(
                    f"The {name} has batch shape {theirs}, but {owner} has {ours}. Give one for all, or one "
                    "for each element."
                )
        return as_floating(tensor)

    def _lacks_maps(self, tensor: Tensor, wanted: tuple[int, ...]) -> bool:
        is_kspace = wanted == self.kspace_shape and tensor.ndim >= 3
        return is_kspace and self.coil_maps is None and tensor.shape[-2] > 1

    def _checked_maps(self, coil_maps: Tensor) -> Tensor:
        maps = coil_maps if isinstance(coil_maps, Tensor) else torch.tensor(coil_maps)
        dims = len(self.shape)
        if maps.ndim <= dims or tuple(maps.shape[-dims:]) != self.shape or maps.numel() == 0:
            raise InputError(
                f"`coil_maps` has shape {tuple(maps.shape)}; give (*batch, coils, *shape) with the image "
                f"shape {self.shape}."
            )
        if has_values(maps) and not torch.func.debug_unwrap(maps).isfinite().all():
            raise InputError("`coil_maps` holds NaN or infinite values. Set them to 0 outside the object.")
        return as_floating(maps)

    def extra_repr(self) -> str:
        rank = "" if self.basis is None else f", rank={self.basis.shape[1]}"
        return f"shape={self.shape}, frames={self.frames}, coils={self.coils}, samples={self.samples}{rank}"


def checked_shape(shape: Sequence[int]) -> tuple[int, ...]:
    """`shape` as plain integers; it may be an array or a tensor."""
    try:
        sizes = tuple(operator.index(size) for size in shape)
    except TypeError:
        sizes = ()
    if not sizes or min(sizes) < 1:
        raise InputError(
            f"`shape` must be positive whole numbers of voxels, such as (256, 256); got {shape}."
        )
    return sizes


def _add_coil(total: Tensor | None, images: Tensor, coil: Tensor | None) -> Tensor:
    if coil is None:
        return images
    conjugate = coil.conj().resolve_conj()
    if total is None:
        return multiply(images, conjugate)
    return total.addcmul_(images, conjugate) if may_run_compiled(total) else total + images * conjugate
