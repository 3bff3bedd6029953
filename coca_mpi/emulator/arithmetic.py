"""How much arithmetic a network does, and how fast its device could do it."""

from collections.abc import Callable

import torch
from torch.utils.flop_counter import FlopCounterMode

from coca_mpi.emulator.devices import Device
from coca_mpi.emulator.features import channel_count
from coca_mpi.emulator.network import Network
from coca_mpi.emulator.torch_inference import inference

_SIDE = 16
_MATRIX = 1024


def operations_per_particle(network: Network, device: Device) -> float:
    """Count floating-point operations on a periodic box, where no padding is recomputed."""
    shape = (channel_count(network.inputs) * network.fold**3, *[_SIDE // network.fold] * 3)
    with inference(device, 1), FlopCounterMode(display=False) as counter:
        network(torch.zeros(shape, dtype=device.dtype, device=device.torch_device))
    return counter.get_total_flops() / _SIDE**3


def product_rate(device: Device, timer: Callable[[Callable[[], object]], float]) -> float:
    """Measure the operations per second of a large matrix product, on one thread."""
    matrix = torch.ones(_MATRIX, _MATRIX, dtype=device.dtype, device=device.torch_device)
    with inference(device, 1):
        return 2 * _MATRIX**3 / timer(lambda: (matrix @ matrix)[0, 0].item())
