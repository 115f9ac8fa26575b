"""The training loop, for one process or for several under torchrun."""

import hashlib
import math
import time
from dataclasses import asdict
from pathlib import Path

import torch
import torch.distributed as distributed
from omegaconf import OmegaConf
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

from experiments.training.parts import new_network
from experiments.training.scans import TrainingScans, Truth
from experiments.training.settings import Settings
from experiments.training.validation import Validator
from mrftorch._runtime.atomic import atomic_path
from mrftorch._runtime.settings import filled
from mrftorch.app.sequences import build_model
from mrftorch.app.settings import Sequence
from mrftorch.errors import DivergenceError, InputError
from mrftorch.io.checkpoint import TrainingState, load_network, load_training_state, save_network
from mrftorch.nn import UnrolledNetwork
from mrftorch.recon.result import Reconstruction

_WARM_UP_SHARE = 0.02
_LARGEST_GRADIENT = 0.3


def loss_of(estimate: Reconstruction, truth: Truth) -> Tensor:
    """Relative errors of T1 and T2 in the object and of the images everywhere, averaged over the scans."""
    filled, voxels = truth.t1 > 0, (-2, -1)
    errors = torch.linalg.vector_norm(estimate.unprojected - truth.coefficients, dim=1)
    loss = errors.sum(voxels) / torch.linalg.vector_norm(truth.coefficients, dim=1).sum(voxels)
    for name in ("t1", "t2"):
        ratio = estimate.maps[name].clamp(min=1e-3) / getattr(truth, name).clamp(min=1e-3)
        loss = loss + (ratio.log().abs() * filled).sum(voxels) / filled.sum(voxels)
    return loss.mean()


class Trainer:
    """Starts the training that `settings` describe, or resumes it from the checkpoint in their folder."""

    def __init__(self, settings: Settings) -> None:
        self.settings, self.file = settings, Path(settings.folder) / "checkpoint.npz"
        self.rank = distributed.get_rank() if distributed.is_initialized() else 0
        self.processes = distributed.get_world_size() if distributed.is_initialized() else 1
        if settings.batch % self.processes:
            raise InputError(f"batch is {settings.batch}; give a multiple of the {self.processes} processes.")
        self.model = build_model(filled(Sequence, settings.flat(), "sequence."))
        state = load_training_state(self.file) if self.file.exists() else None
        if state is None:
            torch.manual_seed(settings.seed)
            self.network = new_network(settings.network, self.model)
        else:
            settings.check_resumes(state.notes["settings"])
            self.network = load_network(self.file, self.model)
        self.network.checkpoint = settings.checkpointing
        self.network.to(settings.device).train()
        self.optimiser = torch.optim.Adam(self.network.parameters(), betas=(0.9, 0.99))
        self.step, self.seconds = 0, 0.0
        if state is not None:
            self._resume(state)

    def run(self) -> None:
        """Train to the last step, or until `stop_after_s` has passed."""
        settings, began, earlier = self.settings, time.monotonic(), self.seconds
        basis = self.network.project.dictionary.basis
        assert basis is not None
        scans = TrainingScans(settings.scans, self.model, basis, settings.seed)
        module: nn.Module = self.network
        if self.processes > 1:
            module = DistributedDataParallel(self.network, broadcast_buffers=False)
        # Events after the checkpoint belong to steps that are about to be repeated.
        writer = SummaryWriter(settings.folder, purge_step=self.step + 1) if self.rank == 0 else None
        validate = Validator(settings, self.model) if self.rank == 0 else None
        bar = tqdm(total=settings.steps, initial=self.step, unit="step", disable=True if self.rank else None)
        try:
            stop = self.step >= settings.steps
            while not stop:
                loss = self._take_step(module, scans)
                elapsed = time.monotonic() - began
                is_late = settings.stop_after_s is not None and elapsed >= settings.stop_after_s
                loss, late_share = self._averaged(loss, is_late)
                if not math.isfinite(loss):
                    raise DivergenceError(f"Step {self.step} gave no finite gradient; lower learning_rate.")
                self.seconds, stop = earlier + elapsed, late_share > 0 or self.step == settings.steps
                bar.update()
                if writer is None or validate is None:
                    continue
                writer.add_scalar("training/loss", loss, self.step)
                if stop or self.step % settings.save_every == 0:
                    self._save()
                    self._log_state(writer)
                    errors = validate(self.network, writer, self.step)
                    t1, t2 = errors.t1_relative, errors.t2_relative
                    bar.write(f"Step {self.step}: validation errors are {t1:.2%} (T1) and {t2:.2%} (T2).")
        finally:
            bar.close()
            if writer is not None:
                writer.close()
        print(
            f"Process {self.rank} is at step {self.step} of {settings.steps} after {self.seconds:.0f} s, "
            f"with weights {_digest(self.network)}. The checkpoint is {self.file}.\n",
            end="",
        )

    def _take_step(self, module: nn.Module, scans: TrainingScans) -> float:
        settings = self.settings
        batch = scans.batch(self.step, range(self.rank, settings.batch, self.processes))
        warm = min(1.0, (self.step + 1) / (_WARM_UP_SHARE * settings.steps))
        decay = (1 + math.cos(math.pi * self.step / settings.steps)) / 2
        self.optimiser.param_groups[0]["lr"] = settings.learning_rate * warm * decay
        self.optimiser.zero_grad()
        loss = loss_of(module(batch.kspace, batch.operator), batch.truth)
        loss.backward()
        size = nn.utils.clip_grad_norm_(self.network.parameters(), _LARGEST_GRADIENT)
        self.optimiser.step()
        self.step += 1
        return loss.item() if size.isfinite() else math.nan

    def _averaged(self, *values: float) -> list[float]:
        """Means over the processes, so that they all take the same decisions."""
        total = torch.tensor(values, dtype=torch.float64, device=self.settings.device)
        if self.processes > 1:
            distributed.all_reduce(total)
        return (total / self.processes).tolist()

    def _log_state(self, writer: SummaryWriter) -> None:
        writer.add_scalar("training/learning_rate", self.optimiser.param_groups[0]["lr"], self.step)
        for number, size in enumerate(self.network.log_step.exp().tolist(), 1):
            writer.add_scalar(f"step_size/iteration_{number}", size, self.step)

    def _save(self) -> None:
        moments = self.optimiser.state_dict()["state"]
        tensors = {f"{index}/{name}": value for index in moments for name, value in moments[index].items()}
        notes = {"step": self.step, "seconds": self.seconds, "settings": self.settings.flat()}
        save_network(self.file, self.network, training=TrainingState(notes, tensors))
        with atomic_path(self.file.with_name("config.yaml")) as temporary:
            OmegaConf.save(asdict(self.settings), temporary)

    def _resume(self, state: TrainingState) -> None:
        moments: dict[int, dict[str, Tensor]] = {}
        for key, value in state.tensors.items():
            index, name = key.split("/")
            moments.setdefault(int(index), {})[name] = value
        self.optimiser.load_state_dict(self.optimiser.state_dict() | {"state": moments})
        self.step, self.seconds = state.notes["step"], state.notes["seconds"]


def _digest(network: UnrolledNetwork) -> str:
    weights = nn.utils.parameters_to_vector(network.parameters())
    return hashlib.sha256(weights.numpy(force=True).tobytes()).hexdigest()[:12]
