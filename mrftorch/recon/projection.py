"""Projection of an image series onto the cone of a dictionary's atoms."""

import math

import torch
from torch import Tensor, nn

from mrftorch._runtime.tensors import (
    as_floating,
    complex_type,
    in_precision_of,
    real_type,
    require_finite,
)
from mrftorch.dictionary.dictionary import Dictionary
from mrftorch.errors import InputError
from mrftorch.recon.atom_search import AtomSearch, quicker_search
from mrftorch.recon.rescale import rescale
from mrftorch.recon.result import Reconstruction
from mrftorch.search.base import Search, check_accuracy, check_start
from mrftorch.search.cover_tree import CoverTree

# Enough to tell an empty voxel, for the choice of search.
_FRAMES_GLANCED_AT = 4


class ConeProjection(nn.Module):
    """Replaces each voxel's signal by a multiple of an atom, at most 1 + ε times as far as the best one.

    Args:
        dictionary: the atoms. The search is built on their present values.
        epsilon: ε; 0 is exact.
        density: "complex", or "real" for the paper's γ ≥ 0.
        search: "cover_tree", "exhaustive", or a tree that was stored with this dictionary.
        stop: the tree's stop rule, "node" or the paper's "level".
        hold: a parameter, such as "b1", that is given as a map and not searched.

    The search gives only an index. Gradients reach the series and the chosen atoms.

    >>> import mrftorch as mrf
    >>> atoms = mrf.Dictionary(torch.eye(3), {"t1": torch.tensor([0.5, 1.0, 2.0])})
    >>> project = mrf.ConeProjection(atoms, epsilon=0.4)
    >>> project(torch.tensor([0.1, 2j, 0.0])[:, None, None]).maps["t1"]
    tensor([[1.]])
    """

    def __init__(
        self,
        dictionary: Dictionary,
        epsilon: float = 0.0,
        *,
        density: str = "complex",
        search: str | Search = "cover_tree",
        stop: str = "node",
        hold: str | None = None,
    ) -> None:
        super().__init__()
        check_accuracy(epsilon, stop)
        self.dictionary, self.epsilon, self.density, self.stop, self.hold = (
            dictionary,
            epsilon,
            density,
            stop,
            hold,
        )
        self.atom_search = AtomSearch(dictionary, density, search, hold)

    @property
    def tree(self) -> CoverTree | None:
        """The tree over all atoms, to store or share; None with exhaustive search or a held parameter."""
        search = self.atom_search.searches[0]
        return search if isinstance(search, CoverTree) and self.hold is None else None

    @property
    def is_real(self) -> bool:
        """Whether every result is real, so that the imaginary part of the input does not matter."""
        return self.density == "real" and not self.dictionary.atoms.is_complex()

    def forward(
        self,
        series: Tensor,
        *,
        frame_axis: int | None = None,
        start: Tensor | None = None,
        mask: Tensor | None = None,
        held: Tensor | None = None,
    ) -> Reconstruction:
        """Project `series`, `(*batch, frames or rank, *spatial)`.

        `frame_axis` is needed only if the shape leaves it open. `start` holds earlier indices to start from,
        `mask` the voxels to keep, and `held` the map of the held parameter, which goes to its nearest grid
        value; each is `(*batch, *spatial)` or `spatial`.
        """
        series = as_floating(torch.as_tensor(series))
        axis = _frame_axis(tuple(series.shape), self.dictionary, frame_axis)
        require_finite(series, "The image series")
        if series.shape[axis] == self.dictionary.frames:
            series = self.dictionary.encode(series.movedim(axis, -1)).movedim(-1, axis)
        if start is not None:
            check_start(start, start.shape, len(self.dictionary))
        return self.of_coefficients(series, axis, start, mask, held)

    def of_coefficients(
        self, coefficients: Tensor, axis: int, start: Tensor | None, mask: Tensor | None, held: Tensor | None
    ) -> Reconstruction:
        """`forward` for a solver, whose input is in the subspace already and needs no checking."""
        shape = (*coefficients.shape[:axis], *coefficients.shape[axis + 1 :])
        if mask is not None:
            coefficients = torch.where(
                _per_voxel(mask, "mask", coefficients, axis).unsqueeze(axis) != 0, coefficients, 0
            )
        if start is not None:
            start = _per_voxel(start, "start", coefficients, axis).flatten()
        if held is not None:
            held = _per_voxel(held, "held", coefficients, axis).flatten()

        atoms = in_precision_of(self.dictionary.atoms, coefficients)
        signals = coefficients.reshape(math.prod(shape[:axis]), atoms.shape[1], math.prod(shape[axis:]))
        signals = (
            signals.real if self.is_real else signals.to(torch.promote_types(signals.dtype, atoms.dtype))
        )
        index, distances = self.atom_search(signals.mT.flatten(0, 1), self.epsilon, self.stop, start, held)
        density, scaled = rescale(signals, atoms, index.view(signals[:, 0].shape), self.density == "real")

        index, density = index.view(shape), density.reshape(shape)
        occupied = density != 0
        maps = {
            name: in_precision_of(values, density).index_select(0, index.flatten()).view(shape) * occupied
            for name, values in self.dictionary.values.items()
        }
        if self.hold is not None and held is not None:
            maps[self.hold] = held.view(shape).to(real_type(density)) * occupied
        maps["pd"] = density if self.density == "real" else density.to(complex_type(density))
        scaled = scaled.reshape(coefficients.shape)
        return Reconstruction(
            maps, index, scaled, coefficients, axis, self.dictionary.basis, distances, held=self.hold
        )

    def extra_repr(self) -> str:
        return f"epsilon={self.epsilon}, density={self.density}, stop={self.stop}, hold={self.hold}"


