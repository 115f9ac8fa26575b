"""What a run notes about itself: how long its stages took, and which code it was."""

import hashlib
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path


class Stopwatch:
    """`with watch("name"):` adds to `seconds["name"]`. A stage inside another counts only as itself."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    @contextmanager
    def __call__(self, stage: str) -> Iterator[None]:
        began, counted = time.perf_counter(), sum(self.seconds.values())
        yield
        inside = sum(self.seconds.values()) - counted
        self.seconds[stage] = self.seconds.get(stage, 0) + time.perf_counter() - began - inside


@cache
def source_digest(*parts: str) -> str:
    """A hash of these parts of the package, or of all. The version number misses a checkout's edits."""
    root = Path(__file__).parents[1]
    places = [root / part for part in parts] or [root]
    files = sorted(file for place in places for file in ([place] if place.is_file() else place.rglob("*.py")))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
