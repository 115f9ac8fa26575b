"""Template matching: the non-iterative baseline."""

from torch import Tensor

from mrftorch.operators.base import LinearOperator
from mrftorch.recon.data_term import DataTerm
from mrftorch.recon.projection import ConeProjection
from mrftorch.recon.result import Reconstruction


def template_match(
    kspace: Tensor,
    operator: LinearOperator,
    project: ConeProjection,
    mask: Tensor | None = None,
    held: Tensor | None = None,
) -> Reconstruction:
    """Match the density-weighted back-projection, scaled to fit the data."""
    data = DataTerm(kspace, operator, project.dictionary, precondition=True, real=project.is_real)
    return project.of_coefficients(data.line_step() * data.backprojection, data.frame_axis, None, mask, held)