def match(
    series: Tensor,
    dictionary: Dictionary,
    *,
    frame_axis: int | None = None,
    density: str = "complex",
    mask: Tensor | None = None,
) -> Reconstruction:
    """Match each voxel of `series` to its nearest atom, exactly.

    It builds a cover tree only if there are enough voxels to repay that. To match many series, or to choose
    the search, keep a `ConeProjection`.

    Args:
        series: `(*batch, frames or rank, *spatial)`, real or complex.
        dictionary: The atoms.
        frame_axis: The axis of the frames; needed only if the shape leaves it open.
        density: "complex", or "real" for a proton density that is real and not negative.
        mask: `(*batch, *spatial)` or `spatial`: the voxels to match. The maps are 0 elsewhere.

    >>> import mrftorch as mrf
    >>> atoms = mrf.Dictionary(torch.eye(3), {"t1": torch.tensor([0.5, 1.0, 2.0])})
    >>> maps = mrf.match(torch.tensor([0.1, 0.0, 4.0])[:, None, None], atoms, density="real").maps
    >>> maps["t1"], maps["pd"]
    (tensor([[2.]]), tensor([[4.]]))
    """
    series = torch.as_tensor(series)
    axis = _frame_axis(tuple(series.shape), dictionary, frame_axis)
    occupied = series.movedim(axis, 0)[:: 1 + series.shape[axis] // _FRAMES_GLANCED_AT].ne(0).any(0)
    if mask is not None:
        occupied = occupied & (_per_voxel(mask, "mask", series, axis) != 0)
    search = quicker_search(dictionary, int(torch.func.debug_unwrap(occupied).sum()))
    return ConeProjection(dictionary, density=density, search=search)(series, frame_axis=axis, mask=mask)


def _frame_axis(shape: tuple[int, ...], dictionary: Dictionary, given: int | None) -> int:
    """The axis as long as the frames, or else the rank. One that leaves a 2-D or 3-D image goes first."""
    lengths = (dictionary.frames, dictionary.rank)
    if given is not None:
        choices = [[given % len(shape)] if -len(shape) <= given < len(shape) else []]
    else:
        axes = range(len(shape))
        choices = [
            [axis for axis in axes if len(shape) - axis - 1 in spatial] for spatial in ((2, 3), (0, 1))
        ]
    for choice in choices:
        fitting = [axis for axis in choice if shape[axis] in lengths]
        if len(fitting) == 1:
            return fitting[0]
        if fitting:
            raise InputError(
                f"In a series of shape {shape}, axes {fitting} could hold the frames; give frame_axis."
            )
    rank = "" if dictionary.basis is None else f" (rank {dictionary.rank})"
    raise InputError(
        f"The series has shape {shape}, but the dictionary has {dictionary.frames} frames{rank}. "
        "Give (*batch, frames, *spatial), and a dictionary of the same schedule."
    )


def _per_voxel(image: Tensor, name: str, coefficients: Tensor, axis: int) -> Tensor:
    image, spatial = torch.as_tensor(image, device=coefficients.device), tuple(coefficients.shape[axis + 1 :])
    shape = (*coefficients.shape[:axis], *spatial)
    if tuple(image.shape) not in (shape, spatial):
        raise InputError(
            f"{name} has shape {tuple(image.shape)}, but the maps have {shape}; give one value a voxel."
        )
    return image.expand(shape)
