"""The experiments. Each is one stage of the command, and yields its runs; the exact one comes first."""

from collections.abc import Callable, Iterator
from functools import partial

from experiments.paper.records import Run
from experiments.paper.scans import Scan
from experiments.paper.setups import Setup

EPSILONS = (0.0, 0.2, 0.4, 0.6, 0.8)


def lattice(setup: Setup, ratio: int) -> Iterator[Run]:
    """The paper's comparison."""
    scan = Scan(setup, setup.sizes.side, ratio)
    return (scan.reconstruct(setup.compressed, epsilon) for epsilon in (None, *EPSILONS))


def on_grid(setup: Setup) -> Iterator[Run]:
    """With tissues that the dictionary holds, the grid's spacing cannot hide a difference in accuracy."""
    scan = Scan(setup, setup.sizes.side // 2, 8, on_grid=True)
    return (scan.reconstruct(setup.compressed, epsilon) for epsilon in EPSILONS)


def rank(setup: Setup) -> Iterator[Run]:
    """The paper's scan at full length and in the subspace."""
    scan = Scan(setup, setup.sizes.side, 16)
    return (scan.reconstruct(indexed, 0.4) for indexed in (setup.full_length, setup.compressed))


def full_length(setup: Setup) -> Iterator[Run]:
    """The paper's comparison with no subspace, on a smaller image."""
    scan = Scan(setup, setup.sizes.side // 4, 8)
    return (scan.reconstruct(setup.full_length, epsilon) for epsilon in (None, *EPSILONS[1:]))


def random_epi(setup: Setup) -> Iterator[Run]:
    """The sampling that the paper's theory is about."""
    for ratio in (8, 16):
        scan = Scan(setup, setup.sizes.side // 2, ratio, random=True)
        yield from (scan.reconstruct(setup.compressed, epsilon) for epsilon in EPSILONS)


def noise(setup: Setup) -> Iterator[Run]:
    for snr_db in (30, 10):
        scan = Scan(setup, setup.sizes.side // 2, 16, snr_db=snr_db)
        yield from (scan.reconstruct(setup.compressed, epsilon) for epsilon in EPSILONS)


def size(setup: Setup, which: slice) -> Iterator[Run]:
    """Cost against the number of atoms."""
    for count in setup.sizes.atom_counts[which]:
        indexed, scan = setup.with_atoms(count), Scan(setup, setup.sizes.side // 4, 16)
        yield from (scan.reconstruct(indexed, epsilon) for epsilon in EPSILONS)


def wall_time(setup: Setup) -> Iterator[Run]:
    """Seconds for the paper's scan, also with the library's own stop rule. It needs an idle machine."""
    scan = Scan(setup, setup.sizes.side, 16)
    yield from (scan.reconstruct(setup.compressed, epsilon, timed=True) for epsilon in (None, *EPSILONS))
    yield scan.reconstruct(setup.compressed, 0.4, stop="node", timed=True)


EXPERIMENTS: dict[str, Callable[[Setup], Iterator[Run]]] = {
    "lattice-8": partial(lattice, ratio=8),
    "lattice-16": partial(lattice, ratio=16),
    "on-grid": on_grid,
    "rank": rank,
    "full-length": full_length,
    "random": random_epi,
    "noise": noise,
    "size": partial(size, which=slice(-1)),
    "largest": partial(size, which=slice(-1, None)),
    "time": wall_time,
}
