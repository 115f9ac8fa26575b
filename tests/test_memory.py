import pytest
import torch

from mrftorch._runtime import memory as _memory
from mrftorch._runtime.memory import require_memory
from mrftorch.errors import InputError


def test_refusal_gives_the_figure_and_the_remedy():
    with pytest.raises(InputError, match=r"^The kernel needs 500,000\.0 GB of memory, but only .*Lower x\.$"):
        require_memory(5e14, "The kernel", "Lower x.")
    require_memory(5e7, "The kernel", "Lower x.")
    require_memory(5e14, "The kernel", "Lower x.", device=torch.device("meta"))


@pytest.mark.parametrize(
    ("line", "folder", "limit", "usage", "prefix"),
    [
        ("0::/job/step", "job", "memory.max", "memory.current", ""),
        ("4:memory:/job/step", "memory/job", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
        ("4:memory:/outside/container", "memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    ],
)
def test_limit_of_an_enclosing_control_group(tmp_path, monkeypatch, line, folder, limit, usage, prefix):
    (tmp_path / "own").write_text(f"3:cpu:/\n{line}\n")
    group = tmp_path / folder
    (group / "step").mkdir(parents=True)
    (group / "step" / "memory.max").write_text("max\n")
    (group / limit).write_text("100000000\n")
    (group / usage).write_text("90000000\n")
    (group / "memory.stat").write_text(f"anon 1\n{prefix}inactive_file 20000000\n")
    monkeypatch.setattr(_memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(_memory, "_GROUPS", tmp_path)
    require_memory(29e6, "It", "")
    with pytest.raises(InputError, match="needs 31 MB of memory, but only 30 MB"):
        require_memory(31e6, "It", "")


@pytest.mark.cuda
def test_gpu_memory():
    with pytest.raises(InputError, match="GPU memory"):
        require_memory(5e14, "It", "", device=torch.device("cuda"))
