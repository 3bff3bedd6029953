"""What the torch networks have in common."""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from coca_mpi.emulator.features import fold_tile
from coca_mpi.emulator.geometry import PERIODIC, Geometry, Wraps

Read = Callable[[int, int], Tensor]  # returns the planes lo to hi
Write = Callable[[int, Tensor], None]  # takes planes from lo on
Masks = list[Tensor] | None  # where each ReLU was active, in the order of the layers


class Network(torch.nn.Module, Geometry):
    """A torch network with the shapes that `Geometry` describes."""

    def forward(self, fields: Tensor, wraps: Wraps = PERIODIC) -> Tensor:
        raise NotImplementedError

    def stream(
        self, read: Read, write: Write, shape: tuple[int, ...], wraps: Wraps, masks: Masks = None
    ) -> None:
        """Run `forward` on a CPU, for an input of `shape` voxels that need never be whole.

        read(lo, hi) gives some of its planes, and write(lo, values) takes some of the result's.
        A network with an adjoint of its own appends to `masks`.
        """
        write(0, self(read(0, shape[0]), wraps))


class _Wrap(torch.autograd.Function):
    """Adds one periodic layer of padding in a single copy, where torch's own takes several."""

    @staticmethod
    def forward(context: Any, values: Tensor, wraps: Wraps) -> Tensor:
        context.wraps = wraps
        shape = [n + 2 if w else n for n, w in zip(values.shape, (*wraps, False), strict=True)]
        padded = values.new_empty(shape)
        padded[tuple(slice(1, -1) if w else slice(None) for w in wraps)] = values
        for axis in compress(range(3), wraps):
            padded.select(axis, 0).copy_(padded.select(axis, -2))
            padded.select(axis, -1).copy_(padded.select(axis, 1))
        return padded

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        gradient = gradient.clone()
        for axis in compress(range(3), context.wraps):
            gradient.select(axis, -2).add_(gradient.select(axis, 0))
            gradient.select(axis, 1).add_(gradient.select(axis, -1))
            gradient = gradient.narrow(axis, 1, gradient.shape[axis] - 2)
        return gradient, None


def convolve(values: Tensor, weight: Tensor, bias: Tensor | None, wraps: Wraps) -> Tensor:
    """Convolve (X, Y, Z, in) with a weight of shape (out, n, n, n, in).

    n = 3 keeps the size only on axes that wrap, and n = 2 has stride 2.
    """
    size = weight.shape[1]
    if size == 3 and any(wraps):
        values = _Wrap.apply(values, wraps)
    batch = values.contiguous()[None]
    if size == 3 and values.requires_grad and values.is_cpu and len(values) % 2 == 0:
        # Torch gives a small batch of one to a kernel that is three times slower.
        middle = len(values) // 2
        batch = torch.stack([values[: middle + 1], values[middle - 1 :]])
    result = torch.nn.functional.conv3d(
        batch.permute(0, 4, 1, 2, 3),
        weight.to(values.dtype).permute(0, 4, 1, 2, 3),
        None if bias is None else bias.to(values.dtype),
        stride=2 if size == 2 else 1,
    )
    return result.permute(0, 2, 3, 4, 1).flatten(0, 1)


def unfold_channels(values: Tensor) -> Tensor:
    """Rearrange (X, Y, Z, 8C) as (2X, 2Y, 2Z, C)."""
    x, y, z, _ = values.shape
    cubes = values.reshape(x, y, z, 2, 2, -1)
    return cubes.permute(0, 3, 1, 4, 2, 5).reshape(2 * x, 2 * y, 2 * z, -1)


def folded(fields: np.ndarray, corner: np.ndarray, shape: Sequence[int], fold: int) -> Tensor:
    """Return `shape` particles of the periodic `fields` as a float32 tile; see `fold_tile`."""
    tile = np.empty((len(fields) * fold**3, *(length // fold for length in shape)), np.float32)
    fold_tile(fields, corner, fold, tile)
    return torch.from_numpy(tile)
