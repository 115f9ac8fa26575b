"""How each map is named, scaled and coloured, for the figure, TensorBoard and the NIfTI files alike."""

from typing import NamedTuple

import numpy as np
from cmcrameri import cm
from matplotlib import colormaps
from matplotlib.colors import Colormap, LogNorm, Normalize


class Style(NamedTuple):
    """A map's title and file stem, its stored unit, and the unit and factor it is shown in."""

    title: str
    stem: str
    unit: str
    shown_unit: str
    factor: float
    colours: Colormap


_STYLES = {
    "t1": Style("T1", "T1", "s", "ms", 1e3, cm.lipari),
    "t2": Style("T2", "T2", "s", "ms", 1e3, cm.navia),
    "pd": Style("PD", "PD", "arbitrary", "a.u.", 1, colormaps["gray"]),
    "b1": Style("B1", "B1", "1", "relative", 1, colormaps["viridis"]),
    "df": Style("Off-resonance", "B0", "Hz", "Hz", 1, cm.vik),
}
_FAINT = 0.05


def style_of(name: str) -> Style:
    """The style of the map `name`, which may be any parameter of a lab's dictionary."""
    return _STYLES.get(name, Style(name, name, "unknown", "", 1, colormaps["viridis"]))


def in_order(names: list[str]) -> list[str]:
    """T1, T2 and PD first."""
    return [name for name in _STYLES if name in names] + [name for name in names if name not in _STYLES]


def visible(density: np.ndarray) -> np.ndarray:
    """The voxels worth showing. Where there is next to no signal, T1 and T2 are noise."""
    present = density[density > 0]
    return density > (_FAINT * np.percentile(present, 99) if present.size else 0)


def scale_of(name: str, values: np.ndarray) -> Normalize:
    """A colour scale for `values`; logarithmic for relaxation times, which span decades."""
    if name in ("t1", "t2"):
        values = values[values > 0]
    low, high = np.percentile(values, [0.5, 99.5]) if values.size else (1, 1)
    if name in ("t1", "t2"):
        return LogNorm(low / 1.5, high * 1.1)
    if name == "pd":
        return Normalize(0, 1.05 * high or 1)
    if name == "df":
        return Normalize(-(reach := max(-low, high) or 1), reach)
    return Normalize(low, high) if low < high else Normalize(low - 0.1, high + 0.1)


def flatten(image: np.ndarray, sliced: bool) -> np.ndarray:
    """A map as one picture: itself, up to nine slices, or three planes through a volume's centre."""
    if image.ndim == 1:
        return image[None]
    if image.ndim == 2:
        return image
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
