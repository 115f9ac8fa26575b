"""Our searches and the peers, each as a function from unit queries to indices, with its settings to try."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import scipy.spatial
import torch
from torch import Tensor

import mrftorch as mrf

Matcher = Callable[[Tensor], Tensor]
Indexes = Iterable[dict[str, Matcher]]


class Method(NamedTuple):
    """`build(points, metric)` builds one index after another, and yields each one's matchers by setting."""

    name: str
    module: str
    build: Callable[[Tensor, str], Indexes]
    takes_complex: bool


def _cover_tree(points: Tensor, metric: str) -> Indexes:
    tree = mrf.CoverTree(points, metric=metric)
    yield {"ε = 0": lambda queries: tree.search(queries).index}


def _exhaustive(points: Tensor, metric: str) -> Indexes:
    search = mrf.ExhaustiveSearch(points, metric=metric)
    yield {"": lambda queries: search.search(queries).index}


def _faiss_flat(points: Tensor, _: str) -> Indexes:
    import faiss

    def matcher(index: faiss.Index) -> Matcher:
        index.add(points.numpy())
        return lambda queries: torch.from_numpy(index.search(queries.numpy(), 1)[1][:, 0])

    faiss.omp_set_num_threads(torch.get_num_threads())
    dim = points.shape[1]
    yield {"L2": matcher(faiss.IndexFlatL2(dim))}
    yield {"inner product": matcher(faiss.IndexFlatIP(dim))}


def _faiss_hnsw(points: Tensor, _: str) -> Indexes:
    import faiss

    def matcher(index: faiss.Index, breadth: int) -> Matcher:
        options = faiss.SearchParametersHNSW()
        options.efSearch = breadth
        return lambda queries: torch.from_numpy(index.search(queries.numpy(), 1, params=options)[1][:, 0])

    faiss.omp_set_num_threads(torch.get_num_threads())
    for links in (8, 16):
        index = faiss.IndexHNSWFlat(points.shape[1], links)
        index.add(points.numpy())
        yield {f"M = {links}, efSearch = {breadth}": matcher(index, breadth) for breadth in (2, 4, 8, 16, 32)}


def _kd_tree(points: Tensor, _: str) -> Indexes:
    def matcher(leaf: int, balanced: bool) -> Matcher:
        tree, workers = (
            scipy.spatial.cKDTree(points.numpy(), leaf, balanced_tree=balanced),
            torch.get_num_threads(),
        )
        return lambda queries: torch.from_numpy(tree.query(queries.numpy(), workers=workers)[1])

    for leaf in (16, 64):
        for balanced in (True, False):
            yield {f"leafsize = {leaf}, {'median' if balanced else 'midpoint'}": matcher(leaf, balanced)}


def _blochsim(points: Tensor, settings: dict[str, dict[str, int]]) -> Indexes:
    from blochsim.estimators import DictionaryMatcher

    def matcher(options: dict[str, int]) -> Matcher:
        peer = DictionaryMatcher(dictionary=points, **options)
        return lambda queries: peer.match(queries).indices[:, 0]

    return ({name: matcher(options)} for name, options in settings.items())


def _blochsim_flat(points: Tensor, _: str) -> Indexes:
    return _blochsim(points, {f"chunks of {size}": {"query_chunk_size": size} for size in (128, 1024)})


def _blochsim_groups(points: Tensor, _: str) -> Indexes:
    return _blochsim(points, {f"{count} groups": {"groups": count} for count in (70, 220)})


def _mrpro(points: Tensor, _: str) -> Indexes:
    from mrpro.operators import DictionaryMatchOp

    def matcher(batch: int) -> Matcher:
        peer = DictionaryMatchOp(lambda index: (points[index].T,), batch_size=batch)
        peer.append(torch.arange(len(points)))
        # One call for all queries fragments the heap, and takes gigabytes and several times as long.
        return lambda queries: torch.cat([peer(some.T)[0] for some in queries.split(1024)])

    return ({f"batches of {batch}": matcher(batch)} for batch in (32, 256))


COVER_TREE = Method("mrftorch cover tree", "mrftorch", _cover_tree, True)
EXHAUSTIVE = Method("mrftorch exhaustive", "mrftorch", _exhaustive, True)
FAISS_FLAT = Method("FAISS flat", "faiss", _faiss_flat, False)
METHODS = (
    COVER_TREE,
    EXHAUSTIVE,
    FAISS_FLAT,
    Method("FAISS HNSW", "faiss", _faiss_hnsw, False),
    Method("SciPy cKDTree", "scipy", _kd_tree, False),
    Method("blochsim", "blochsim", _blochsim_flat, True),
    Method("blochsim, groups", "blochsim", _blochsim_groups, True),
    Method("MRpro", "mrpro", _mrpro, True),
)
