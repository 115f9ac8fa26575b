"""The dictionary and tree that the settings describe, from the cache where it has them."""

import hashlib
import logging
import math
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from pathlib import Path

import torch
from filelock import FileLock
from torch import Tensor
from tqdm import tqdm

from mrftorch._runtime.memory import require_memory
from mrftorch.app.records import source_digest
from mrftorch.app.settings import Axis, GridAtoms, Settings
from mrftorch.dictionary.dictionary import Dictionary
from mrftorch.dictionary.grids import parameter_grid
from mrftorch.errors import InputError
from mrftorch.io.store import load_dictionary, save_dictionary
from mrftorch.physics.models import SignalModel
from mrftorch.recon.atom_search import build_search
from mrftorch.search.cover_tree import CoverTree

# Each axis: its parameter, and the factor to Python's units.
_AXES = {"t1_ms": ("t1", 1e-3), "t2_ms": ("t2", 1e-3), "df_hz": ("df", 1), "b1": ("b1", 1)}
# The atoms, their unit vectors, the tree's own layout, and what building it holds for a while.
_COPIES_OF_ATOMS = 6
_CODE = ("physics", "dictionary", "search", "recon/atom_search.py", "io/store.py")

Indexed = tuple[Dictionary, CoverTree | None]
logger = logging.getLogger(__name__)


def grid_of(atoms: GridAtoms, frames: int) -> dict[str, Tensor]:
    """The paired parameter values of the atoms, in Python's units."""
    axes = {key: axis for key in _AXES if _is_used(key, axis := getattr(atoms, key))}
    count = math.prod(len(axis.points) if axis.points else axis.count for axis in axes.values())
    length = min(atoms.rank or (1 if atoms.tolerance is not None else frames), frames)
    require_memory(
        4 * count * (_COPIES_OF_ATOMS * length + 4 * len(axes)),
        f"A dictionary of {count:,} atoms",
        "Lower dictionary.rank, or a count such as dictionary.t1_ms.count.",
    )
    grid = parameter_grid(**{_AXES[key][0]: _points(axis, _AXES[key][1]) for key, axis in axes.items()})
    if not atoms.t2_below_t1:
        return grid
    kept = grid["t2"] < grid["t1"]
    if not kept.any():
        raise InputError(
            "The grid is empty: no T2 is below a T1. Check dictionary.t1_ms and dictionary.t2_ms."
        )
    return {name: values[kept] for name, values in grid.items()}


def prepare(
    settings: Settings, source: Dictionary | dict[str, Tensor], model: SignalModel | None, show_progress: bool
) -> tuple[Indexed, bool]:
    """The dictionary in its subspace, with its tree, and whether the cache had them.

    `source` is a lab's dictionary, or the grid on which to simulate `model`.
    """
    rank, tolerance, density = (
        settings.dictionary.rank,
        settings.dictionary.tolerance,
        settings.solver.density,
    )
    origin: torch.nn.Module
    if isinstance(source, Dictionary):
        model, frames, origin = None, source.frames, source
        names, tensors = source.names, [*source.values.values()]
    else:
        assert model is not None
        frames, origin = model.schedule.frames, model
        names, tensors = tuple(source), [*source.values()]
    rank = None if rank is None or rank >= frames else rank
    # A held parameter has a small tree for each of its values, which the projection builds.
    with_tree = settings.data.b1_map is None

    def build() -> Indexed:
        if isinstance(source, Dictionary):
            whole = rank is None and tolerance is None
            dictionary = source if whole else source.compress(rank, tolerance=tolerance)
        else:
            assert model is not None
            dictionary = _simulate(model, source, rank, tolerance, show_progress)
        tree = build_search(dictionary, density) if with_tree else None
        assert tree is None or isinstance(tree, CoverTree)
        return dictionary, tree

    if settings.cache is None:
        return build(), False
    words = (repr(origin), names, rank, tolerance, with_tree and density, source_digest(*_CODE))
    key = _digest(repr(words), [*tensors, *origin.state_dict().values()])
    return _through_cache(Path(settings.cache).expanduser() / f"{key}.npz", build, model)


def _through_cache(
    file: Path, build: Callable[[], Indexed], model: SignalModel | None
) -> tuple[Indexed, bool]:
    with ExitStack() as stack:
        try:
            file.parent.mkdir(parents=True, exist_ok=True)
            # The lock only saves work: the file appears whole or not at all.
            stack.enter_context(FileLock(file.with_suffix(".lock")))
        except (OSError, NotImplementedError):
            pass
        try:
            if file.is_file():
                return load_dictionary(file, model=model), True
        except (InputError, OSError):
            logger.warning("The cached dictionary %s is damaged; building it again.", file)
        built = build()
        try:
            save_dictionary(file, *built)
        except OSError as error:
            logger.warning(
                "Cannot write to the cache %s (%s); set cache=FOLDER.", file.parent, error.strerror
            )
        return built, False


def _digest(text: str, tensors: Iterable[Tensor]) -> str:
    digest = hashlib.sha256(text.encode())
    for tensor in tensors:
        digest.update(f"{tensor.dtype}{tuple(tensor.shape)}".encode())
        digest.update(tensor.contiguous().numpy().data)
    return digest.hexdigest()[:24]


def _simulate(
    model: SignalModel,
    grid: dict[str, Tensor],
    rank: int | None,
    tolerance: float | None,
    show_progress: bool,
) -> Dictionary:
    with tqdm(desc="Dictionary", unit=" atoms", leave=False, disable=None if show_progress else True) as bar:

        def advance(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        return Dictionary.simulate(model, rank=rank, tolerance=tolerance, progress=advance, **grid)


def _is_used(key: str, axis: Axis) -> bool:
    """Whether the grid has this axis, once its settings are checked."""
    setting, span = f"dictionary.{key}", (axis.min, axis.max, axis.count)
    is_time = key.endswith("_ms")
    if axis.points is None and span == (None, None, None) and not is_time:
        return False
    if axis.points is not None:
        size, lowest, highest = len(axis.points), min(axis.points, default=1), max(axis.points, default=1)
    elif axis.min is None or axis.max is None or axis.count is None:
        raise InputError(f"{setting} needs min, max and count, or else a list of points.")
    else:
        size, lowest, highest = axis.count, axis.min, axis.max
    if size < 1 or lowest > highest:
        cause = "has no points" if size < 1 else f"has its min, {lowest:g}, above its max, {highest:g}"
        raise InputError(f"The grid is empty: {setting} {cause}.")
    if lowest <= 0 and (key != "df_hz" or (axis.points is None and axis.spacing == "log")):
        reason = " with log spacing" if key == "df_hz" else ""
        raise InputError(f"{setting} goes down to {lowest:g}, but must be positive{reason}.")
    if key == "t1_ms" and highest < 20:
        raise InputError(f"{setting} ends at {highest:g} ms, which looks like seconds. Give milliseconds.")
    if key == "b1" and highest > 10:
        raise InputError(f"{setting} goes up to {highest:g}, which looks like percent. The nominal B1 is 1.")
    return True


def _points(axis: Axis, factor: float) -> Tensor:
    if axis.points is not None:
        return (factor * torch.tensor(axis.points, dtype=torch.float64)).unique().float()
    assert axis.min is not None and axis.max is not None and axis.count is not None
    low, high = factor * axis.min, factor * axis.max
    if axis.spacing == "log":
        return torch.logspace(math.log10(low), math.log10(high), axis.count).unique()
    return torch.linspace(low, high, axis.count).unique()
