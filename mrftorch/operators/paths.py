"""A trajectory as the path that the gradients draw, one readout after another."""

from collections.abc import Sequence

import torch
from torch import Tensor

from mrftorch.errors import InputError

# A step this many times as long as most is the jump from one readout to the next.
_JUMP = 3
# In cells of k-space. More than one aliases, but a field of view far wider than the object allows up to 4.
_LONGEST_STEP = 5


class Path:
    """The readouts in `trajectory`, `(frames, samples, ndim)`, whose samples are evenly spaced in time.

    Attributes:
        first, last, echo: For each sample, the numbers of those in its frame that begin and end its readout,
            and that come nearest to the centre. The echo of a readout that starts about there is its start.
    """

    def __init__(self, trajectory: Tensor, shape: Sequence[int]) -> None:
        self.trajectory, cells = trajectory, trajectory * trajectory.new_tensor(shape)
        self.number = torch.arange(cells.shape[1], device=cells.device).expand(cells.shape[:2])
        steps = trajectory.diff(dim=1, prepend=trajectory[:, :1]).norm(dim=-1)
        usual = steps[0].kthvalue(1 + int(0.7 * steps.shape[1])).values
        if usual * min(shape[:2]) > _LONGEST_STEP:
            raise InputError(
                "The samples' timing is unknown, since those in a row lie far apart in k-space. Give them in "
                "the order in which they were taken: check data.axes and data.trajectory_axes."
            )
        self.first = torch.where(steps > _JUMP * usual, self.number, 0).cummax(1).values
        self.last = self._over_readout(self.number, "amax")
        radius = cells.norm(dim=-1)
        nearest = radius == self._over_readout(radius, "amin")
        echo = self._over_readout(torch.where(nearest, self.number, self.last), "amin")
        start, middle = (cells.take_along_dim(each[..., None], 1) for each in (self.first, echo))
        self.echo = torch.where((start - middle).norm(dim=-1) < 0.5, self.first, echo)

    def delayed(self, delay: Tensor, samples: Tensor | None = None) -> Tensor:
        """Where `samples`, `(frames, n)` or all, lie if each axis's gradient comes `delay` samples late.

        A readout that starts at its echo waits there. Any other goes on beyond its ends.
        """
        samples = self.number if samples is None else samples
        first, last, echo = (each.gather(1, samples) for each in (self.first, self.last, self.echo))
        axes = []
        for path, lag in zip(self.trajectory.unbind(-1), delay.tolist(), strict=True):
            # A parabola through the three nearest samples.
            middle = (samples - round(lag)).maximum(first + 1).minimum(last - 1)
            offset = (samples - middle).to(path) - lag
            offset = torch.where(echo == first, offset.clamp(min=-1), offset)
            before, at, after = (path.gather(1, (middle + step).clamp(first, last)) for step in (-1, 0, 1))
            moved = at + offset / 2 * (after - before + offset * (after - 2 * at + before))
            axes.append(torch.where(last - first > 1, moved, path.gather(1, samples)))
        return torch.stack(axes, -1)

    def _over_readout(self, values: Tensor, reduction: str) -> Tensor:
        return values.scatter_reduce(1, self.first, values, reduction).gather(1, self.first)


def wrapped(points: Tensor) -> Tensor:
    """The same measurements of a grid of voxels, within ±0.5."""
    return points - points.round()
