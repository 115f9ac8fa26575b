"""Finds each voxel's atom: among all atoms, or among those that share the voxel's value of one parameter."""

import torch
from torch import Tensor, nn

from mrftorch._runtime.tensors import move_together, require_finite
from mrftorch.dictionary.dictionary import Dictionary
from mrftorch.dictionary.subspace import real_if_possible, unit_vectors
from mrftorch.errors import InputError
from mrftorch.search.base import Search
from mrftorch.search.cover_tree import CoverTree
from mrftorch.search.exhaustive import ExhaustiveSearch

_SEARCHES = {"cover_tree": CoverTree, "exhaustive": ExhaustiveSearch}
_METRICS = {"complex": "phase_invariant", "real": "euclidean"}
_MOST_HELD_VALUES = 1024
_ATOMS_AS_COSTLY_AS_A_TREE = 600


def search_points(dictionary: Dictionary) -> tuple[Tensor, Tensor]:
    """The indices of the atoms that have a direction, and their unit vectors. Zero atoms never match."""
    atoms = real_if_possible(dictionary.atoms.detach())
    norms = torch.linalg.vector_norm(atoms, dim=1)
    members = (norms > 1e-12 * norms.max()).nonzero().squeeze(1)
    if not len(members):
        raise InputError(
            "Every atom of the dictionary is zero; check the flip angles and the parameter grid."
        )
    points = atoms.new_empty(len(members), atoms.shape[1])
    for some, out in zip(members.split(4096), points.split(4096), strict=True):
        out.copy_(unit_vectors(atoms[some]))
    return members, points


def build_search(dictionary: Dictionary, density: str = "complex", exhaustive: bool = False) -> Search:
    """The search that `ConeProjection` would build, for storing or sharing."""
    return (ExhaustiveSearch if exhaustive else CoverTree)(
        search_points(dictionary)[1], metric=_metric(density)
    )


def quicker_search(dictionary: Dictionary, voxels: int) -> str:
    """The search that is done first with this many voxels, building included.

    Building and exhaustive search both grow with the atoms, so a tree repays at a number of voxels that
    hardly depends on them or on the rank. Only exhaustive search gains much from threads. The figures are
    measured, with AVX-512.
    """
    repays_at = 5000 + 4000 * torch.get_num_threads()
    saved_share = 1 - _ATOMS_AS_COSTLY_AS_A_TREE / len(dictionary)
    return "cover_tree" if voxels * saved_share > repays_at else "exhaustive"


class AtomSearch(nn.Module):
    """One search for each value of the held parameter, or a single one if none is held.

    Its tables of indices stay on the CPU and are no buffers, which averaging of weights would round.
    """

    def __init__(self, dictionary: Dictionary, density: str, search: str | Search, hold: str | None) -> None:
        super().__init__()
        if hold is not None and hold not in dictionary.names:
            raise InputError(
                f"Cannot hold {hold!r}: the dictionary has only {dictionary.names}. Add it to the grid."
            )
        if not isinstance(search, Search) and search not in _SEARCHES:
            raise InputError(
                f"search is {search!r}; choose one of {tuple(_SEARCHES)}, or give a stored tree."
            )
        self.hold, metric = hold, _metric(density)
        members, points = search_points(dictionary)
        held = dictionary.values[hold].detach()[members] if hold else points.real.new_zeros(len(points))
        held_values, group, counts = held.unique(return_inverse=True, return_counts=True)
        if len(counts) > _MOST_HELD_VALUES:
            raise InputError(f"Cannot hold {hold!r}: it has {len(counts)} distinct values. Put it on a grid.")

        self.sizes = counts.tolist()
        order = group.argsort(stable=True)
        if isinstance(search, Search) and not hold:
            self.searches = nn.ModuleList([check_search(search, points, metric)])
        else:
            kind = type(search) if isinstance(search, Search) else _SEARCHES[search]
            self.searches = nn.ModuleList(
                kind(points[some] if hold else points, metric=metric) for some in order.split(self.sizes)
            )
        self.is_identity = len(members) == len(dictionary) and not hold

        # Atom `members[k]` is point `position[atom]` of search `group[atom]`; zero atoms are in no group.
        self.members, group, self.held_values = members[order].cpu(), group[order].cpu(), held_values.cpu()
        within = torch.cat([torch.arange(size, device="cpu") for size in self.sizes])
        nowhere = within.new_full((len(dictionary),), -1)
        self.position, self.group = (nowhere.index_put((self.members,), each) for each in (within, group))

    def forward(
        self, signals: Tensor, epsilon: float, stop: str, start: Tensor | None, held: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """The atom for each of `signals`, `(voxels, rank)`, and the number of distances computed."""
        if (held is None) != (self.hold is None):
            raise InputError(
                "A held parameter needs both: hold='b1' on the projection, and its map as `held`."
            )
        first = self.searches[0]
        assert isinstance(first, Search)
        first.check_device(signals)
        if held is None or signals.is_meta:
            return self._in_group(0, signals, epsilon, stop, start)

        device = signals.device
        start = torch.full_like(held, -1, dtype=torch.int64) if start is None else start
        if isinstance(first, CoverTree):  # One copy serves all the trees.
            signals, start, held = move_together([signals, start, held], "cpu")
        require_finite(held, f"The {self.hold} map")
        values = self.held_values.to(held.device)
        group = torch.bucketize(held.to(values.dtype), (values[1:] + values[:-1]) / 2)
        index = torch.zeros_like(group)
        distances = index.new_zeros(())
        for number in group.unique().tolist():
            voxels = (group == number).nonzero().squeeze(1)
            index[voxels], spent = self._in_group(number, signals[voxels], epsilon, stop, start[voxels])
            distances = distances + spent
        index, distances = move_together([index, distances], device)
        return index, distances

    def _in_group(
        self, number: int, signals: Tensor, epsilon: float, stop: str, start: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        search = self.searches[number]
        assert isinstance(search, Search)
        if start is not None and not self.is_identity:
            group, position = self.group.to(start.device), self.position.to(start.device)
            start = torch.where((start >= 0) & (group[start] == number), position[start], -1)
        if not (search.is_complex or search.part_length):
            signals = signals.real  # Real atoms with a real density cannot fit an imaginary part.
        index, _, evaluations = search.find(signals, epsilon, start, stop, normalize=True)
        if not self.is_identity:
            index = self.members.split(self.sizes)[number].to(index.device)[index]
        return index, evaluations.sum()


def _metric(density: str) -> str:
    if density not in _METRICS:
        raise InputError(f"density is {density!r}; choose one of {tuple(_METRICS)}.")
    return _METRICS[density]


def check_search(search: Search, points: Tensor, metric: str) -> Search:
    if search.metric != metric:
        raise InputError(f"The given search has the {search.metric} metric, but this density needs {metric}.")
    if search.points.shape != points.shape or (search.points.to(points.device) - points).abs().max() > 1e-5:
        raise InputError(
            "The given search was built on another dictionary; leave `search` out to build a new one."
        )
    return search.to(points.device)
