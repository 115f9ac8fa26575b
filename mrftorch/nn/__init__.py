"""Learned reconstruction."""

from mrftorch.nn.prior import ConvolutionalPrior
from mrftorch.nn.residual import ResidualPrior
from mrftorch.nn.unrolled import UnrolledNetwork
from mrftorch.recon.refine_tangent import TangentStep

__all__ = ["ConvolutionalPrior", "ResidualPrior", "TangentStep", "UnrolledNetwork"]
