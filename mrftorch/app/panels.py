"""How each map is named, turned, scaled and painted. Matplotlib would take longer than the reconstruction."""

import math
from collections.abc import Mapping
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from mrftorch.scan import Scan, Series, has_slices, slices_last


class Style(NamedTuple):
    """A map's title and file stem, its stored unit, the unit and factor it is shown in, and its colours."""

    title: str
    stem: str
    unit: str
    shown_unit: str
    factor: float
    colours: str


STYLES = {
    "t1": Style("T1", "T1", "s", "ms", 1e3, "lipari"),
    "t2": Style("T2", "T2", "s", "ms", 1e3, "navia"),
    "pd": Style("PD", "PD", "arbitrary", "a.u.", 1, "grayC"),
    "b1": Style("B1", "B1", "1", "relative", 1, "batlow"),
    "df": Style("Off-resonance", "B0", "Hz", "Hz", 1, "vik"),
}
_FAINT = 0.05
_SIDE, _TITLE, _BAR, _LABELS = 256, 24, 12, 64


class Scale(NamedTuple):
    """The values at the two ends of a colour bar."""

    low: float
    high: float
    log: bool = False

    def place(self, values: np.ndarray) -> np.ndarray:
        """From 0 to 1 along the bar."""
        warp = np.log if self.log else np.asarray
        low, high = warp(self.low), warp(self.high)
        return (warp(np.nan_to_num(values).clip(self.low, self.high)) - low) / (high - low)

    def ticks(self) -> list[float]:
        """Round values for the bar's labels."""
        decade = math.floor(math.log10(self.high if self.log else self.high - self.low))
        rounded = [each * 10.0**power for power in range(decade - 4, decade + 1) for each in (1, 2, 5)]
        if not self.log:
            step = next(each for each in rounded if each >= (self.high - self.low) / 6)
            rounded = [step * each for each in range(math.ceil(self.low / step), int(self.high // step) + 1)]
        return [each for each in rounded if self.low <= each <= self.high] or [self.low, self.high]


def style_of(name: str) -> Style:
    """The style of the map `name`, which may be any parameter of a lab's dictionary."""
    stem = f"{name}_parameter" if name.lower() in ("residual", "b0") else name
    return STYLES.get(name, Style(name, stem, "unknown", "", 1, "batlow"))


def as_pictures(scan: Scan | Series, maps: Mapping[str, Tensor]) -> dict[str, np.ndarray]:
    """Each map as one real, flat picture in the unit that it is shown in, upright if that is known."""
    pictures = {}
    for name, image in maps.items():
        image = slices_last(scan, image.abs() if image.is_complex() else image).cpu()
        picture = _flattened(upright(image, scan.affine if scan.oriented else None).numpy(), has_slices(scan))
        pictures[name] = picture if name == "mask" else style_of(name).factor * picture
    return pictures


def upright(image: Tensor, affine: Tensor | None) -> Tensor:
    """`image` as radiologists view it: head, or else front, on top, and the patient's right on the left."""
    if affine is None or image.ndim < 2:
        return image
    # Pictures run to the patient's left, back and feet: in RAS, each towards smaller coordinates.
    steps = affine[:3, :2]
    nearest = steps.abs().argmax(0).tolist()
    image = image.flip([axis for axis in (0, 1) if steps[nearest[axis], axis] > 0])
    return image if nearest[0] >= nearest[1] else image.transpose(0, 1)


def visible(density: np.ndarray) -> np.ndarray:
    """The voxels worth showing. Where there is next to no signal, T1 and T2 are noise."""
    present = density[density > 0]
    return density > (_FAINT * np.percentile(present, 99) if present.size else 0)


def scale_of(name: str, values: np.ndarray) -> Scale:
    """A colour scale for `values`; logarithmic for relaxation times, which span decades."""
    values = values[values > 0] if name in ("t1", "t2") else values
    low, high = map(float, np.percentile(values, [0.5, 99.5]) if values.size else (1, 1))
    if name in ("t1", "t2"):
        return Scale(low / 1.5, high * 1.1, log=True)
    if name == "pd":
        return Scale(0, 1.05 * high or 1)
    if name == "df":
        return Scale(-(reach := max(-low, high) or 1), reach)
    return Scale(low, high) if low < high else Scale(low - 0.1, high + 0.1)


def paint(
    title: str, unit: str, picture: np.ndarray, shown: np.ndarray, colours: str, scale: Scale
) -> Image.Image:
    """`picture`, black where not `shown`, with a title and a colour bar."""
    palette = _palette(colours)
    levels = np.where(shown, 1 + np.rint(254 * scale.place(picture)), 0).astype(np.uint8)
    zoom = max(1, round(_SIDE / max(levels.shape)))
    height, width = max(zoom * levels.shape[0], _SIDE // 3), zoom * levels.shape[1]
    panel = Image.new("RGB", (max(width, _SIDE - _LABELS) + _BAR + _LABELS, height + _TITLE + _BAR), "white")
    bar = np.linspace(255, 1, height).astype(np.uint8)[:, None]
    for part, left, size in ((levels, 4, (width, height)), (bar, width + 10, (_BAR, height))):
        panel.paste(
            Image.fromarray(palette.take(part, 0)).resize(size, Image.Resampling.NEAREST), (left, _TITLE)
        )
    pen = ImageDraw.Draw(panel)
    pen.text((4, _TITLE // 2), f"{title} ({unit})" if unit else title, "black", font(14), "lm")
    for tick in scale.ticks():
        down = _TITLE + (height - 1) * (1 - float(scale.place(np.array(tick))))
        pen.text((width + 10 + _BAR, down), f"- {tick:.6g}", "black", font(11), "lm")
    return panel


@cache
def font(size: int) -> ImageFont.FreeTypeFont:
    """Matplotlib's font, which has Greek letters."""
    return ImageFont.truetype(_folder_of("matplotlib") / "mpl-data/fonts/ttf/DejaVuSans.ttf", size)


@cache
def _palette(name: str) -> np.ndarray:
    """Black, then 255 of Crameri's colours."""
    colours = np.loadtxt(_folder_of("cmcrameri") / "cmaps" / f"{name}.txt")
    return np.rint(255 * np.vstack([np.zeros(3), colours[1:]])).astype(np.uint8)


def _folder_of(package: str) -> Path:
    """Found without importing the package."""
    spec = find_spec(package)
    assert spec is not None and spec.origin is not None
    return Path(spec.origin).parent


def _flattened(image: np.ndarray, sliced: bool) -> np.ndarray:
    """A map as one picture: itself, up to nine slices, or three planes through a volume's centre."""
    if image.ndim < 3:
        return np.atleast_2d(image)
    image = image.reshape(*image.shape[:2], -1)
    sizes = image.shape
    if sliced or 4 * sizes[2] < min(sizes[:2]):
        tiles = [image[:, :, each] for each in np.unique(np.linspace(0, sizes[2] - 1, 9).round().astype(int))]
    else:
        tiles = [image[:, :, sizes[2] // 2], image[:, sizes[1] // 2].T[::-1], image[sizes[0] // 2].T[::-1]]
    columns = int(np.ceil(np.sqrt(len(tiles))))
    height, width = np.max([tile.shape for tile in tiles], axis=0)
    picture = np.zeros((-(-len(tiles) // columns) * height, columns * width), image.dtype)
    for number, tile in enumerate(tiles):
        top = number // columns * height + (height - tile.shape[0]) // 2
        left = number % columns * width + (width - tile.shape[1]) // 2
        picture[top : top + tile.shape[0], left : left + tile.shape[1]] = tile
    return picture
