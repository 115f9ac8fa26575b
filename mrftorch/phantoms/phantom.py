"""A digital object, and how to make one from maps or from a label image."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mrftorch._runtime.tensors import as_floating, in_precision_of
from mrftorch._runtime.values import TensorValue
from mrftorch.errors import InputError
from mrftorch.phantoms.tissues import Tissue


@dataclass(frozen=True)
class Phantom(TensorValue):
    """An object whose true maps are known.

    Attributes:
        maps: "t1" and "t2" in seconds and "pd" (real or complex), each `(*spatial)` and 0 in empty voxels.
            Any other map, such as "b1" or "df", goes to the signal model under its name.
        labels: The segment of each voxel, or None for an object that was made from maps.
        mask: The voxels over which the errors of the maps are averaged.

    >>> phantom = from_labels(torch.tensor([[0, 1]]), {1: (0.8, 0.06, 1.0)})
    >>> phantom.on_grid({"t1": torch.tensor([0.5, 1.0]), "t2": torch.tensor([0.05, 0.05])}).maps["t1"]
    tensor([[0., 1.]])
    """

    maps: dict[str, Tensor]
    labels: Tensor | None
    mask: Tensor

    def on_grid(self, values: Mapping[str, Tensor]) -> "Phantom":
        """This object with each (T1, T2) moved to the nearest pair, by ratio, in a dictionary's `values`."""
        if "t1" not in values or "t2" not in values:
            raise InputError(f"To put tissues on a grid, it must have t1 and t2; it has {', '.join(values)}.")
        from scipy.spatial import KDTree

        filled = self.maps["pd"] != 0
        grid = torch.stack([values["t1"], values["t2"]], dim=1).detach().cpu().double()
        grid = grid[(grid > 0).all(dim=1)]
        times = torch.stack([self.maps["t1"][filled], self.maps["t2"][filled]], dim=1)
        _, nearest = KDTree(grid.log().numpy()).query(times.detach().cpu().log().numpy())
        t1, t2 = grid[nearest].to(times).unbind(dim=1)
        moved = {name: self.maps[name].masked_scatter(filled, new) for name, new in (("t1", t1), ("t2", t2))}
        return replace(self, maps=self.maps | moved)


def from_maps(maps: Mapping[str, Tensor], *, mask: Tensor | None = None) -> Phantom:
    """An object from maps of one shape: "t1" and "t2" in seconds, "pd", and any others that the model takes.

    A voxel in which any of the three is 0 is empty. `mask` narrows the voxels that are scored.

    >>> t1 = torch.tensor([[0.8, 0]])
    >>> from_maps({"t1": t1, "t2": t1 / 10, "pd": torch.ones(1, 2)}).mask
    tensor([[ True, False]])
    """
    missing = [name for name in ("t1", "t2", "pd") if name not in maps]
    if missing:
        raise InputError(f"A phantom needs the maps t1, t2 and pd; add {' and '.join(missing)}.")
    like = as_floating(torch.as_tensor(maps["t1"]))
    images = {name: in_precision_of(torch.as_tensor(image), like) for name, image in maps.items()}
    for name, image in images.items():
        if image.shape != like.shape:
            raise InputError(
                f"The map {name} has shape {tuple(image.shape)} and t1 {tuple(like.shape)}; they must agree."
            )
        if not image.isfinite().all():
            raise InputError(f"The map {name} holds NaN or infinity; set empty voxels to 0.")
        if name != "pd" and image.is_complex():
            raise InputError(f"The map {name} is complex; only pd may be.")
        if name in ("t1", "t2") and (image < 0).any():
            raise InputError(f"The map {name} holds negative times; give seconds, and 0 in empty voxels.")
    filled = (images["t1"] > 0) & (images["t2"] > 0) & (images["pd"] != 0)
    if mask is not None and mask.shape != like.shape:
        raise InputError(
            f"The mask has shape {tuple(mask.shape)} and the maps have {tuple(like.shape)}; they must agree."
        )
    scored = filled if mask is None else filled & torch.as_tensor(mask, device=like.device).bool()
    if not scored.any():
        raise InputError("The phantom is empty: no voxel in the mask has t1, t2 and pd all other than 0.")
    return Phantom(images | {name: images[name] * filled for name in ("t1", "t2", "pd")}, None, scored)


def from_labels(
    labels: Tensor, tissues: Mapping[int, Tissue], *, shape: Sequence[int] | None = None
) -> Phantom:
    """An object from a label image.

    Args:
        labels: Whole numbers, `(*spatial)`.
        tissues: For each label, T1 and T2 in seconds and the proton density. Label 0 is empty unless listed.
        shape: A size to resample to, by the nearest neighbour.

    >>> from_labels(torch.tensor([[0, 1]]), {1: (0.8, 0.06, 1.0)}, shape=(1, 4)).maps["t2"]
    tensor([[0.0000, 0.0000, 0.0600, 0.0600]])
    """
    labels = torch.as_tensor(labels)
    if labels.is_complex() or (labels.long() != labels.double()).any():
        raise InputError("The label image holds values that are not whole numbers; give a segmentation.")
    labels = labels.long()
    table = {0: (0.0, 0.0, 0.0), **tissues}
    unknown = [label for label in labels.unique().tolist() if label not in table]
    if unknown:
        shown = ", ".join(map(str, unknown[:12])) + (", …" if len(unknown) > 12 else "")
        raise InputError(f"The label image holds labels without a tissue ({shown}); add them to the table.")
    for label, tissue in table.items():
        if len(tissue) != 3:
            raise InputError(f"The tissue of label {label} is {tissue}; give T1 (s), T2 (s) and density.")
    if shape is not None:
        labels = _resample(labels, checked_shape(shape))
    present, position = labels.unique(return_inverse=True)
    rows = [[float(value) for value in table[label]] for label in present.tolist()]
    t1, t2, density = torch.tensor(rows, device=labels.device).reshape(-1, 3).T[:, position]
    return replace(from_maps({"t1": t1, "t2": t2, "pd": density}), labels=labels)


def checked_shape(shape: Sequence[int]) -> tuple[int, ...]:
    """`shape` as a tuple, if it is that of a 2-D or 3-D image."""
    if (
        not isinstance(shape, Sequence)
        or len(shape) not in (2, 3)
        or any(n < 1 or n != int(n) for n in shape)
    ):
        raise InputError(
            f"shape must be two or three positive whole numbers, such as (256, 256), not {shape}."
        )
    return tuple(int(size) for size in shape)


def _resample(labels: Tensor, shape: tuple[int, ...]) -> Tensor:
    if len(shape) != labels.ndim:
        raise InputError(f"The label image has {labels.ndim} axes, so it cannot take the shape {shape}.")
    for axis, size in enumerate(shape):
        centres = 2 * torch.arange(size, device=labels.device) + 1
        labels = labels.index_select(axis, centres * labels.shape[axis] // (2 * size))
    return labels
