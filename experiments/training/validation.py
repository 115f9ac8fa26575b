"""Errors and pictures of whole heads that the training never sees, for TensorBoard."""

import math

import torch
from cmcrameri import cm
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

from experiments.training.parts import sampling
from experiments.training.scans import validation_head
from experiments.training.settings import Settings
from mrftorch.nn import UnrolledNetwork
from mrftorch.phantoms import ErrorMeasure, Errors, simulate_scan
from mrftorch.physics.models import SignalModel

_STYLES = {"t1": (cm.lipari, 0.3, 5.0), "t2": (cm.navia, 0.02, 0.8)}
_LARGEST_SHOWN_ERROR = 0.25


class Validator:
    def __init__(self, settings: Settings, model: SignalModel) -> None:
        wanted, scans = settings.validation, settings.scans
        self.operator = sampling(
            scans.sampling, wanted.size, model.schedule.frames, wanted.ratio, scans.coils
        )
        self.heads = [validation_head(wanted.size, number) for number in range(wanted.phantoms)]
        self.measures = [ErrorMeasure(head, model) for head in self.heads]
        self.kspace = [
            simulate_scan(head, model, self.operator, snr_db=wanted.snr_db, seed=number).to(settings.device)
            for number, head in enumerate(self.heads)
        ]

    @torch.no_grad()
    def __call__(self, network: UnrolledNetwork, writer: SummaryWriter, step: int) -> Errors:
        """Log the mean errors and the first head's maps, and return the errors."""
        estimates = [network(kspace, self.operator) for kspace in self.kspace]
        each = [measure(estimate) for measure, estimate in zip(self.measures, estimates, strict=True)]
        errors = Errors(*torch.tensor(each).mean(dim=0).tolist())
        for name, value in errors._asdict().items():
            writer.add_scalar(f"validation/{name}", value, step)
        for name in _STYLES:
            picture = _picture(name, self.heads[0].maps[name], estimates[0].maps[name].cpu())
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
