"""The one-pass V-net: a single call gives the frame at all times. Its adjoint is here too."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from coca_mpi.emulator.geometry import PERIODIC, OnePassGeometry, Wraps, crop
from coca_mpi.emulator.network import Masks, Network, Read, Write, convolve, unfold_channels

_STREAMED_VOXELS = 8192


class Layer(nn.Module):
    """A convolution over `size`³ voxels. Its weight is a matrix, as the Muon optimiser needs."""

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


def _record_mask(rectified: Tensor, masks: Masks) -> Tensor:
    if masks is not None:
        masks.append(rectified.bool())
    return rectified


def _residual(layers: nn.ModuleList, values: Tensor, wraps: Wraps, masks: Masks) -> Tensor:
    for layer in layers:
        values = _record_mask(layer(values, wraps).relu_(), masks) + crop(values, 1, wraps)
    return values


class _PlaneRun(NamedTuple):
    """A run of planes of the input, and the planes of the result that lie among them, if any.

    `shared` selects those result planes within the run.
    """

    inputs: slice
    result: slice | None
    shared: slice


def _streamed_runs(shape: tuple[int, ...], margin: int, wraps: Wraps) -> list[_PlaneRun]:
    """Cut an input of `shape` voxels, padded by `margin`, into runs that fit in the cache."""
    batch = max(1, _STREAMED_VOXELS // (shape[1] * shape[2]))
    if wraps[0]:
        margin = 0
    runs = []
    for first in range(0, shape[0], batch):
        inputs = slice(first, min(first + batch, shape[0]))
        lo = max(first, margin)
        hi = min(inputs.stop, shape[0] - margin)
        result = slice(lo - margin, hi - margin) if lo < hi else None
        runs.append(_PlaneRun(inputs, result, slice(lo - first, hi - first)))
    return runs


class OnePassVNet(Network, OnePassGeometry):
    """The torch network whose sizes `OnePassGeometry` describes."""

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

    def _trunk(self, half: Tensor, wraps: Wraps, masks: Masks = None) -> Tensor:
        half = _residual(self.descent, half, wraps, masks)
        quarter = _residual(self.bottom, self.down(half), wraps, masks)
        half = unfold_channels(self.up(quarter)) + crop(half, 2 * len(self.bottom), wraps)
        return _residual(self.ascent, crop(half, self.spare, wraps), wraps, masks)

    def _encode(self, fields: Tensor) -> Tensor:
        return self.stem(fields.flatten(1).T).unflatten(0, fields.shape[1:])

    def _decode(self, half: Tensor, wide: Tensor, masks: Masks = None) -> Tensor:
        wide = _record_mask((self.widen(half) + wide).relu_(), masks)
        weight = self.head.weight.to(wide.dtype)
        bias = self.head.bias.to(wide.dtype)
        return torch.addmm(bias[:, None], weight, wide.flatten(0, 2).T).unflatten(1, wide.shape[:3])

    def forward(self, fields: Tensor, wraps: Wraps = PERIODIC) -> Tensor:
        wide = self._encode(fields)
        half = self._trunk(self.narrow(wide.relu()), wraps)
        return self._decode(half, crop(wide, self.padding // 2, wraps))

    def stream(
        self, read: Read, write: Write, shape: tuple[int, ...], wraps: Wraps, masks: Masks = None
    ) -> None:
        """Run `forward` with the widest level a few planes at a time, to stay in the cache."""
        margin = self.padding // 2
        skips = []
        halves = []
        for run in _streamed_runs(shape, margin, wraps):
            wide = self._encode(read(run.inputs.start, run.inputs.stop))
            if run.result:
                skips.append((run.result, crop(wide, margin, (True, *wraps[1:]))[run.shared]))
            halves.append(self.narrow(_record_mask(wide.relu(), masks)))
        half = self._trunk(torch.cat(halves), wraps, masks)
        for planes, wide in skips:
            write(planes.start, self._decode(half[planes], wide, masks))


def _uncropped(values: Tensor, width: int, wraps: Wraps) -> Tensor:
    """Apply the adjoint of `crop`, which pads with zeros."""
    pads = [0 if wrap else width for wrap in reversed(wraps) for _ in range(2)]
    return nn.functional.pad(values, (0, 0, *pads)) if any(pads) else values


def _residual_adjoint(
    layers: nn.ModuleList, grad: Tensor, wraps: Wraps, masks: list[Tensor]
) -> Tensor:
    for layer in reversed(layers):
        assert isinstance(layer, Layer)
        mirrored = layer.kernel().flip(1, 2, 3).transpose(0, 4).contiguous()
        grad_input = convolve(_uncropped(grad * masks.pop(), 2, wraps), mirrored, None, wraps)
        crop(grad_input, 1, wraps).add_(grad)
        grad = grad_input
    return grad


def _trunk_adjoint(network: OnePassVNet, grad: Tensor, wraps: Wraps, masks: list[Tensor]) -> Tensor:
    """Apply the adjoint of the trunk. Transposed, `up` is strided and `down` is pointwise."""
    grad = _uncropped(_residual_adjoint(network.ascent, grad, wraps, masks), network.spare, wraps)
    grad_quarter = convolve(grad, network.up.weight.T.unflatten(1, (2, 2, 2, -1)), None, wraps)
    grad_quarter = _residual_adjoint(network.bottom, grad_quarter, wraps, masks)
    grad_half = unfold_channels(grad_quarter @ network.down.weight)
    crop(grad_half, 2 * len(network.bottom), wraps).add_(grad)
    return _residual_adjoint(network.descent, grad_half, wraps, masks)


def stream_adjoint(
    network: OnePassVNet,
    read: Read,
    write: Write,
    shape: tuple[int, ...],
    wraps: Wraps,
    masks: list[Tensor],
) -> None:
    """Apply the adjoint of `OnePassVNet.stream`, by its inputs.

    Once it is known which ReLUs were active, the network is linear. So the backward pass is its
    transpose, and costs as much as the forward pass.

    `read` gives the derivative by planes of the result, and `write` takes that by planes of the
    input. `masks` is as `stream` left it, and is emptied.
    """
    margin = network.padding // 2
    grad_skips = []
    grad_halves = []
    runs = _streamed_runs(shape, margin, wraps)[::-1]
    for run in runs:
        if run.result:
            grad_result = read(run.result.start, run.result.stop)
            mask = masks.pop()
            grad_wide = (grad_result.flatten(1).T @ network.head.weight).view(mask.shape)
            grad_skips.append(grad_wide.mul_(mask))
            grad_halves.append(grad_wide @ network.widen.weight)
    grad_half = _trunk_adjoint(network, torch.cat(grad_halves[::-1]), wraps, masks)
    for run in runs:
        grad_wide = grad_half[run.inputs] @ network.narrow.weight
        grad_wide.mul_(masks.pop())
        if run.result:
            crop(grad_wide, margin, (True, *wraps[1:]))[run.shared].add_(grad_skips.pop(0))
        grad_inputs = network.stem.weight.T @ grad_wide.flatten(0, 2).T
        write(run.inputs.start, grad_inputs.unflatten(1, grad_wide.shape[:3]))
