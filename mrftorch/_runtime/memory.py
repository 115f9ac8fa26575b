"""Refuses a job that cannot fit in memory, before it starts to allocate."""

from collections.abc import Iterator
from pathlib import Path

import psutil
import torch

from mrftorch.errors import InputError

# Asking the system costs more than an allocation of this size.
_NEGLIGIBLE = 2**24
_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")


def require_memory(size: float, what: str, remedy: str, *, device: torch.device | None = None) -> None:
    """Raise `InputError` unless `size` bytes are free on `device` (the CPU by default).

    The message reads "{what} needs 12 GB of memory, but only 3.4 GB is available. {remedy}".
    """
    if size <= _NEGLIGIBLE or (device is not None and device.type not in ("cpu", "cuda")):
        return
    if device is not None and device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        available, kind = torch.cuda.mem_get_info(device)[0] + cached, "GPU memory"
    else:
        available, kind = available_memory(), "memory"
    if size > available:
        raise InputError(
            f"{what} needs {_spell(size)} of {kind}, but only {_spell(available)} is available. {remedy}"
        )


def available_memory() -> int:
    """Bytes that this process may still use."""
    return min([psutil.virtual_memory().available, *_room_in_groups()])


def _room_in_groups() -> Iterator[int]:
    """Bytes left under each control group that holds this process: a container's or a Slurm job's limit."""
    try:
        lines = _OWN_GROUPS.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if not controllers:
            root, limit, usage, prefix = _GROUPS, "memory.max", "memory.current", ""
        elif "memory" in controllers.split(","):
            root, limit, usage = _GROUPS / "memory", "memory.limit_in_bytes", "memory.usage_in_bytes"
            prefix = "total_"
        else:
            continue
        own = Path(group.lstrip("/"))
        for folder in (root / part for part in (own, *own.parents)):
            try:
                room = int((folder / limit).read_text()) - int((folder / usage).read_text())
                counters = dict(row.split() for row in (folder / "memory.stat").read_text().splitlines())
            except (OSError, ValueError):  # not mounted here, or the limit is "max"
                continue
            # Cached files count as used, but the kernel gives them up on demand.
            cached = sum(int(counters.get(prefix + name, 0)) for name in ("active_file", "inactive_file"))
            yield max(room + cached, 0)


def _spell(size: float) -> str:
    if size < 1e9:
        return f"{size / 1e6:.0f} MB"
    return f"{size / 1e9:,.1f} GB" if size < 1e15 else f"{size / 1e9:.1e} GB"
