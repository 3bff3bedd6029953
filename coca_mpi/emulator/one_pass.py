"""The one-pass V-net: a single call gives the frame at all times."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from coca_mpi.emulator.geometry import PERIODIC, OnePassGeometry, Wraps, crop
from coca_mpi.emulator.network import Network, Opened, Read, Write, convolve, unfold_channels

_STREAMED_VOXELS = 8192


class Layer(nn.Module):
    """Weights are kept as a matrix, which is what the Muon optimiser takes."""

    def __init__(self, inputs: int, outputs: int, size: int = 1, gain: float = 1.0) -> None:
        super().__init__()
        self.size = size
        fan_in = inputs * size**3
        self.weight = nn.Parameter(torch.randn(outputs, fan_in) * gain / fan_in**0.5)
        self.bias = nn.Parameter(torch.zeros(outputs))

    def forward(self, values: Tensor, wraps: Wraps = PERIODIC) -> Tensor:
        if self.size == 1:
            return linear(values, self.weight.to(values.dtype), self.bias.to(values.dtype))
        return convolve(values, self.kernel(), self.bias, wraps)

    def kernel(self) -> Tensor:
        return self.weight.view(len(self.weight), *[self.size] * 3, -1)


def _noted(rectified: Tensor, opened: Opened) -> Tensor:
    if opened is not None:
        opened.append(rectified.bool())
    return rectified


def _residual(layers: nn.ModuleList, values: Tensor, wraps: Wraps, opened: Opened) -> Tensor:
    for layer in layers:
        values = _noted(layer(values, wraps).relu_(), opened) + crop(values, 1, wraps)
    return values


class PlaneRun(NamedTuple):
    """Some planes of the input, any of the result that lie in them, and where they lie."""

    given: slice
    result: slice | None
    shared: slice


def streamed_runs(shape: tuple[int, ...], margin: int, wraps: Wraps) -> list[PlaneRun]:
    """For an input of `shape` voxels, with a `margin` of padding."""
    batch = max(1, _STREAMED_VOXELS // (shape[1] * shape[2]))
    margin = margin * (not wraps[0])
    runs = []
    for first in range(0, shape[0], batch):
        given = slice(first, min(first + batch, shape[0]))
        lo, hi = max(first, margin), min(given.stop, shape[0] - margin)
        result = slice(lo - margin, hi - margin) if lo < hi else None
        runs.append(PlaneRun(given, result, slice(lo - first, hi - first)))
    return runs


class OnePassVNet(Network, OnePassGeometry):
    def __init__(self, widths: Sequence[int], depths: Sequence[int], rank: int) -> None:
        Network.__init__(self)
        OnePassGeometry.__init__(self, widths, depths, rank)

        def convolutions(name: str) -> nn.ModuleList:
            return nn.ModuleList(Layer(*shape) for shape in self.residual[name])

        self.stem = Layer(*self.single["stem"])
        self.narrow = Layer(*self.single["narrow"])
        self.descent = convolutions("descent")
        self.down = Layer(*self.single["down"])
        self.bottom = convolutions("bottom")
        self.up = Layer(*self.single["up"])
        self.ascent = convolutions("ascent")
        self.widen = Layer(*self.single["widen"])
        self.head = Layer(*self.single["head"])

    def _trunk(self, half: Tensor, wraps: Wraps, opened: Opened = None) -> Tensor:
        half = _residual(self.descent, half, wraps, opened)
        quarter = _residual(self.bottom, self.down(half), wraps, opened)
        half = unfold_channels(self.up(quarter)) + crop(half, 2 * len(self.bottom), wraps)
        return _residual(self.ascent, crop(half, self.spare, wraps), wraps, opened)

    def _encode(self, fields: Tensor) -> Tensor:
        return self.stem(fields.flatten(1).T).unflatten(0, fields.shape[1:])

    def _decode(self, half: Tensor, wide: Tensor, opened: Opened = None) -> Tensor:
        wide = _noted((self.widen(half) + wide).relu_(), opened)
        weight = self.head.weight.to(wide.dtype)
        bias = self.head.bias.to(wide.dtype)
        return torch.addmm(bias[:, None], weight, wide.flatten(0, 2).T).unflatten(1, wide.shape[:3])

    def forward(self, fields: Tensor, wraps: Wraps = PERIODIC) -> Tensor:
        wide = self._encode(fields)
        half = self._trunk(self.narrow(wide.relu()), wraps)
        return self._decode(half, crop(wide, self.padding // 2, wraps))

    def stream(
        self, read: Read, write: Write, shape: tuple[int, ...], wraps: Wraps, opened: Opened = None
    ) -> None:
        """The widest level goes a few planes at a time, so that it stays in the cache."""
        margin = self.padding // 2
        skips = []
        halves = []
        for run in streamed_runs(shape, margin, wraps):
            wide = self._encode(read(run.given.start, run.given.stop))
            if run.result:
                skips.append((run.result, crop(wide, margin, (True, *wraps[1:]))[run.shared]))
            halves.append(self.narrow(_noted(wide.relu(), opened)))
        half = self._trunk(torch.cat(halves), wraps, opened)
        for planes, wide in skips:
            write(planes.start, self._decode(half[planes], wide, opened))
