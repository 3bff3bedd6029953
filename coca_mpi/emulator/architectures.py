"""From a model's description to a torch network."""

from functools import lru_cache

import torch

from coca_mpi.config.syntax import JsonDict
from coca_mpi.emulator.devices import Device
from coca_mpi.emulator.model import Model
from coca_mpi.emulator.network import Network
from coca_mpi.emulator.one_pass import OnePassVNet
from coca_mpi.emulator.styled import StyledVNet

_KINDS: dict[str, type[Network]] = {"one-pass": OnePassVNet, "paper": StyledVNet}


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
