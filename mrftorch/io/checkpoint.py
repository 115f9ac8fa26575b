"""A trained `UnrolledNetwork` in one versioned .npz file that holds no pickle.

Version 2: `header` (JSON text: format, version, architecture, the trainer's notes); the dictionary that the
network was trained with as `atoms`, `values` (parameters × atoms) and `basis`; the learned tensors as
`weights/NAME`; and whatever the trainer needs to resume as `training/NAME`. The header of version 1 lacks
the unit of the steps and the kind of prior, which were "lipschitz" and "convolutional".
"""

import os
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from mrftorch.dictionary.dictionary import Dictionary, Model
from mrftorch.errors import InputError
from mrftorch.io.store import read_stored, write_stored
from mrftorch.nn.prior import ConvolutionalPrior
from mrftorch.nn.residual import ResidualPrior
from mrftorch.nn.unrolled import UnrolledNetwork
from mrftorch.recon.projection import ConeProjection
from mrftorch.recon.refine import GaussNewton
from mrftorch.recon.refine_tangent import TangentStep
from mrftorch.search.cover_tree import CoverTree

_read = partial(read_stored, content="network", remedy="give the checkpoint.npz of a training run")

_REFINERS: dict[str, Any] = {"none": type(None), "tangent": TangentStep, "gauss_newton": GaussNewton}
_PRIORS: dict[str, Any] = {"convolutional": ConvolutionalPrior, "residual": ResidualPrior}
_PRIOR_SETTINGS = ("rank", "spatial_dims", "width", "depth")
_PROJECTION_SETTINGS = ("epsilon", "density", "stop", "hold")
_PROBES = 64
# Above rounding and the error of a truncated phase graph; below the effect of 1% on the flips.
_SAME_SIGNALS = 2e-3


class TrainingState(NamedTuple):
    """What a trainer keeps beside the network: `notes` that JSON can hold, and named `tensors`."""

    notes: dict[str, Any]
    tensors: dict[str, Tensor]


def save_network(
    path: str | os.PathLike[str], network: UnrolledNetwork, *, training: TrainingState | None = None
) -> None:
    """Write `network` with its dictionary and subspace. The signal model is not stored.

    >>> import tempfile, mrftorch as mrf
    >>> model = mrf.FISP(mrf.Schedule(torch.linspace(0.1, 1, 20), tr=0.012))
    >>> atoms = Dictionary.simulate(model, t1=torch.linspace(0.3, 2, 9), t2=torch.full((9,), 0.1), rank=3)
    >>> network = UnrolledNetwork(ConeProjection(atoms), ConvolutionalPrior(3), iterations=2)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save_network(f"{folder}/network.npz", network)
    ...     os.listdir(folder)
    ['network.npz']
    """
    project, dictionary, prior = network.project, network.project.dictionary, network.prior
    refine = next((name for name, kind in _REFINERS.items() if type(network.refine) is kind), None)
    if refine is None:
        raise InputError("A network with its own kind of `refine` has no file format; save its state_dict().")
    prior_kind = next((name for name, kind in _PRIORS.items() if type(prior) is kind), None)
    header = {
        "projection": {name: getattr(project, name) for name in _PROJECTION_SETTINGS},
        "search": "cover_tree" if isinstance(project.atom_search.searches[0], CoverTree) else "exhaustive",
        "prior": {name: getattr(prior, name) for name in _PRIOR_SETTINGS} if prior_kind else None,
        "prior_kind": prior_kind,
        "step": network.step,
        "iterations": network.iterations,
        "refine": refine,
        "refine_settings": {"iterations": network.refine.iterations}
        if isinstance(network.refine, GaussNewton)
        else {},
        "notes": None if training is None else training.notes,
    }
    tensors = {f"weights/{name}": tensor for name, tensor in _learned(network).items()}
    if training is not None:
        tensors |= {f"training/{name}": tensor for name, tensor in training.tensors.items()}
    write_stored(path, "network", dictionary, header, tensors)


