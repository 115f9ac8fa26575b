"""Magnetic Resonance Fingerprinting in PyTorch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mrftorch.dictionary.dictionary import Dictionary as Dictionary
    from mrftorch.dictionary.grids import parameter_grid as parameter_grid
    from mrftorch.errors import DivergenceError as DivergenceError
    from mrftorch.errors import InputError as InputError
    from mrftorch.operators.base import LinearOperator as LinearOperator
    from mrftorch.operators.dense import Dense as Dense
    from mrftorch.operators.epi import EPI as EPI
    from mrftorch.operators.nufft import NUFFT as NUFFT
    from mrftorch.physics.models import FISP as FISP
    from mrftorch.physics.models import BalancedSSFP as BalancedSSFP
    from mrftorch.physics.schedule import Delay as Delay
    from mrftorch.physics.schedule import Inversion as Inversion
    from mrftorch.physics.schedule import Schedule as Schedule
    from mrftorch.physics.schedule import T2Prep as T2Prep
    from mrftorch.recon.ipg import IPG as IPG
    from mrftorch.recon.priors import JointTotalVariation as JointTotalVariation
    from mrftorch.recon.projection import ConeProjection as ConeProjection
    from mrftorch.recon.projection import match as match
    from mrftorch.recon.refine import GaussNewton as GaussNewton
    from mrftorch.recon.result import Reconstruction as Reconstruction
    from mrftorch.recon.uncertainty import uncertainty as uncertainty
    from mrftorch.search.cover_tree import CoverTree as CoverTree
    from mrftorch.search.exhaustive import ExhaustiveSearch as ExhaustiveSearch

# Names load on first use, so that the command's help and its config errors do not wait for torch.
_MODULES = {
    "Dictionary": "dictionary.dictionary",
    "parameter_grid": "dictionary.grids",
    "DivergenceError": "errors",
    "InputError": "errors",
    "LinearOperator": "operators.base",
    "Dense": "operators.dense",
    "EPI": "operators.epi",
    "NUFFT": "operators.nufft",
    "FISP": "physics.models",
    "BalancedSSFP": "physics.models",
    "Delay": "physics.schedule",
    "Inversion": "physics.schedule",
    "Schedule": "physics.schedule",
    "T2Prep": "physics.schedule",
    "IPG": "recon.ipg",
    "JointTotalVariation": "recon.priors",
    "ConeProjection": "recon.projection",
    "match": "recon.projection",
    "GaussNewton": "recon.refine",
    "Reconstruction": "recon.result",
    "uncertainty": "recon.uncertainty",
    "CoverTree": "search.cover_tree",
    "ExhaustiveSearch": "search.exhaustive",
}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'mrftorch' has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(f"mrftorch.{_MODULES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
