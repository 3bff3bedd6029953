"""A network's fields for one whole periodic sample, with gradients."""

import numpy as np
import torch
from torch import Tensor

from coca_mpi.emulator.features import channel_count, fold_tile, write_feature
from coca_mpi.emulator.network import Network


def folded_inputs(network: Network, psi: np.ndarray, tidal: np.ndarray) -> Tensor:
    """From a `Sample`'s fields."""
    fold = network.fold
    side = psi.shape[1]
    fields = np.empty((channel_count(network.inputs), *psi.shape[1:]), np.float32)
    for channel, out in enumerate(fields):
        write_feature(
            network.inputs, channel, psi.reshape(len(psi), -1), tidal.reshape(6, -1), out.ravel()
        )
    tile = np.empty((len(fields) * fold**3, *[side // fold] * 3), np.float32)
    fold_tile(fields, np.zeros(3, np.int64), fold, tile)
    return torch.from_numpy(tile)


def unfolded(output: Tensor, fold: int) -> Tensor:
    """From (channels × fold³, X, Y, Z) to float32 (channels, particles), on the CPU."""
    cubes = output.float().cpu().unflatten(0, (-1, fold, fold, fold))
    return cubes.permute(0, 4, 1, 5, 2, 6, 3).flatten(1)
