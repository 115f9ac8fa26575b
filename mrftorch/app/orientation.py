"""Turns maps for a picture as radiologists view them. The NIfTI files keep the scan's own axes."""

from torch import Tensor


def upright(image: Tensor, affine: Tensor | None) -> Tensor:
    """`image` (*spatial) with the head, or else the front, on top, and the patient's right on the left."""
    if affine is None or image.ndim < 2:
        return image
    # Pictures run to the patient's left, back and feet: in RAS, each towards smaller coordinates.
    steps = affine[:3, :2]
    nearest = steps.abs().argmax(0).tolist()
    image = image.flip([axis for axis in (0, 1) if steps[nearest[axis], axis] > 0])
    return image if nearest[0] >= nearest[1] else image.transpose(0, 1)
