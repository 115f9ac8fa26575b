"""The parts of `mrftorch-train`."""
