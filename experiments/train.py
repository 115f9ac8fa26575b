"""Train the unrolled network on random phantoms. docs/training.md explains the settings.

python -m experiments.train
torchrun --standalone --nproc-per-node 2 -m experiments.train
"""

import os
import sys

import hydra
import torch
from hydra.core.config_store import ConfigStore
from omegaconf import DictConfig, OmegaConf

from experiments.training.loop import Trainer
from experiments.training.settings import Settings
from mrftorch.app import schema
from mrftorch.errors import DivergenceError, InputError

schema.register()
ConfigStore.instance().store("training_schema", Settings)


def train(settings: Settings) -> None:
    """Train in this process, together with the others if torchrun started it."""
    if settings.device not in ("cpu", "cuda") or (
        settings.device == "cuda" and not torch.cuda.is_available()
    ):
        raise InputError(f"device={settings.device} is not available here; use cpu, or cuda with a GPU.")
    if settings.device == "cuda":
        torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", 0)))
    if torch.distributed.is_torchelastic_launched():
        torch.distributed.init_process_group("nccl" if settings.device == "cuda" else "gloo")
    try:
        Trainer(settings).run()
    finally:
        if torch.distributed.is_initialized():
            torch.distributed.destroy_process_group()


@hydra.main(config_path="training", config_name="config", version_base="1.3")
def main(config: DictConfig) -> None:
    try:
        settings = OmegaConf.to_object(config)
        assert isinstance(settings, Settings)
        train(settings)
    except (InputError, DivergenceError) as error:
        sys.exit(f"Error: {error}")
    except KeyboardInterrupt:
        sys.exit("Interrupted. The same command resumes from the last checkpoint.")


if __name__ == "__main__":
    main()
