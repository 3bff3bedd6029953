"""The base class of the ways of training, which is all that the training loop knows of them."""

import numpy as np
import torch
from torch import Tensor

from coca_mpi.config.syntax import JsonDict
from coca_mpi.dynamics.frames import TimeBasis
from coca_mpi.emulator.architectures import build_network
from coca_mpi.emulator.devices import Device
from coca_mpi.emulator.features import channel_count, write_feature
from coca_mpi.emulator.model import Model
from coca_mpi.emulator.network import Network, folded
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.research.training.recipe import Recipe
from coca_mpi.research.training.universes import Universes


def folded_inputs(network: Network, psi: np.ndarray, tidal: np.ndarray) -> Tensor:
    """Return the network's inputs, (channels × fold³, X, Y, Z), from a `Sample`'s fields."""
    fields = np.empty((channel_count(network.inputs), *psi.shape[1:]), np.float32)
    for channel, out in enumerate(fields):
        write_feature(
            network.inputs, channel, psi.reshape(len(psi), -1), tidal.reshape(6, -1), out.ravel()
        )
    return folded(fields, np.zeros(3, np.int64), psi.shape[1:], network.fold)


class Objective(torch.nn.Module):
    """A network with its data and optimisers. Calling it gives one rank's loss at one iteration.

    What it trains on depends only on those two numbers, and all its state is in parameters,
    buffers and optimisers, so that a resumed training goes on exactly where it stopped.
    """

    optimisers: list[torch.optim.Optimizer]
    largest_gradient = float("inf")
    last_loss: float  # of the latest call, on the scale of `validation_loss`

    def __init__(self, recipe: Recipe, architecture: JsonDict, device: Device) -> None:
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
        """Return this rank's share of the mean loss on validation seeds."""
        raise NotImplementedError

    def set_rates(self, iteration: int, validation: list[float]) -> None:
        """Set the learning rates, given the validation loss of every epoch so far."""
        raise NotImplementedError

    def finish(self, comm: Communicator) -> None:
        """Fit what is fitted after the last iteration. Collective."""

    def model(self) -> Model:
        """Return all that has been learnt, before calibration."""
        raise NotImplementedError

    def network_model(self, basis: TimeBasis, lead: float) -> Model:
        """Return a model of the network and its time basis, with no tuning."""
        weights = {name: values.cpu().numpy() for name, values in self.network.state_dict().items()}
        domain = self.universes.domain
        return Model(
            "model", self.architecture, weights, basis, domain, self.recipe.time.steps, lead
        )
