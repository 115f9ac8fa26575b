"""The training loop, for one process or for several under torchrun."""

import copy
import hashlib
import math
import time
from pathlib import Path
from typing import Any

import torch
import torch.distributed as distributed
from omegaconf import OmegaConf
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

from mrftorch._runtime.atomic import atomic_path
from mrftorch.dictionary.dictionary import Model
from mrftorch.errors import DivergenceError, InputError
from mrftorch.io.checkpoint import TrainingState, load_network, load_training_state, save_network
from mrftorch.nn import UnrolledNetwork
from mrftorch.operators import LinearOperator
from mrftorch.recon.result import Reconstruction
from mrftorch.training.heads import RandomHeads, read_volumes
from mrftorch.training.optimiser import Optimiser
from mrftorch.training.parts import new_network
from mrftorch.training.scans import Example, TrainingScans
from mrftorch.training.settings import Settings
from mrftorch.training.validation import Validator

_WARM_UP_SHARE = 0.02
_LARGEST_GRADIENT = 0.1
_IMAGE_WEIGHT = 0.2


def loss_of(estimate: Reconstruction, truth: Example) -> Tensor:
    """Relative errors of T1 and T2 in the mask and of the images everywhere, averaged over the scans."""
    device, voxels = estimate.index.device, (-2, -1)
    mask, wanted = truth.mask.to(device), truth.coefficients.to(device)
    errors = torch.linalg.vector_norm(estimate.unprojected - wanted, dim=1)
    loss = _IMAGE_WEIGHT * errors.sum(voxels) / torch.linalg.vector_norm(wanted, dim=1).sum(voxels)
    for name in ("t1", "t2"):
        ratio = estimate.maps[name].clamp(min=1e-3) / truth.maps[name].to(device).clamp(min=1e-3)
        loss = loss + (ratio.log().abs() * mask).sum(voxels) / mask.sum(voxels)
    return loss.mean()


