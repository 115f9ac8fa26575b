"""Reads a .seq file through pypulseq.

pypulseq stops at any extension or label that it does not know, and takes long over each block of an older
file. So the extensions are read here, and it is given the rest, with each distinct block once.
"""

import hashlib
import logging
import re
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mrftorch.errors import InputError
from mrftorch.io.pulseq.blocks import ADC, RF, Block, Blocks, Waveform

_HEADING = re.compile(r"^(\[\w+\]|extension +\S+ +\d+)[ \t]*$", re.MULTILINE)
_EXTENSIONS = ("LABELSET", "LABELINC", "TRIGGERS", "DELAYS", "ROTATIONS")
_INPUT_TRIGGER = "2"
# The file does not give the field. Offsets in ppm serve only to tell that a pulse misses water, as at 3 T.
_HERTZ_PER_PPM = 127.7

Rows = dict[int, list[str]]

logger = logging.getLogger(__name__)


def load_blocks(path: Path) -> Blocks:
    raw = path.read_bytes()
    text = raw.decode("utf-8", errors="replace").replace("\r\n", "\n")
    _, *parts = _HEADING.split(text)
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    if "[VERSION]" not in sections or "[BLOCKS]" not in sections:
        raise InputError(
            f"{path} is no Pulseq text file: it lacks [VERSION] or [BLOCKS]. Name the .seq file."
        )
    if not text.endswith("\n") and "[SIGNATURE]" not in sections:
        raise ValueError("it ends within a line")
    _check_shapes(sections.get("[SHAPES]", ""))
    table = np.array(_lines(sections["[BLOCKS]"]), dtype=np.int64)
    if not len(table):
        raise ValueError("it has no blocks")
    rows, firsts, order = np.unique(table[:, 1:], axis=0, return_index=True, return_inverse=True)
    sequence = _parsed(sections, rows)
    distinct = []
    for index, number in enumerate(table[firsts, 0], start=1):
        try:
            distinct.append(_block(sequence, index))
        except KeyError:
            raise ValueError(f"block {number} refers to an event or a shape that is missing") from None
    if rows.shape[1] > 6:
        lists = _rows(sections.get("[EXTENSIONS]", ""))
        named = [(heading.split(), body) for heading, body in sections.items() if heading[0] != "["]
        kinds = {int(words[2]): (words[1], _rows(body)) for words, body in named}
        distinct = [
            _extended(block, row[6], lists, kinds, f"Block {number} of {path}")
            for block, row, number in zip(distinct, rows, table[firsts, 0], strict=True)
        ]
    signature = _signature(raw, sections.get("[SIGNATURE]", ""), path)
    return Blocks(path, sequence.definitions, signature, distinct, order.ravel(), table[:, 0])


def _lines(body: str) -> list[list[str]]:
    return [words for line in body.splitlines() if (words := line.partition("#")[0].split())]


def _rows(body: str) -> Rows:
    return {int(words[0]): words[1:] for words in _lines(body)}


def _check_shapes(body: str) -> None:
    """pypulseq fills a shape that was cut short with its last value."""
    if "shape_id" not in body:
        return
    _, number, _, count, *values = [word for line in _lines(body[body.rindex("shape_id") :]) for word in line]
    place = length = 0
    while place < len(values) != int(count):
        # Two equal values are followed by the number of further ones.
        run = place + 2 < len(values) and float(values[place]) == float(values[place + 1])
        length += 2 + int(float(values[place + 2])) if run else 1
        place += 3 if run else 1
    if int(count) not in (len(values), length):
        raise ValueError(f"shape {number} is incomplete")


def _signature(raw: bytes, body: str, path: Path) -> str:
    stated = {words[0]: words[-1] for words in _lines(body)}
    if "Hash" in stated and stated.get("Type") in ("md5", "sha1", "sha256"):
        signed = raw[: raw.rindex(b"\n[SIGNATURE]")]
        forms = (signed, signed.removesuffix(b"\r"), signed.removesuffix(b"\r").replace(b"\r\n", b"\n"))
        found = {hashlib.new(stated["Type"], form, usedforsecurity=False).hexdigest() for form in forms}
        if stated["Hash"] not in found:
            logger.warning(
                "%s was changed after it was written, so the scanner may have played another.", path
            )
    return stated.get("Hash", "")