def load_network(
    path: str | os.PathLike[str], model: Model, *, prior: nn.Module | None = None
) -> UnrolledNetwork:
    """Read what `save_network` wrote, on the CPU and in evaluation mode.

    Args:
        path: the file.
        model: the signal model of the scans to reconstruct. One whose signals differ from those that the
            network was trained on is refused.
        prior: a module to load the weights into, if the prior was not one of ours.

    >>> import tempfile, mrftorch as mrf
    >>> model = mrf.FISP(mrf.Schedule(torch.linspace(0.1, 1, 20), tr=0.012))
    >>> atoms = Dictionary.simulate(model, t1=torch.linspace(0.3, 2, 9), t2=torch.full((9,), 0.1), rank=3)
    >>> network = UnrolledNetwork(ConeProjection(atoms), ConvolutionalPrior(3), iterations=2)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save_network(f"{folder}/network.npz", network)
    ...     load_network(f"{folder}/network.npz", model).iterations
    2
    """
    with _read(path, model=model) as (dictionary, header, stored):
        if prior is None and header["prior"] is None:
            raise InputError("its prior is a module of your own; pass one like it to load_network as `prior`")
        header = {"prior_kind": "convolutional", "step": "lipschitz"} | header
        prior = _PRIORS[header["prior_kind"]](**header["prior"]) if prior is None else prior
        project = ConeProjection(dictionary, search=header["search"], **header["projection"])
        kind = header["refine"]
        refine = None if kind == "none" else _REFINERS[kind](dictionary, **header["refine_settings"])
        network = UnrolledNetwork(project, prior, header["iterations"], step=header["step"], refine=refine)
        _load_weights(network, _under("weights/", stored))
    _check_model(path, network.project.dictionary, model)
    return network.eval()


def load_training_state(path: str | os.PathLike[str]) -> TrainingState:
    """The `training` that was given to `save_network`."""
    with _read(path) as (_, header, stored):
        if header["notes"] is None:
            raise InputError("it was saved without the state of its training, so it cannot be resumed")
        return TrainingState(header["notes"], _under("training/", stored))


def _learned(network: UnrolledNetwork) -> dict[str, Tensor]:
    """The state that does not follow from the dictionary."""
    return dict(network.named_parameters(recurse=False)) | network.prior.state_dict(prefix="prior.")


def _load_weights(network: UnrolledNetwork, weights: dict[str, Tensor]) -> None:
    wanted = _learned(network)
    for name in sorted(wanted.keys() | weights.keys()):
        if name not in wanted or name not in weights or wanted[name].shape != weights[name].shape:
            raise InputError(
                f"its weights do not fit the network, first at {name}; give the same kind of prior"
            )
        if not weights[name].isfinite().all():
            raise InputError(f"{name} holds NaN or infinity; train again with a lower learning rate")
    if weights["log_step"].dtype == torch.float64:
        network.double()
    network.load_state_dict(weights, strict=False)


@torch.no_grad()
def _check_model(path: str | os.PathLike[str], dictionary: Dictionary, model: Model) -> None:
    probes = torch.randperm(len(dictionary), generator=torch.Generator().manual_seed(0))[:_PROBES]
    signals = model(**{name: values[probes] for name, values in dictionary.values.items()})
    remedy = "Give the sequence that it was trained for, or train a network for this one."
    if signals.shape[-1] != dictionary.frames:
        raise InputError(
            f"The network {path} was trained on {dictionary.frames} frames, but this schedule has "
            f"{signals.shape[-1]}. {remedy}"
        )
    atoms = dictionary.atoms[probes]
    difference = ((dictionary.encode(signals) - atoms).norm(dim=1) / atoms.norm(dim=1).clamp(min=1e-30)).max()
    if not difference <= _SAME_SIGNALS:
        raise InputError(
            f"The network {path} was trained for another schedule or signal model: signals differ by up to "
            f"{difference:.1%}. {remedy}"
        )


def _under(prefix: str, stored: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name.removeprefix(prefix): tensor for name, tensor in stored.items() if name.startswith(prefix)}
