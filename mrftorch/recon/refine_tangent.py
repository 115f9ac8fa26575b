"""One Gauss-Newton step along stored tangents: refinement that costs no simulation."""

import torch
from torch import Tensor, nn

from mrftorch._runtime.tensors import in_precision_of, read_state, register_state
from mrftorch.dictionary.dictionary import Dictionary
from mrftorch.recon.local_fit import LocalFit, as_rows, best_density, energy, with_rows
from mrftorch.recon.manifold import Chart, Manifold, Patch
from mrftorch.recon.refine import check_origin, is_occupied
from mrftorch.recon.result import Reconstruction

_VALUES_AT_ONCE = 2**20
# The tangent plane is not trusted further: a factor of 1.65 in T1 or T2.
_LONGEST_STEP = 0.5


class TangentStep(nn.Module):
    """Moves each voxel to its best fit on the tangent plane of its matched atom.

    It is called like `GaussNewton`, and is made of plain torch operations of fixed shapes. Its error grows
    with the square of the grid spacing. Gradients reach what was projected and the atoms; the tangents are
    constants, worked out once from the dictionary's model.

    Args:
        dictionary: The one that the estimates were matched to. It must have its model.

    >>> import mrftorch as mrf
    >>> model = mrf.FISP(mrf.Schedule(torch.linspace(0.1, 1.2, 60), tr=0.012, inversion_time=0.02))
    >>> grid = mrf.parameter_grid(t1=torch.linspace(0.6, 1.2, 7), t2=torch.linspace(0.04, 0.1, 7))
    >>> atoms = mrf.Dictionary.simulate(model, **grid)
    >>> series = model(t1=0.83, t2=0.06)[:, None, None].requires_grad_()
    >>> t1 = TangentStep(atoms)(mrf.match(series, atoms)).maps["t1"]
    >>> round(t1.item(), 2), t1.requires_grad
    (0.83, True)
    """

    tangents: Tensor

    def __init__(self, dictionary: Dictionary) -> None:
        super().__init__()
        self.dictionary = dictionary
        self._charts = {held: Chart(dictionary, held) for held in (None, *dictionary.values)}
        chart = self._charts[None]
        manifold = Manifold(dictionary, chart, "Refinement")
        tangents = dictionary.atoms.new_zeros(len(dictionary), len(chart.names), dictionary.rank)
        size = 1 + _VALUES_AT_ONCE // dictionary.rank
        with torch.no_grad():
            for first in range(0, len(dictionary) if chart.names else 0, size):
                values = {
                    name: value[first : first + size].double() for name, value in dictionary.values.items()
                }
                fixed = {name: value for name, value in values.items() if name not in chart.names}
                tangents[first : first + size] = manifold.patch(
                    chart.coordinates(values), fixed, rough=True
                ).tangents
        register_state(self, "tangents", tangents)

    def forward(self, estimate: Reconstruction) -> Reconstruction:
        """`estimate` with continuous maps, and coefficients to match."""
        check_origin(estimate, self.dictionary)
        chart = self._charts[estimate.held]
        if not chart.names:
            return estimate
        voxels = as_rows(estimate.unprojected, estimate.frame_axis)
        maps = {name: value.flatten() for name, value in estimate.maps.items()}
        occupied, real = is_occupied(voxels) & (maps["pd"] != 0), not maps["pd"].is_complex()
        index = estimate.index.flatten().clamp_min(0)
        scale = torch.where(occupied, energy(voxels.detach()), 1).sqrt()[:, None]

        values = {name: value[index].to(scale) for name, value in self.dictionary.values.items()}
        atoms = in_precision_of(self.dictionary.atoms[index], voxels)
        tangents, whole = in_precision_of(read_state(self.tangents)[index], voxels), self._charts[None]
        if estimate.held is not None and estimate.held in whole.names:
            # The atom stands at the grid value nearest to the measured one.
            measured = {estimate.held: torch.where(occupied, maps[estimate.held], values[estimate.held])}
            offset = whole.coordinates(values | measured) - whole.coordinates(values)
            atoms = atoms + (offset[..., None] * tangents).sum(1)
            tangents = tangents[:, [whole.names.index(name) for name in chart.names]]
        low, high = chart.bounds(scale)
        start = chart.coordinates(values).clamp(low, high)
        fit = LocalFit(voxels / scale, Patch(atoms, tangents), real)
        step = fit.step((low - start).clamp_min(-_LONGEST_STEP), (high - start).clamp_max(_LONGEST_STEP))
        with torch.no_grad():
            # Only a step that was cut short in several coordinates can fail to gain.
            gains = fit.change(step) <= 2 * (step * fit.descent).sum(1) + torch.finfo(step.dtype).eps
        step = torch.where(gains[:, None], step, 0)

        atoms = fit.atoms_after(step)
        density = best_density(voxels, atoms, real)
        refined = chart.bounded_values(start + step) | {"pd": density}
        return with_rows(
            estimate,
            {name: torch.where(occupied, value, maps[name]) for name, value in refined.items()},
            torch.where(
                occupied[:, None],
                density[:, None] * atoms,
                as_rows(estimate.coefficients, estimate.frame_axis),
            ),
        )