def _parsed(sections: dict[str, str], rows: np.ndarray) -> Any:
    import pypulseq

    numbered = np.column_stack([1 + np.arange(len(rows)), rows])
    numbered[:, 7:] = 0
    kept = sections | {"[BLOCKS]": "\n".join(" ".join(map(str, row)) for row in numbered)}
    text = ""
    for heading, body in kept.items():
        lines = "\n".join(" ".join(words) for words in _lines(body)).replace("\nshape_id", "\n\nshape_id")
        if lines and heading[0] == "[" and heading not in ("[EXTENSIONS]", "[SIGNATURE]"):
            text += f"{heading}\n{lines}\n\n"
    sequence = pypulseq.Sequence(use_block_cache=False)
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder) / "distinct.seq").write_bytes(text.encode("ascii", errors="replace"))
        try:
            sequence.read(str(copy), detect_rf_use=False, remove_duplicates=False)
        except KeyError:
            raise ValueError("a block refers to an event or a shape that is missing") from None
    return sequence


def _block(sequence: Any, index: int) -> Block:
    events = sequence.get_block(index)
    gradients = tuple(_gradient(each) for each in (events.gx, events.gy, events.gz))
    block = Block(float(events.block_duration), gradients)
    if (adc := events.adc) is not None:
        times = adc.delay + adc.dwell * (np.arange(adc.num_samples) + 0.5)
        block = replace(block, adc=ADC(times, float(adc.dwell), float(adc.phase_offset)))
    if (rf := events.rf) is not None:
        stored = sequence.rf_library.data[sequence.block_events[index][1]]
        phase = rf.phase_offset + rf.phase_ppm * _HERTZ_PER_PPM
        waveform = _waveform(rf.t, rf.signal * np.exp(1j * phase), rf.delay, on_raster=stored[3] == 0)
        frequency = rf.freq_offset + rf.freq_ppm * _HERTZ_PER_PPM
        pulse = RF(waveform, rf.delay + rf.center, frequency, rf.use, tuple(stored[1:4]))
        unit = sequence.rf_from_lib_data((1.0, *stored[1:])).signal if stored[0] == 0 else rf.signal
        phase += np.angle(unit.sum()) + 2 * np.pi * frequency * rf.center
        block = replace(block, rf=pulse, phase=float(phase))
    waveforms = [*filter(None, gradients), *([block.rf.waveform] if block.rf else [])]
    if not all(np.isfinite(part).all() for waveform in waveforms for part in waveform) or block.duration < 0:
        raise ValueError("an event has no finite value")
    return block


def _gradient(event: Any) -> Waveform | None:
    if event is None:
        return None
    if event.type == "trap":
        times = np.cumsum([event.delay, event.rise_time, event.flat_time, event.fall_time])
        return Waveform(times, event.amplitude * np.array([0.0, 1, 1, 0]))
    return _waveform(event.tt, event.waveform, event.delay, on_raster=event.time_id <= 0)


def _waveform(times: np.ndarray, values: np.ndarray, delay: float, *, on_raster: bool) -> Waveform:
    """Samples on a raster stand for the middle of their step, so the first and last last a little longer."""
    if on_raster:
        times = np.concatenate([[0], times, [times[-1] + times[0]]])
        values = np.concatenate([values[:1], values, values[-1:]])
    return Waveform(delay + times, values)


def _extended(block: Block, entry: int, lists: Rows, kinds: dict[int, tuple[str, Rows]], label: str) -> Block:
    """`block` with the extensions in the list that starts at `entry`."""
    for _ in range(len(lists) + 1):
        if entry == 0:
            return block
        if entry not in lists:
            break
        kind, reference, entry = map(int, lists[entry])
        name, rows = kinds.get(kind, (f"of number {kind}", {}))
        is_empty = block.rf is None and block.adc is None and not any(block.gradients)
        # Asked for format 1.4, pypulseq writes soft delays without their table.
        if name == "DELAYS" or (kind not in kinds and is_empty):
            block = replace(block, waits=block.waits | {"soft delay"})
        elif name not in _EXTENSIONS:
            raise InputError(
                f"{label} uses the extension {name}, whose effect is unknown here. Write the sequence with "
                f"none but {', '.join(_EXTENSIONS)}."
            )
        elif name == "TRIGGERS" and rows[reference][0] == _INPUT_TRIGGER:
            block = replace(block, waits=block.waits | {"trigger"})
        elif name == "LABELSET":
            block = replace(block, labels=block.labels | {rows[reference][1]: int(rows[reference][0])})
        elif name == "ROTATIONS":
            from scipy.spatial.transform import Rotation

            scalar, *vector = map(float, rows[reference])
            block = replace(block, rotation=Rotation.from_quat([*vector, scalar]).as_matrix())
    raise ValueError("a list of extensions has no end")
