"""The derivative of a `Predictor`'s fields. Torch runs each tile again, in float32, and back."""

from collections.abc import Sequence

import numpy as np
import torch

from coca_mpi.emulator.features import fold_tile, pull_back_feature, unfold_tile
from coca_mpi.emulator.inference import Predictor
from coca_mpi.emulator.tiles import NetworkTiles
from coca_mpi.emulator.torch_inference import TorchPredictor, inference
from coca_mpi.parallel.exchange import exchange, gathered, overlaps
from coca_mpi.parallel.regions import Layout
from coca_mpi.parallel.team import Team

_KEPT = 16  # bytes for each value of a forward pass, with those of the way back
_MOST_BYTES = 1 << 29  # on a CPU; larger tiles gain little


def _folded(
    fields: np.ndarray, corner: np.ndarray, shape: Sequence[int], fold: int
) -> torch.Tensor:
    tile = np.empty((len(fields) * fold**3, *(length // fold for length in shape)), np.float32)
    fold_tile(fields, corner, fold, tile)
    return torch.from_numpy(tile)


def _by_inputs(
    predictor: TorchPredictor, inputs: np.ndarray, tiling: NetworkTiles, by_fields: np.ndarray
) -> np.ndarray:
    """Of `Predictor.predict`. Tiles overlap in their inputs, so their derivatives add."""
    network, device, by_inputs = predictor.network, predictor.device, np.zeros_like(inputs)
    fold, origin, place = network.fold, np.zeros(3, np.int64), device.torch_device
    for tile in tiling.tiles():
        padded, inner = tiling.padded(tile), tile.overlap(tiling.block)
        by_tile = np.zeros((len(by_fields), *tile.shape), np.float32)
        by_tile[:, *inner.within(tile)] = by_fields[:, *inner.within(tiling.block)]
        with inference(device, predictor.threads), torch.inference_mode(False), torch.enable_grad():
            corner = np.subtract(padded.lo, tiling.held.lo)
            given = _folded(inputs, corner, padded.shape, fold).to(place).requires_grad_()
            by_output = _folded(by_tile, origin, tile.shape, fold).to(place)
            (by_given,) = torch.autograd.grad(network(given, tiling.wraps), given, by_output)
        by_padded = np.empty((len(inputs), *padded.shape), np.float32)
        unfold_tile(by_given.cpu().contiguous().numpy(), origin, fold, by_padded)
        for piece in overlaps(padded, tiling.held, tiling.side):
            for source, target in zip(by_padded, by_inputs, strict=True):
                piece.of(target, piece.target)[...] += piece.of(source, piece.source)
    return by_inputs


def network_pullback(
    team: Team, predictor: Predictor, tiling: NetworkTiles, slabs: Layout,
    psi: np.ndarray, tidal: np.ndarray, by_fields: np.ndarray, by_psi: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """From `by_fields`, (outputs, *block), add to `by_psi` on the slab, and return the derivative
    by the tidal field. Collective."""
    assert isinstance(predictor, TorchPredictor)
    budget = predictor.device.budget()
    budget = budget if predictor.device.is_gpu else min(budget, _MOST_BYTES)
    tiling = tiling.fitted(budget // (_KEPT * predictor.network.values_per_particle))
    inputs = predictor.gather_inputs(team, tiling.side, slabs, psi, tidal, tiling)
    by_inputs, held = _by_inputs(predictor, inputs, tiling, by_fields), gathered(team, tiling.held)
    by_tidal = np.zeros_like(tidal)
    for channel, by_input in enumerate(by_inputs):
        by_feature = np.zeros(slabs[team.rank].shape, np.float32)
        exchange(team, tiling.side, held, by_input, slabs, by_feature, add=True)
        pull_back_feature(predictor.network.inputs, channel, psi, by_feature, by_psi, by_tidal)
    return by_tidal
