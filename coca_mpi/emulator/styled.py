"""The paper's V-net: linear density in, the scale factor as a style, one call for each time.

The paper does not fully specify it. Ours matches its number of weights and its padding of 24 cells:

    Res(1→64), Res, Down, Res, Down, Res, Up, join, Res(128→128→64),
    Up, join, Res(128→128→64), Res(64→64→3)

Res is two 3³ convolutions with a 1³ shortcut. Down and Up are 2³ convolutions of stride 2, and
"join" concatenates the skip connection. The style acts through a learnt affine map, since
demodulation would cancel a bare factor of a. In a run, batch normalisation uses stored statistics,
so that network tiles agree. The output is scaled as in the paper, by a power of a that is fitted to
our own simulations.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import leaky_relu, linear

from coca_mpi.emulator.geometry import PERIODIC, Wraps, crop
from coca_mpi.emulator.network import Network, convolve, unfold_channels

Batch = list[Tensor]  # of (X, Y, Z, channels)


class _Styled(nn.Module):
    """A styled convolution, with an optional batch normalisation after it.

    The weight is modulated by an affine map of the style and then demodulated, as in StyleGAN2
    (Karras et al. 2020).

    `size` is 1, 3, or 2 for a stride of two. With `up`, the stride is a half.
    """

    def __init__(self, inputs: int, outputs: int, size: int, norm: bool, up: bool = False) -> None:
        super().__init__()
        self.size = size
        self.up = up
        self.weight = nn.Parameter(torch.randn(outputs, size, size, size, inputs))
        self.weight.data /= self.weight[0].numel() ** 0.5
        self.bias = nn.Parameter(torch.zeros(outputs))
        self.style_slope = nn.Parameter(0.5 * torch.randn(inputs))
        self.style_offset = nn.Parameter(torch.ones(inputs))
        self.norm = nn.BatchNorm1d(outputs, momentum=0.02) if norm else None

    def _convolve(self, values: Tensor, style: float, wraps: Wraps) -> Tensor:
        weight = self.weight * (self.style_offset + style * self.style_slope)
        scale = torch.rsqrt(weight.square().sum((1, 2, 3, 4)) + 1e-8)
        bias: Tensor = self.bias
        norm = self.norm
        if norm is not None and not norm.training:
            # Tiles would disagree without stored statistics. These fold into the weights.
            assert norm.running_mean is not None and norm.running_var is not None
            gain = norm.weight * torch.rsqrt(norm.running_var + norm.eps)
            scale = scale * gain
            bias = (bias - norm.running_mean) * gain + norm.bias
        weight = (weight * scale[:, None, None, None, None]).to(values.dtype)
        if self.up:
            matrix = weight.permute(1, 2, 3, 0, 4).flatten(0, 3)
            return unfold_channels(linear(values, matrix, bias.repeat(8).to(values.dtype)))
        if self.size == 1:
            return linear(values, weight.flatten(1), bias.to(values.dtype))
        return convolve(values, weight, bias, wraps)

    def forward(self, batch: Batch, styles: Sequence[float], wraps: Wraps) -> Batch:
        batch = [self._convolve(v, style, wraps) for v, style in zip(batch, styles, strict=True)]
        if self.norm is None or not self.norm.training:
            return batch
        rows = [values.flatten(0, 2) for values in batch]
        parts = self.norm(torch.cat(rows)).split([len(row) for row in rows])
        return [part.view(values.shape) for part, values in zip(parts, batch, strict=True)]


def _activate(batch: Batch) -> Batch:
    return [leaky_relu(values, 0.01) for values in batch]


class _Residual(nn.Module):
    def __init__(self, inputs: int, middle: int, outputs: int, last: bool = False) -> None:
        super().__init__()
        self.last = last
        self.first = _Styled(inputs, middle, 3, norm=True)
        self.second = _Styled(middle, outputs, 3, norm=not last)
        self.skip = _Styled(inputs, outputs, 1, norm=False)

    def forward(self, batch: Batch, styles: Sequence[float], wraps: Wraps) -> Batch:
        deep = self.second(_activate(self.first(batch, styles, wraps)), styles, wraps)
        direct = self.skip([crop(values, 2, wraps) for values in batch], styles, wraps)
        sums = [a + b for a, b in zip(deep, direct, strict=True)]
        return sums if self.last else _activate(sums)


class StyledVNet(Network):
    """The paper's network. It gives one vector field for each scale factor in `styles`."""

    fold = 1
    padding = 24
    inputs = "density"

    def __init__(self, channels: int, styles: Sequence[float]) -> None:
        super().__init__()
        c = channels
        self.styles = list(styles)
        self.outputs = 3 * len(styles)
        self.values_per_particle = self.streamed_values_per_particle = 9 * c + 2 * self.outputs
        self.enter = _Residual(1, c, c)
        self.fine, self.middle, self.bottom = (_Residual(c, c, c) for _ in range(3))
        self.down = nn.ModuleList(_Styled(c, c, 2, norm=True) for _ in range(2))
        self.up = nn.ModuleList(_Styled(c, c, 2, norm=True, up=True) for _ in range(2))
        self.merge = nn.ModuleList(_Residual(2 * c, 2 * c, c) for _ in range(2))
        self.leave = _Residual(c, c, 3, last=True)

    def styled(self, batch: Batch, styles: Sequence[float], wraps: Wraps = PERIODIC) -> Batch:
        """Map each density, (1, X, Y, Z), to a vector field, (3, X', Y', Z'), at its own style."""
        context = styles, wraps
        batch = [field.permute(1, 2, 3, 0) for field in batch]
        fine = self.fine(self.enter(batch, *context), *context)
        middle = self.middle(_activate(self.down[0](fine, *context)), *context)
        batch = self.bottom(_activate(self.down[1](middle, *context)), *context)
        for up, merge, skips, margin in zip(
            self.up, self.merge, (middle, fine), (4, 16), strict=True
        ):
            pairs = zip(skips, _activate(up(batch, *context)), strict=True)
            batch = merge([torch.cat([crop(a, margin, wraps), b], 3) for a, b in pairs], *context)
        return [values.permute(3, 0, 1, 2) for values in self.leave(batch, *context)]

    def forward(self, fields: Tensor, wraps: Wraps = PERIODIC) -> Tensor:
        return torch.cat([self.styled([fields], [style], wraps)[0] for style in self.styles])
