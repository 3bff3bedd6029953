"""The one-pass V-net: a single call gives the frame at all times."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from coca_mpi.emulator.geometry import PERIODIC, OnePassGeometry, Wraps, crop
from coca_mpi.emulator.network import Network, Read, Write, convolve, unfold_channels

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
        kernel = self.weight.view(len(self.weight), *[self.size] * 3, -1)
        return convolve(values, kernel, self.bias, wraps)


def _residual(layers: nn.ModuleList, values: Tensor, wraps: Wraps) -> Tensor:
    for layer in layers:
        values = layer(values, wraps).relu_() + crop(values, 1, wraps)
    return values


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

    def _trunk(self, half: Tensor, wraps: Wraps) -> Tensor:
        half = _residual(self.descent, half, wraps)
        quarter = _residual(self.bottom, self.down(half), wraps)
        half = unfold_channels(self.up(quarter)) + crop(half, 2 * len(self.bottom), wraps)
        return _residual(self.ascent, crop(half, self.spare, wraps), wraps)

    def _encode(self, fields: Tensor) -> Tensor:
        return self.stem(fields.flatten(1).T).unflatten(0, fields.shape[1:])

    def _decode(self, half: Tensor, wide: Tensor) -> Tensor:
        wide = (self.widen(half) + wide).relu_()
        weight, bias = self.head.weight.to(wide.dtype), self.head.bias.to(wide.dtype)
        return torch.addmm(bias[:, None], weight, wide.flatten(0, 2).T).unflatten(1, wide.shape[:3])

    def forward(self, fields: Tensor, wraps: Wraps = PERIODIC) -> Tensor:
        wide = self._encode(fields)
        half = self._trunk(self.narrow(wide.relu()), wraps)
        return self._decode(half, crop(wide, self.padding // 2, wraps))

    def stream(self, read: Read, write: Write, shape: tuple[int, ...], wraps: Wraps) -> None:
        """The widest level goes a few planes at a time, so that it stays in the cache."""
        batch = max(1, _STREAMED_VOXELS // (shape[1] * shape[2]))
        wides, halves = [], []
        for lo in range(0, shape[0], batch):
            wide = self._encode(read(lo, min(lo + batch, shape[0])))
            wides.append(crop(wide, self.padding // 2, (True, *wraps[1:])))
            halves.append(self.narrow(wide.relu()))
        half = self._trunk(torch.cat(halves), wraps)
        margin = (shape[0] - len(half)) // 2
        for first, wide in zip(range(-margin, shape[0], batch), wides, strict=False):
            lo, hi = max(first, 0), min(first + len(wide), len(half))
            if lo < hi:
                write(lo, self._decode(half[lo:hi], wide[lo - first : hi - first]))
