"""TensorBoard's event file. Torch's writer takes a second to load, sums its checks in Python, and loses a
full disk's error in a thread."""

import io
import os
import struct
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import google_crc32c
from PIL import Image
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.compat.proto.types_pb2 import DT_STRING
from tensorboard.plugins.hparams.summary_v2 import hparams_pb

from mrftorch._runtime.atomic import named_errors


class EventFile:
    """One run's events, which start with its `row` of HParams. The file appears with the first `add`."""

    def __init__(self, folder: Path, row: Mapping[str, Any]) -> None:
        self._path = folder / f"events.out.tfevents.{time.time():.0f}.{os.getpid()}"
        cells = {
            key: value if isinstance(value, str | float | int) else str(value) for key, value in row.items()
        }
        # A file name that is not valid UTF-8 is shown with question marks.
        cells |= {key: _plain(value) for key, value in cells.items() if isinstance(value, str)}
        summary = hparams_pb(cells, trial_id=_plain(f"{folder.name} in {folder.parent}"))
        self._waiting = [_record(file_version="brain.Event:2"), _record(summary=summary)]

    def add(self, step: int, values: Mapping[str, float | str | Image.Image], *, flush: bool = True) -> None:
        """Numbers, texts and pictures by their tags."""
        summary = Summary()
        for tag, value in values.items():
            entry = summary.value.add(tag=tag)
            if isinstance(value, Image.Image):
                value.save(png := io.BytesIO(), "png", compress_level=1)
                entry.image.width, entry.image.height = value.size
                entry.image.colorspace, entry.image.encoded_image_string = 3, png.getvalue()
            elif isinstance(value, str):
                entry.metadata.plugin_data.plugin_name, entry.tensor.dtype = "text", DT_STRING
                entry.tensor.string_val.append(_plain(value).encode())
            else:
                entry.simple_value = value
        self._waiting.append(_record(step=step, summary=summary))
        if flush:
            self.flush()

    def flush(self) -> None:
        with named_errors(self._path), self._path.open("ab") as file:
            file.write(b"".join(self._waiting))
        self._waiting.clear()


def _plain(text: str) -> str:
    return text.encode(errors="replace").decode()


def _record(**content: Any) -> bytes:
    """An event in TFRecord's frame: its length and its bytes, each followed by a masked CRC-32C."""
    event = Event(wall_time=time.time(), **content).SerializeToString()
    parts = struct.pack("<Q", len(event)), event
    sums = (google_crc32c.value(part) for part in parts)
    masked = (struct.pack("<I", ((crc >> 15 | crc << 17) + 0xA282EAD8) & 0xFFFFFFFF) for crc in sums)
    return b"".join(part + check for part, check in zip(parts, masked, strict=True))
