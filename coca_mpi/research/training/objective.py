"""What the training loop needs from a way of training."""

from typing import Any

import torch
from torch import Tensor

from coca_mpi.emulator.architectures import build_network
from coca_mpi.emulator.devices import Device
from coca_mpi.emulator.model import Model
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.research.training.recipe import Recipe
from coca_mpi.research.training.universes import Universes


class Objective(torch.nn.Module):
    """Calling it gives one rank's loss at one iteration.

    What it trains on depends only on those two numbers, and all its state is in parameters,
    buffers and optimisers, so that a resumed training goes on exactly where it stopped.
    """

    optimisers: list[torch.optim.Optimizer]
    largest_gradient = float("inf")
    last_loss: float  # of the latest call, on the scale of `validation_loss`

    def __init__(self, recipe: Recipe, architecture: dict[str, Any], device: Device) -> None:
        super().__init__()
        self.recipe = recipe
        self.architecture = architecture
        self.device = device
        self.universes = Universes(recipe)
        torch.manual_seed(recipe.training.seed)
        self.network = build_network(architecture).to(device.torch_device)

    def prepare(self, comm: Communicator) -> None:
        """Make whatever data training needs up front. Collective."""

    def forward(self, iteration: int, rank: int) -> Tensor:
        raise NotImplementedError

    def validation_loss(self, rank: int, ranks: int) -> float:
        """This rank's share of the mean loss on validation seeds."""
        raise NotImplementedError

    def set_rates(self, iteration: int, validation: list[float]) -> None:
        """Set the learning rates, given the validation loss of every epoch so far."""
        raise NotImplementedError

    def finish(self, comm: Communicator) -> None:
        """Fit what is fitted after the last iteration. Collective."""

    def model(self) -> Model:
        raise NotImplementedError
