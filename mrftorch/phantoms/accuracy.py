"""How far a reconstruction lies from the phantom that was scanned."""

import math
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from mrftorch._runtime.tensors import in_precision_of
from mrftorch.errors import InputError
from mrftorch.phantoms.phantom import Phantom
from mrftorch.phantoms.signals import SignalModel, true_signals

if TYPE_CHECKING:
    from mrftorch.recon.result import Reconstruction

_VALUES_AT_ONCE = 2**18


class Errors(NamedTuple):
    """The errors of one reconstruction. Those of the maps are means over the phantom's mask.

    Attributes:
        nrmse: ‖estimate − truth‖ / ‖truth‖ over the full-length series and all voxels, which the paper calls
            the normalised MSE.
        t1_mae, t2_mae: Absolute errors in seconds.
        t1_relative, t2_relative: Absolute errors as fractions of the true value.

    >>> Errors(0.01, 0.02, 0.002, 0.015, 0.03)._asdict()["t2_relative"]
    0.03
    """

    nrmse: float
    t1_mae: float
    t2_mae: float
    t1_relative: float
    t2_relative: float


class ErrorMeasure:
    """Scores reconstructions of `phantom`. It forms no image series, so it can run at every iteration.

    Call it with a `Reconstruction` of the phantom's shape, to get its `Errors`.

    Args:
        phantom: The object that was scanned.
        model: The signal model that the scan was simulated with.

    >>> import mrftorch as mrf
    >>> model = mrf.FISP(mrf.Schedule(torch.linspace(0.1, 1.2, 40), tr=0.012))
    >>> phantom = mrf.phantoms.from_labels(torch.ones(4, 4), {1: (0.8, 0.06, 1.0)})
    >>> atoms = mrf.Dictionary.simulate(model, t1=torch.tensor([1.0]), t2=torch.tensor([0.06]))
    >>> estimate = mrf.match(model(t1=phantom.maps["t1"], t2=0.06).movedim(-1, 0), atoms)
    >>> round(ErrorMeasure(phantom, model)(estimate).t1_relative, 2)
    0.25
    """

    def __init__(self, phantom: Phantom, model: SignalModel) -> None:
        self._phantom = phantom
        self._signals = signals = true_signals(phantom, model)
        self._tissue_energy = torch.bincount(signals.tissue, signals.density.abs().double().square())
        self._energy = self._energy_of(signals.coordinates)
        self._last_subspace: tuple[Tensor, Tensor, float] | None = None

    @torch.no_grad()
    def __call__(self, estimate: "Reconstruction") -> Errors:
        mask = self._phantom.mask
        if estimate.index.shape != mask.shape:
            raise InputError(
                f"The maps have shape {tuple(estimate.index.shape)} and the phantom {tuple(mask.shape)}; "
                "score a reconstruction of this phantom."
            )
        absolute, relative = [], []
        for name in ("t1", "t2"):
            truth = self._phantom.maps[name][mask]
            error = (estimate.maps[name].to(mask.device)[mask] - truth).abs()
            absolute.append(error.mean().item())
            relative.append((error / truth).mean().item())
        return Errors(self._nrmse(estimate), *absolute, *relative)

    def _nrmse(self, estimate: "Reconstruction") -> float:
        coefficients = estimate.coefficients.movedim(estimate.frame_axis, 0).flatten(1)
        frames = len(coefficients if estimate.basis is None else estimate.basis)
        if frames != len(self._signals.basis):
            raise InputError(
                f"The reconstruction has {frames} frames and the model {len(self._signals.basis)}; "
                "give the model that the scan was simulated with."
            )
        table, squared = self._in_subspace(estimate.basis)
        step = max(1, _VALUES_AT_ONCE // len(coefficients))
        for first in range(0, coefficients.shape[1], step):
            voxels = slice(first, first + step)
            difference = coefficients[:, voxels].to(table.device) - self._signals.images(table, voxels)
            parts = torch.view_as_real(difference) if difference.is_complex() else difference
            squared += parts.square().sum().item()
        return math.sqrt(squared / self._energy)

    def _in_subspace(self, basis: Tensor | None) -> tuple[Tensor, float]:
        """Each tissue's coefficients in `basis`, and the energy of the true series that lies outside it."""
        own, coordinates = self._signals.basis, self._signals.coordinates
        if basis is None:
            return coordinates @ own.T, 0.0
        precise = torch.complex128 if basis.is_complex() or own.is_complex() else torch.float64
        basis, last = basis.to(own.device, precise), self._last_subspace
        if last is None or last[0].dtype != precise or not torch.equal(last[0], basis):
            own, coordinates = own.to(precise), coordinates.to(precise)
            inside = basis.mH @ own
            outside = torch.linalg.qr(own - basis @ inside, mode="r").R
            table = in_precision_of(coordinates @ inside.T, self._signals.density)
            last = self._last_subspace = (basis.clone(), table, self._energy_of(coordinates @ outside.T))
        return last[1], last[2]

    def _energy_of(self, table: Tensor) -> float:
        """The squared norm of the images in which each tissue has its row of `table`."""
        return (table.abs().double().square().sum(dim=1) @ self._tissue_energy).item()
