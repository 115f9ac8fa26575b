"""Atoms with the parameter values that they stand for."""

from collections.abc import Callable, Iterator, Mapping

import torch
from torch import Tensor, nn

from mrftorch._runtime.memory import require_memory
from mrftorch._runtime.tensors import (
    as_floating,
    in_precision_of,
    read_state,
    register_state,
    require_finite,
    times,
)
from mrftorch.dictionary.subspace import check_size, learn_basis, real_if_possible, sample_of
from mrftorch.errors import InputError
from mrftorch.physics.models import SignalModel

Model = Callable[..., Tensor]
_ATOMS_AT_ONCE = 4096


class Dictionary(nn.Module):
    """Signals for unit proton density, and the tissue parameters that each stands for.

    Atoms keep their size, which is what gives proton density its scale. Complex atoms with no imaginary part
    are kept as real ones.

    Args:
        atoms: `(n, frames)`, or with a `basis`, coefficients `(n, rank)` in it.
        values: For each parameter's name, `(n,)` in seconds, radians or hertz.
        basis: `(frames, rank)`, with orthonormal columns.
        model: The callable that made the atoms; refinement needs it.

    >>> import mrftorch as mrf
    >>> model = mrf.FISP(mrf.Schedule(torch.linspace(0.1, 1.0, 50), tr=0.012))
    >>> grid = mrf.parameter_grid(t1=torch.linspace(0.5, 2, 4), t2=torch.linspace(0.05, 0.2, 3))
    >>> atoms = mrf.Dictionary.simulate(model, rank=4, **grid)
    >>> atoms.atoms.shape, atoms.basis.shape
    (torch.Size([12, 4]), torch.Size([50, 4]))
    """

    _atoms: Tensor
    _basis: Tensor | None

    def __init__(
        self,
        atoms: Tensor,
        values: Mapping[str, Tensor],
        *,
        basis: Tensor | None = None,
        model: Model | None = None,
    ) -> None:
        super().__init__()
        atoms = as_floating(atoms if isinstance(atoms, Tensor) else torch.tensor(atoms))
        if atoms.ndim != 2 or 0 in atoms.shape:
            raise InputError(
                f"atoms has shape {tuple(atoms.shape)}; give (n, frames) with at least one atom."
            )
        require_finite(atoms, "atoms")
        if basis is not None and (basis.ndim != 2 or basis.shape[1] != atoms.shape[1]):
            raise InputError(
                f"basis has shape {tuple(basis.shape)}; these atoms need (frames, {atoms.shape[1]})."
            )
        values = _paired(values)
        self.names = tuple(values)
        if (count := len(values[self.names[0]])) != len(atoms):
            hint = " Transpose the atoms: they must be rows." if count == atoms.shape[1] else ""
            raise InputError(f"There are {len(atoms)} atoms but {count} values of {self.names[0]}.{hint}")

        register_state(self, "_atoms", real_if_possible(atoms))
        register_state(self, "_basis", None if basis is None else in_precision_of(basis.detach(), atoms))
        for position, value in enumerate(values.values()):
            self.register_buffer(f"_values_{position}", in_precision_of(value, atoms))
        self.model = model

    @classmethod
    def simulate(
        cls,
        model: Model,
        *,
        rank: int | None = None,
        tolerance: float | None = None,
        progress: Callable[[int, int], object] | None = None,
        **values: Tensor,
    ) -> "Dictionary":
        """Call `model(**values)` in chunks.

        With `rank` or `tolerance` the result is that of `compress`, but the full-length atoms are never all
        in memory.

        Args:
            model: From 1-D parameters to signals `(n, frames)`.
            rank: As for `compress`.
            tolerance: As for `compress`.
            progress: Called as `progress(done, total)` with the number of atoms simulated.
            **values: Paired tensors `(n,)`, as `parameter_grid` gives them.
        """
        values = _paired(values)
        everything = torch.arange(len(next(iter(values.values()))))
        compressed = rank is not None or tolerance is not None
        sample = sample_of(len(everything)) if compressed else everything[:0]
        done = 0

        def signals(indices: Tensor, basis: Tensor | None) -> Iterator[Tensor]:
            nonlocal done
            for some in indices.split(_ATOMS_AT_ONCE):
                yield _signals(model, {name: value[some] for name, value in values.items()}, basis)
                done += len(some)
                if progress:
                    progress(done, len(sample) + len(everything))

        basis = learn_basis(signals(sample, None), rank, tolerance) if compressed else None
        chunks: list[Tensor] = []
        for chunk in signals(everything, basis):
            chunks.append(chunk)
            if len(chunks) == 1:
                size = 2 * len(everything) * chunks[0][0].nbytes
                remedy = "Use fewer atoms, or a subspace of lower rank."
                require_memory(
                    size, f"A dictionary of {len(everything):,} atoms", remedy, device=chunk.device
                )
        return cls(torch.cat(chunks), values, basis=basis, model=model)

    def compress(self, rank: int | None = None, *, tolerance: float | None = None) -> "Dictionary":
        """This dictionary in the subspace of its leading singular vectors.

        Give the `rank`, or the `tolerance`: the root-mean-square error of the unit atoms that is acceptable.
        Gradients pass to the atoms with the subspace held fixed.
        """
        check_size(rank, tolerance, self.rank)
        sample = sample_of(len(self)).split(_ATOMS_AT_ONCE)
        basis = learn_basis((self.atoms[some] for some in sample), rank, tolerance)
        atoms = times(self.atoms, basis.conj())
        if self.basis is not None:
            basis = times(self.basis, basis)
        return Dictionary(atoms, self.values, basis=basis, model=self.model)

    @property
    def atoms(self) -> Tensor:
        """`(n, rank)`."""
        return read_state(self._atoms)

    @property
    def values(self) -> dict[str, Tensor]:
        """Each parameter's value for each atom, `(n,)`."""
        return {name: getattr(self, f"_values_{position}") for position, name in enumerate(self.names)}

    @property
    def basis(self) -> Tensor | None:
        """`(frames, rank)`, or None if the atoms have their full length."""
        return None if self._basis is None else read_state(self._basis)

    @property
    def rank(self) -> int:
        """The length of an atom; without a subspace, the number of frames."""
        return self.atoms.shape[1]

    @property
    def frames(self) -> int:
        return self.rank if self.basis is None else self.basis.shape[0]

    def __len__(self) -> int:
        return self.atoms.shape[0]

    def encode(self, signals: Tensor) -> Tensor:
        """Signals `(..., frames)` as coefficients `(..., rank)`."""
        return signals if self.basis is None else times(signals, self.basis.conj())

    def decode(self, coefficients: Tensor) -> Tensor:
        """Coefficients `(..., rank)` as signals `(..., frames)`."""
        return coefficients if self.basis is None else times(coefficients, self.basis.T)

    def extra_repr(self) -> str:
        return f"atoms={len(self)}, frames={self.frames}, rank={self.rank}, parameters={self.names}"


