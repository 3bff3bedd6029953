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
        by_input = convolve(_uncropped(by * opened.pop(), 2, wraps), mirrored, None, wraps)
        crop(by_input, 1, wraps).add_(by)
        by = by_input
    return by


def _trunk(network: OnePassVNet, by: Tensor, wraps: Wraps, opened: list[Tensor]) -> Tensor:
    """`up` and `down` are each other's kind of layer, once transposed."""
    by = _uncropped(_residual(network.ascent, by, wraps, opened), network.spare, wraps)
    by_quarter = convolve(by, network.up.weight.T.unflatten(1, (2, 2, 2, -1)), None, wraps)
    by_quarter = _residual(network.bottom, by_quarter, wraps, opened)
    by_half = unfold_channels(by_quarter @ network.down.weight)
    crop(by_half, 2 * len(network.bottom), wraps).add_(by)
    return _residual(network.descent, by_half, wraps, opened)


def stream_pullback(
    network: OnePassVNet, read: Read, write: Write, shape: tuple[int, ...], wraps: Wraps,
    opened: list[Tensor],
) -> None:  # fmt: skip
    """`read` gives the derivative by planes of the result, and `write` takes that by planes of the
    input. `opened` is as `stream` left it, and is used up."""
    margin, by_skips, by_halves = network.padding // 2, [], []
    runs = streamed_runs(shape, margin, wraps)[::-1]
    for run in runs:
        if run.result:
            by_result, is_open = read(run.result.start, run.result.stop), opened.pop()
            by_wide = (by_result.flatten(1).T @ network.head.weight).view(is_open.shape)
            by_skips.append(by_wide.mul_(is_open))
            by_halves.append(by_wide @ network.widen.weight)
    by_half = _trunk(network, torch.cat(by_halves[::-1]), wraps, opened)
    for run in runs:
        by_wide = by_half[run.given] @ network.narrow.weight
        by_wide.mul_(opened.pop())
        if run.result:
            crop(by_wide, margin, (True, *wraps[1:]))[run.shared].add_(by_skips.pop(0))
        by_given = network.stem.weight.T @ by_wide.flatten(0, 2).T
        write(run.given.start, by_given.unflatten(1, by_wide.shape[:3]))
