"""Parameter grids, their atoms, and the subspace that holds them."""