class Trainer:
    """Starts the training that `settings` describe, or resumes it from the checkpoint in their folder.

    `record` is every setting by its key, to be kept with the results.
    """

    def __init__(self, settings: Settings, model: Model, record: dict[str, Any]) -> None:
        self.settings, self.record, self.file = settings, record, Path(settings.folder) / "checkpoint.npz"
        self.rank = distributed.get_rank() if distributed.is_initialized() else 0
        self.processes = distributed.get_world_size() if distributed.is_initialized() else 1
        if settings.batch % self.processes:
            raise InputError(f"batch is {settings.batch}; give a multiple of the {self.processes} processes.")
        self.heads: Any = RandomHeads(settings.scans.head_size, settings.seed)
        unseen = RandomHeads([settings.validation.size] * 2, None)
        if settings.maps.path is None:
            self.unseen = [unseen[number] for number in range(settings.validation.phantoms)]
        else:
            volumes, held_out = read_volumes(settings.maps)
            self.heads = [head for volume in volumes for head in volume]
            self.unseen = [volume[len(volume) // 2] for volume in held_out[: settings.validation.phantoms]]
        state = load_training_state(self.file) if self.file.exists() else None
        if state is None:
            torch.manual_seed(settings.seed)
            self.network = new_network(settings.network, model)
        else:
            settings.check_resumes(state.notes["settings"])
            self.network = load_network(self.file, model)
        self.network.checkpoint = settings.checkpointing
        self.network.to(settings.device).train()
        self.optimiser = Optimiser(self.network)
        self.step, self.seconds = 0, 0.0
        if state is not None:
            self.optimiser.resume(state.tensors)
            self.step, self.seconds = state.notes["step"], state.notes["seconds"]

    def run(self) -> None:
        """Train to the last step, or until `stop_after_s` has passed."""
        settings, began, earlier = self.settings, time.monotonic(), self.seconds
        dictionary = copy.deepcopy(self.network.project.dictionary).cpu()
        scans = TrainingScans(settings, self.heads, dictionary)
        own = range(self.step * settings.batch + self.rank, len(scans), self.processes)
        batches = DataLoader(
            scans, settings.batch // self.processes, sampler=own, num_workers=settings.workers
        )
        operators = [_prepared(each, settings.device) for each in scans.operators]
        module: nn.Module = self.network
        if self.processes > 1:
            module = DistributedDataParallel(self.network, broadcast_buffers=False)
        # Events after the checkpoint belong to steps that are about to be repeated.
        writer = SummaryWriter(settings.folder, purge_step=self.step + 1) if self.rank == 0 else None
        validate = Validator(settings, self.unseen, dictionary) if self.rank == 0 else None
        bar = tqdm(total=settings.steps, initial=self.step, unit="step", disable=True if self.rank else None)
        try:
            for batch in batches:
                loss = self._take_step(module, batch, operators[batch.sampling[0]])
                elapsed = time.monotonic() - began
                is_late = settings.stop_after_s is not None and elapsed >= settings.stop_after_s
                loss, late_share = self._averaged(loss, is_late)
                if not math.isfinite(loss):
                    raise DivergenceError(f"Step {self.step} gave no finite gradient; lower learning_rate.")
                self.seconds, stop = earlier + elapsed, late_share > 0 or self.step == settings.steps
                bar.update()
                if writer is not None:
                    writer.add_scalar("training/loss", loss, self.step)
                if writer and validate and (stop or self.step % settings.save_every == 0):
                    self._save()
                    self._log_state(writer)
                    errors = validate(self.network, writer, self.step)
                    t1, t2 = errors.t1_relative, errors.t2_relative
                    bar.write(f"Step {self.step}: validation errors are {t1:.2%} (T1) and {t2:.2%} (T2).")
                if stop:
                    break
        finally:
            bar.close()
            if writer is not None:
                writer.close()
        print(
            f"Process {self.rank} is at step {self.step} of {settings.steps} after {self.seconds:.0f} s, "
            f"with weights {_digest(self.network)}. The checkpoint is {self.file}.\n",
            end="",
        )

    def _rate(self) -> float:
        """A short rise, and then a straight fall."""
        done = self.step / self.settings.steps
        rise = (done + 1 / self.settings.steps) / _WARM_UP_SHARE
        return self.settings.learning_rate * min(rise, 1 - done)

    def _take_step(self, module: nn.Module, batch: Example, operator: LinearOperator) -> float:
        self.network.zero_grad()
        estimate = module(batch.kspace.to(self.settings.device), operator, held=batch.maps.get("b1"))
        loss = loss_of(estimate, batch)
        loss.backward()
        size = nn.utils.clip_grad_norm_(self.network.parameters(), _LARGEST_GRADIENT)
        self.optimiser.step(self._rate())
        self.step += 1
        return loss.item() if size.isfinite() else math.nan

    def _averaged(self, *values: float) -> list[float]:
        """Means over the processes, so that they all take the same decisions."""
        total = torch.tensor(values, dtype=torch.float64, device=self.settings.device)
        if self.processes > 1:
            distributed.all_reduce(total)
        return (total / self.processes).tolist()

    def _log_state(self, writer: SummaryWriter) -> None:
        writer.add_scalar("training/learning_rate", self._rate(), self.step)
        for number, size in enumerate(self.network.log_step.exp().tolist(), 1):
            writer.add_scalar(f"step_size/iteration_{number}", size, self.step)

    def _save(self) -> None:
        notes = {"step": self.step, "seconds": self.seconds, "settings": self.record}
        save_network(self.file, self.network, training=TrainingState(notes, self.optimiser.state()))
        with atomic_path(self.file.with_name("config.yaml")) as temporary:
            nested = OmegaConf.create()
            for key, value in self.record.items():
                OmegaConf.update(nested, key, value)
            OmegaConf.save(nested, temporary)


def _prepared(operator: LinearOperator, device: str) -> LinearOperator:
    """With its weights, an operator keeps its kernel from step to step."""
    weights = operator.density_weights()
    return copy.deepcopy(operator if weights is None else operator.weighted(weights)).to(device)


def _digest(network: UnrolledNetwork) -> str:
    weights = nn.utils.parameters_to_vector(network.parameters())
    return hashlib.sha256(weights.numpy(force=True).tobytes()).hexdigest()[:12]
