"""The derivative of `OnePassVNet.stream` by its inputs.

Once it is known which rectifiers were open, the network is linear. So the way back is its
transpose, and costs as much as the way forward.
"""

import torch
from torch import Tensor, nn

from coca_mpi.emulator.geometry import Wraps, crop
from coca_mpi.emulator.network import Read, Write, convolve, unfold_channels
from coca_mpi.emulator.one_pass import Layer, OnePassVNet, streamed_runs


def _uncropped(values: Tensor, width: int, wraps: Wraps) -> Tensor:
    """The transpose of `crop`."""
    pads = [width * (not each) for each in reversed(wraps) for _ in range(2)]
    return nn.functional.pad(values, (0, 0, *pads)) if any(pads) else values


def _residual(layers: nn.ModuleList, by: Tensor, wraps: Wraps, opened: list[Tensor]) -> Tensor:
    for layer in reversed(layers):
        assert isinstance(layer, Layer)
        mirrored = layer.kernel().flip(1, 2, 3).transpose(0, 4).contiguous()
        grad_input = convolve(_uncropped(by * opened.pop(), 2, wraps), mirrored, None, wraps)
        crop(grad_input, 1, wraps).add_(by)
        by = grad_input
    return by


def _trunk(network: OnePassVNet, by: Tensor, wraps: Wraps, opened: list[Tensor]) -> Tensor:
    """`up` and `down` are each other's kind of layer, once transposed."""
    by = _uncropped(_residual(network.ascent, by, wraps, opened), network.spare, wraps)
    grad_quarter = convolve(by, network.up.weight.T.unflatten(1, (2, 2, 2, -1)), None, wraps)
    grad_quarter = _residual(network.bottom, grad_quarter, wraps, opened)
    grad_half = unfold_channels(grad_quarter @ network.down.weight)
    crop(grad_half, 2 * len(network.bottom), wraps).add_(by)
    return _residual(network.descent, grad_half, wraps, opened)


def stream_adjoint(
    network: OnePassVNet,
    read: Read,
    write: Write,
    shape: tuple[int, ...],
    wraps: Wraps,
    opened: list[Tensor],
) -> None:
    """`read` gives the derivative by planes of the result, and `write` takes that by planes of the
    input. `opened` is as `stream` left it, and is used up."""
    margin = network.padding // 2
    grad_skips = []
    grad_halves = []
    runs = streamed_runs(shape, margin, wraps)[::-1]
    for run in runs:
        if run.result:
            grad_result = read(run.result.start, run.result.stop)
            is_open = opened.pop()
            grad_wide = (grad_result.flatten(1).T @ network.head.weight).view(is_open.shape)
            grad_skips.append(grad_wide.mul_(is_open))
            grad_halves.append(grad_wide @ network.widen.weight)
    grad_half = _trunk(network, torch.cat(grad_halves[::-1]), wraps, opened)
    for run in runs:
        grad_wide = grad_half[run.given] @ network.narrow.weight
        grad_wide.mul_(opened.pop())
        if run.result:
            crop(grad_wide, margin, (True, *wraps[1:]))[run.shared].add_(grad_skips.pop(0))
        grad_given = network.stem.weight.T @ grad_wide.flatten(0, 2).T
        write(run.given.start, grad_given.unflatten(1, grad_wide.shape[:3]))
