"""Errors and pictures of whole heads that the training never sees, for TensorBoard."""

import math
from dataclasses import replace

import numpy as np
import torch
from cmcrameri import cm
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

from mrftorch.dictionary.dictionary import Dictionary
from mrftorch.nn import UnrolledNetwork
from mrftorch.phantoms import ErrorMeasure, Errors, Phantom, simulate_scan
from mrftorch.training.parts import b1_field, sampling
from mrftorch.training.settings import Settings

_STYLES = {"t1": (cm.lipari, 0.3, 5.0), "t2": (cm.navia, 0.02, 0.8)}
_LARGEST_SHOWN_ERROR = 0.25


class Validator:
    @torch.no_grad()
    def __init__(self, settings: Settings, heads: list[Phantom], dictionary: Dictionary) -> None:
        wanted, model = settings.validation, dictionary.model
        assert model is not None
        self.scans, self.measures, self.first = [], [], heads[0]
        for number, head in enumerate(heads):
            if settings.network.b1 is not None:
                b1 = b1_field(head.mask.shape, settings.network.b1, np.random.default_rng(number))
                head = replace(head, maps=head.maps | {"b1": b1})
            operator = sampling(settings.scans, head.mask.shape, dictionary.frames, wanted.ratio)
            kspace = simulate_scan(head, model, operator, snr_db=wanted.snr_db, seed=number)
            self.scans.append((kspace.to(settings.device), operator, head.maps.get("b1")))
            self.measures.append(ErrorMeasure(head, model))

    @torch.no_grad()
    def __call__(self, network: UnrolledNetwork, writer: SummaryWriter, step: int) -> Errors:
        """Log the mean errors and the first head's maps, and return the errors."""
        estimates = [network(kspace, operator, held=b1) for kspace, operator, b1 in self.scans]
        each = [measure(estimate) for measure, estimate in zip(self.measures, estimates, strict=True)]
        errors = Errors(*torch.tensor(each).mean(dim=0).tolist())
        for name, value in errors._asdict().items():
            writer.add_scalar(f"validation/{name}", value, step)
        for name in _STYLES:
            picture = _picture(name, self.first.maps[name], estimates[0].maps[name].cpu())
            writer.add_image(
                f"{name.upper()}: truth, estimate, error within ±25%", picture, step, dataformats="HWC"
            )
        return errors


def _picture(name: str, truth: Tensor, estimate: Tensor) -> Tensor:
    colours, low, high = _STYLES[name]
    panels = [
        colours((image.clamp(min=low) / low).log().numpy() / math.log(high / low))
        for image in (truth, estimate)
    ]
    error = (estimate - truth) / truth.clamp(min=low / 10)
    panels.append(cm.vik((0.5 + error / (2 * _LARGEST_SHOWN_ERROR)).numpy()))
    return torch.cat([torch.from_numpy(panel[..., :3]) * (truth > 0)[..., None] for panel in panels], dim=1)
