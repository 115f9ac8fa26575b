"""Parameter grids, their atoms, and the subspace that holds them."""

from mrftorch.dictionary.dictionary import Dictionary

__all__ = ["Dictionary"]
