"""Pictures of what the experiments run on: the train and its atoms, the tree, and the phantom."""

from pathlib import Path

import numpy as np
import torch
from cmcrameri import cm
from matplotlib import colormaps
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator

from experiments.paper.curves import save
from experiments.paper.setups import Setup
from mrftorch import CoverTree
from mrftorch.app.panels import scale_of, style_of
from mrftorch.phantoms import SEGMENTS, TISSUES, Phantom

_SCALES = (2, 3, 4, 5)


def portray(setup: Setup, folder: Path) -> dict[str, float]:
    """Draw the three figures, and return the facts about the tree and the train."""
    tree, phantom = setup.compressed.tree, setup.phantom(setup.sizes.side)
    t1, t2, _ = torch.tensor([TISSUES[label] for label in range(1, len(SEGMENTS))]).T
    signals = torch.nn.functional.normalize(setup.model(t1=t1, t2=t2).real)
    save(_train(setup.model.schedule.flip, signals), folder / "train.png")
    save(_partitions(tree), folder / "tree.png")
    save(_phantom(phantom), folder / "phantom.png")

    # A lattice of ratio R moves an aliased voxel's signal by a multiple of 1/R cycles a frame.
    is_fast = torch.fft.fftfreq(signals.shape[1]).abs() > 1 / 16
    power = torch.fft.fft(signals, norm="ortho").abs().square()
    sigma = float(tree.maxdist.max())
    return {
        "atoms": len(tree),
        "scales": tree.scales,
        "σ": sigma,
        "finest resolution": sigma * 2.0 ** (1 - tree.scales),
        "share of the image that the object fills": float(phantom.mask.double().mean()),
        "share of the tissues' energy above 1/16 cycle a frame": float(power[:, is_fast].sum(1).mean()),
    }


def _train(flip: torch.Tensor, signals: torch.Tensor) -> Figure:
    figure = Figure(figsize=(10, 3), layout="constrained")
    flips, atoms = figure.subplots(1, 2)
    flips.plot(flip.rad2deg().numpy(), lw=1)
    flips.set(xlabel="frame", ylabel="flip angle (degrees)", title="Flip angles")
    atoms.plot(signals.T.numpy(), lw=1, label=SEGMENTS[1:])
    atoms.set(xlabel="frame", ylabel="real part", title="Normalised fingerprints")
    atoms.legend(frameon=False, fontsize=8, ncols=2)
    return figure


def _partitions(tree: CoverTree) -> Figure:
    centred = tree.points.double() - tree.points.double().mean(0)
    components = torch.linalg.eigh(centred.T @ centred).eigenvectors.flip(1)[:, :3]
    places = (centred @ components).T.numpy()
    figure = Figure(figsize=(12, 3.2))
    figure.subplots_adjust(left=0.03, right=1, bottom=0.05, top=0.92, wspace=0.05)
    for scale, panel in zip(_SCALES, figure.subplots(1, 4, subplot_kw={"projection": "3d"}), strict=True):
        nodes, cell = tree.ancestors(scale).unique(return_inverse=True)
        panel.scatter(*places, c=colormaps["tab20"](cell.numpy() % 20), s=2, lw=0, depthshade=False)
        panel.set(title=f"scale {scale}: {len(nodes)} cells", xticklabels=[], yticklabels=[], zticklabels=[])
        for number, axis in enumerate((panel.xaxis, panel.yaxis, panel.zaxis), start=1):
            axis.set_label_text(f"PC {number}")
            axis.labelpad = -10
        panel.view_init(elev=35, azim=-110)
    return figure


def _phantom(phantom: Phantom) -> Figure:
    figure = Figure(figsize=(12, 2.6), layout="constrained")
    first, *panels = figure.subplots(1, 4)
    # Labels differ between phantoms, but each tissue has its own T1.
    times = torch.tensor([TISSUES[label][0] for label in range(len(SEGMENTS))])
    segment = (phantom.maps["t1"].unsqueeze(-1) - times).abs().argmin(-1).numpy()
    colours = ListedColormap(["black", *(f"C{number}" for number in range(len(SEGMENTS) - 1))])
    drawn = first.imshow(segment, cmap=colours, vmin=-0.5, vmax=len(SEGMENTS) - 0.5, interpolation="nearest")
    figure.colorbar(drawn).set_ticks(range(len(SEGMENTS)), labels=SEGMENTS)
    first.set_title("Segments")
    for name, panel in zip(("t1", "t2", "pd"), panels, strict=True):
        style = style_of(name)
        image = np.ma.masked_array(style.factor * phantom.maps[name].numpy(), ~phantom.mask.numpy())
        values, shades = image.compressed(), cm.cmaps[style.colours].with_extremes(bad="black")
        low, high, log = scale_of(name, values)
        drawn = panel.imshow(
            image, cmap=shades, norm=(LogNorm if log else Normalize)(low, high), interpolation="nearest"
        )
        bar = figure.colorbar(
            drawn, ticks=None if name == "pd" else LogLocator(subs=(1, 2, 5)), format="{x:g}"
        )
        bar.ax.yaxis.set_minor_locator(NullLocator())
        panel.set_title(f"{style.title} ({style.shown_unit})")
    for panel in (first, *panels):
        panel.set_axis_off()
    return figure
