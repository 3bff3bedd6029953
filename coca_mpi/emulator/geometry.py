"""The sizes of a network, which tiling and the fixed-point network need without torch."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from coca_mpi.emulator.features import LPT_CHANNELS

if TYPE_CHECKING:
    from torch import Tensor

_Array = TypeVar("_Array", np.ndarray, "Tensor")
Wraps = tuple[bool, bool, bool]  # on which axes a tile is one whole period
PERIODIC: Wraps = (True, True, True)


class Geometry:
    """A network maps input fields on a padded tile to the frame's fields on its interior.

    Both are folded: each cube of `fold`³ particles is one voxel, so the shapes are
    (channels × fold³, X, Y, Z). On an axis that `wraps` the tile is a whole period and has no
    padding. Otherwise it has `padding` particles on each side, and its interior starts and ends
    at multiples of `stride`, which makes the result independent of the tiling.
    """

    stride = 4
    fold: int
    padding: int
    inputs: str  # "lpt" or "density"; see `features`
    outputs: int
    values_per_particle: int  # how many numbers are alive at once in a forward pass
    streamed_values_per_particle: int  # and in one that goes a few planes at a time


def crop(values: _Array, width: int, wraps: Wraps) -> _Array:
    """Drop `width` voxels from both ends of the first three axes, except those that wrap."""
    return values[tuple(slice(None) if w or not width else slice(width, -width) for w in wraps)]


class LayerShape(NamedTuple):
    """A convolution over `size`³ voxels. `gain` scales its first, random weights."""

    inputs: int
    outputs: int
    size: int = 1
    gain: float = 1.0


class OnePassGeometry(Geometry):
    """The sizes of a V-net that gives a gate and `rank` vector fields, which span the frame.

    The frame at any time is a weighted sum of those fields.

    Nothing is computed particle by particle: the widest level works on cubes of 2³, pointwise.
    `widths` are its channels and those of the 3³ convolutions at half and at quarter resolution.
    `depths` count the convolutions of the descent, the bottom and the ascent.
    """

    fold = 2
    inputs = "lpt"

    def __init__(self, widths: Sequence[int], depths: Sequence[int], rank: int) -> None:
        wide, half, quarter = widths
        down, bottom, up = depths
        self.outputs = 3 * rank + 1
        self.spare = up % 2  # keeps the quarter level on multiples of the stride
        self.padding = 2 * (down + 2 * bottom + up + self.spare)
        self.streamed_values_per_particle = (wide + 6 * half) // 8
        self.values_per_particle = (8 * (LPT_CHANNELS + self.outputs) + 3 * wide + 5 * half) // 8
        self.single = {
            "stem": LayerShape(8 * LPT_CHANNELS, wide),
            "narrow": LayerShape(wide, half),
            "down": LayerShape(half, quarter, 2),
            "up": LayerShape(quarter, 8 * half, gain=0.5),
            "widen": LayerShape(half, wide, gain=0.7),
            "head": LayerShape(wide, 8 * self.outputs, gain=0.02),
        }
        self.residual = {
            "descent": [LayerShape(half, half, 3, 0.7)] * down,
            "bottom": [LayerShape(quarter, quarter, 3, 0.7)] * bottom,
            "ascent": [LayerShape(half, half, 3, 0.7)] * up,
        }
