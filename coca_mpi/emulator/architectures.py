"""Builds a model's torch network, and measures its arithmetic beside what a device can do."""

from collections.abc import Callable
from functools import lru_cache

import torch

from coca_mpi.config.syntax import JsonDict
from coca_mpi.emulator.devices import Device
from coca_mpi.emulator.features import channel_count
from coca_mpi.emulator.model import Model
from coca_mpi.emulator.network import Network
from coca_mpi.emulator.one_pass import OnePassVNet
from coca_mpi.emulator.styled import StyledVNet
from coca_mpi.emulator.torch_inference import inference

_KINDS: dict[str, type[Network]] = {"one-pass": OnePassVNet, "paper": StyledVNet}
_SIDE = 16  # particles along the box in which operations are counted
_MATRIX = 1024  # the side of the matrices whose product is timed


def build_network(architecture: JsonDict) -> Network:
    """Build the network that a model's `architecture` describes, with random weights."""
    arguments = dict(architecture)
    return _KINDS[arguments.pop("kind")](**arguments)


@lru_cache(maxsize=4)
def trained_network(model: Model, device: Device) -> Network:
    """Build a model's network on a device, with its trained weights frozen."""
    # Weights that were made in the caller's inference mode could never take part in a gradient.
    with torch.inference_mode(False):
        with model.fitting_its_architecture():
            # The caller's random numbers are not ours to use, nor its default device and type.
            with torch.random.fork_rng(devices=[]), torch.device("cpu"):
                network = build_network(model.architecture).float()
            weights = {name: torch.from_numpy(v.copy()) for name, v in model.weights.items()}
            network.load_state_dict(weights)
        return network.eval().requires_grad_(False).to(device.torch_device)


def operations_per_particle(network: Network, device: Device) -> float:
    """Count floating-point operations on a periodic box, where no padding is recomputed."""
    from torch.utils.flop_counter import FlopCounterMode  # only benchmarks need to load it

    shape = (channel_count(network.inputs) * network.fold**3, *[_SIDE // network.fold] * 3)
    with inference(device, 1), FlopCounterMode(display=False) as counter:
        network(torch.zeros(shape, dtype=device.dtype, device=device.torch_device))
    return counter.get_total_flops() / _SIDE**3


def product_rate(device: Device, timer: Callable[[Callable[[], object]], float]) -> float:
    """Measure the operations per second of a large matrix product, on one thread."""
    matrix = torch.ones(_MATRIX, _MATRIX, dtype=device.dtype, device=device.torch_device)
    with inference(device, 1):
        return 2 * _MATRIX**3 / timer(lambda: (matrix @ matrix)[0, 0].item())
