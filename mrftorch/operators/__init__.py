"""Sampling operators: from image series to k-space."""

from mrftorch.operators.base import LinearOperator
from mrftorch.operators.dense import Dense
from mrftorch.operators.epi import EPI
from mrftorch.operators.nufft import NUFFT
from mrftorch.operators.off_resonance import OffResonance

__all__ = ["EPI", "NUFFT", "Dense", "LinearOperator", "OffResonance"]
