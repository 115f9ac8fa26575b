"""The entry point of `mrftorch-train`. Under torchrun: `torchrun --standalone -m mrftorch.app.train`."""

import os
import sys
from typing import Any

from hydra.core.config_store import ConfigStore
from omegaconf import MISSING, DictConfig, OmegaConf

from mrftorch._runtime.settings import filled, leaves_of, spelt
from mrftorch.app import cli, config, schema
from mrftorch.app.failures import EXPECTED, describe
from mrftorch.app.settings import Sequence
from mrftorch.errors import InputError
from mrftorch.training.settings import Settings


def main() -> None:
    """Run the command in `sys.argv`."""
    register()
    try:
        cli.launch("train", train, leaves_of(Settings))
    except KeyboardInterrupt:
        sys.exit("Interrupted. The same command resumes from the last checkpoint.")
    except EXPECTED as error:
        cli.fail(describe(error))


def register() -> None:
    """Give Hydra the settings."""
    schema.register()
    settings = leaves_of(Settings)
    ConfigStore.instance().store("training_schema", schema.node(settings, 0, ("sequence", Any, MISSING)))
    lines = [
        f"  {each.key}={spelt(each.default)}\n      "
        + ". ".join(filter(None, [", ".join(filter(None, each.choices)), each.help]))
        for each in settings
    ]
    OmegaConf.register_new_resolver("training_help", lambda: "\n".join(lines), replace=True)


def train(composed: DictConfig) -> None:
    """Train in this process, together with the others if torchrun started it."""
    known = {each.key: each for each in (*leaves_of(Settings), *leaves_of(Sequence, "sequence."))}
    values = config.checked_values(composed, known)
    settings, sequence = filled(Settings, values), filled(Sequence, values, "sequence.")
    config.check_sequence(sequence)

    import torch

    from mrftorch.app.sequences import standalone_model
    from mrftorch.training.loop import Trainer

    if settings.device == "cuda":
        if not torch.cuda.is_available():
            raise InputError("device=cuda, but PyTorch finds no GPU. Use device=cpu.")
        torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", 0)))
    model = standalone_model(sequence)
    if torch.distributed.is_torchelastic_launched():
        torch.distributed.init_process_group("nccl" if settings.device == "cuda" else "gloo")
    try:
        Trainer(settings, model, values).run()
    finally:
        if torch.distributed.is_initialized():
            torch.distributed.destroy_process_group()


if __name__ == "__main__":
    main()