def _paired(values: Mapping[str, Tensor]) -> dict[str, Tensor]:
    tensors = {name: as_floating(torch.as_tensor(value)) for name, value in values.items()}
    if not tensors:
        raise InputError("A dictionary needs the values of at least one parameter, such as t1.")
    if "pd" in tensors:
        raise InputError("'pd' names the proton-density map, which is fitted; it cannot be a parameter.")
    shapes = {name: tuple(value.shape) for name, value in tensors.items()}
    if len(set(shapes.values())) > 1 or any(len(shape) != 1 for shape in shapes.values()):
        raise InputError(
            f"Parameters must be 1-D and paired, one value for each atom, but their shapes are {shapes}. "
            "parameter_grid(...) pairs every value with every other."
        )
    for name, value in tensors.items():
        if len(value) == 0 or value.is_complex():
            raise InputError(f"{name} is empty or complex; a dictionary needs at least one real value of it.")
        require_finite(value, name)
    return tensors


def _signals(model: Model, values: dict[str, Tensor], basis: Tensor | None) -> Tensor:
    if basis is not None and isinstance(model, SignalModel):
        return model.encoded(basis, **values)
    signals, count = as_floating(model(**values)), len(next(iter(values.values())))
    if signals.ndim != 2 or len(signals) != count:
        raise InputError(
            f"For {count} atoms the model gave shape {tuple(signals.shape)}, not ({count}, frames)."
        )
    require_finite(signals, "The model's output")
    signals = real_if_possible(signals)
    return signals if basis is None else times(signals, basis.conj())
