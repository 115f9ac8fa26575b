"""A dictionary in its subspace, with its tree: from the cache if it is there, and else built and kept."""

import hashlib
import logging
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path

from filelock import FileLock
from torch import Tensor, nn
from tqdm import tqdm

from mrftorch._runtime.bookkeeping import source_digest
from mrftorch.dictionary.axes import require_atoms_fit
from mrftorch.dictionary.dictionary import Dictionary, Model
from mrftorch.errors import InputError
from mrftorch.io.store import load_dictionary, save_dictionary
from mrftorch.physics.models import FISP, BalancedSSFP
from mrftorch.recon.atom_search import build_search
from mrftorch.search.cover_tree import CoverTree

_CODE = ("physics", "dictionary", "search", "recon/atom_search.py", "io/store.py")

Indexed = tuple[Dictionary, CoverTree | None]
logger = logging.getLogger(__name__)


def indexed_dictionary(
    source: Model | Dictionary,
    grid: Mapping[str, Tensor],
    *,
    rank: int | None,
    tolerance: float | None,
    density: str | None,
    folder: str | None,
) -> tuple[Indexed, bool]:
    """The atoms of `source` on `grid` with a tree for `density`, if given; and whether they were cached."""

    def build() -> Indexed:
        if not isinstance(source, Dictionary):
            dictionary = _simulate(source, grid, rank, tolerance)
        elif rank is None and tolerance is None:
            dictionary = source
        else:
            dictionary = source.compress(rank, tolerance=tolerance)
        tree = None if density is None else build_search(dictionary, density)
        assert tree is None or isinstance(tree, CoverTree)
        return dictionary, tree

    # Nothing tells when the code of a user's own model has changed.
    if folder is None or type(source) not in (Dictionary, FISP, BalancedSSFP):
        return build(), False
    assert isinstance(source, nn.Module)
    words = (repr(source), tuple(grid), rank, tolerance, density, source_digest(*_CODE))
    key = _digest(repr(words), [*grid.values(), *source.state_dict().values()])
    model = source.model if isinstance(source, Dictionary) else source
    return through_cache(Path(folder).expanduser() / f"{key}.npz", build, model)


def through_cache(file: Path, build: Callable[[], Indexed], model: Model | None) -> tuple[Indexed, bool]:
    with ExitStack() as stack:
        with suppress(OSError, NotImplementedError):
            file.parent.mkdir(parents=True, exist_ok=True)
            # The lock only saves work: the file appears whole or not at all.
            stack.enter_context(FileLock(file.with_suffix(".lock")))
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


def _simulate(
    model: Model, grid: Mapping[str, Tensor], rank: int | None, tolerance: float | None
) -> Dictionary:
    count = len(next(iter(grid.values())))
    require_atoms_fit(count, rank or 1)
    logger.info("Simulating a dictionary of %s atoms.", f"{count:,}")
    with tqdm(unit=" atoms", leave=False, disable=None if logger.isEnabledFor(logging.INFO) else True) as bar:

        def advance(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        return Dictionary.simulate(model, rank=rank, tolerance=tolerance, progress=advance, **grid)


def _digest(text: str, tensors: Iterable[Tensor]) -> str:
    digest = hashlib.sha256(text.encode())
    for tensor in tensors:
        digest.update(f"{tensor.dtype}{tuple(tensor.shape)}".encode())
        digest.update(tensor.contiguous().numpy(force=True).data)
    return digest.hexdigest()[:24]
