"""The derivative of a `Predictor`'s fields, in float32, tile by tile."""

from collections.abc import Sequence

import numpy as np
import torch

from coca_mpi.emulator.features import channel_count, fold_tile, pull_back_feature, unfold_tile
from coca_mpi.emulator.inference import Predictor
from coca_mpi.emulator.network import Read, Write
from coca_mpi.emulator.one_pass import OnePassVNet
from coca_mpi.emulator.one_pass_pullback import stream_pullback
from coca_mpi.emulator.tiles import NetworkTiles
from coca_mpi.emulator.torch_inference import TorchPredictor, inference
from coca_mpi.parallel.exchange import exchange, gathered, overlaps
from coca_mpi.parallel.regions import Layout, Region
from coca_mpi.parallel.team import Team

_KEPT = 16  # bytes for each value of a forward pass, with those of the way back
_MOST_BYTES = 1 << 29  # on a CPU; larger tiles gain little


def _folded(
    fields: np.ndarray, corner: np.ndarray, shape: Sequence[int], fold: int
) -> torch.Tensor:
    tile = np.empty((len(fields) * fold**3, *(length // fold for length in shape)), np.float32)
    fold_tile(fields, corner, fold, tile)
    return torch.from_numpy(tile)


def start_recording(team: Team, predictor: Predictor) -> None:
    """Spare `network_pullback` a second pass, for a one-pass network on CPUs. Collective."""
    assert isinstance(predictor, TorchPredictor)
    if isinstance(predictor.network, OnePassVNet) and not team.any(predictor.device.is_gpu):
        predictor.records = []


def _ends(
    tiling: NetworkTiles, tile: Region, fold: int, by_fields: np.ndarray, by_inputs: np.ndarray
) -> tuple[Read, Write]:
    """For folded planes of a tile. Tiles overlap in their inputs, so their derivatives add."""
    origin = np.zeros(3, np.int64)

    def planes(region: Region, lo: int, hi: int) -> Region:
        x, *across = region.lo
        return Region((x + lo * fold, *across), (x + hi * fold, *region.hi[1:]))

    def read(lo: int, hi: int) -> torch.Tensor:
        part = planes(tile, lo, hi)
        by_part = np.zeros((len(by_fields), *part.shape), np.float32)
        if (inner := part.overlap(tiling.block)).size:
            by_part[:, *inner.within(part)] = by_fields[:, *inner.within(tiling.block)]
        return _folded(by_part, origin, part.shape, fold)

    def write(lo: int, by_given: torch.Tensor) -> None:
        part = planes(tiling.padded(tile), lo, lo + by_given.shape[1])
        by_part = np.empty((len(by_inputs), *part.shape), np.float32)
        unfold_tile(by_given.cpu().contiguous().numpy(), origin, fold, by_part)
        for piece in overlaps(part, tiling.held, tiling.side):
            for source, target in zip(by_part, by_inputs, strict=True):
                piece.of(target, piece.target)[...] += piece.of(source, piece.source)

    return read, write


def _from_records(predictor: TorchPredictor, by_fields: np.ndarray, by_inputs: np.ndarray) -> None:
    network = predictor.network
    assert isinstance(network, OnePassVNet) and predictor.records is not None
    for tiling, tile, shape, opened in predictor.records:
        read, write = _ends(tiling, tile, network.fold, by_fields, by_inputs)
        stream_pullback(network, read, write, shape, tiling.wraps, list(opened))


def _by_autograd(
    predictor: TorchPredictor, tiling: NetworkTiles, inputs: np.ndarray, by_fields: np.ndarray,
    by_inputs: np.ndarray,
) -> None:  # fmt: skip
    """Torch runs each tile again, and back."""
    network, fold, place = predictor.network, predictor.network.fold, predictor.device.torch_device
    budget = predictor.device.budget()
    budget = budget if predictor.device.is_gpu else min(budget, _MOST_BYTES)
    tiling = tiling.fitted(budget // (_KEPT * network.values_per_particle))
    for tile in tiling.tiles():
        padded, (read, write) = tiling.padded(tile), _ends(tiling, tile, fold, by_fields, by_inputs)
        with torch.inference_mode(False), torch.enable_grad():
            corner = np.subtract(padded.lo, tiling.held.lo)
            given = _folded(inputs, corner, padded.shape, fold).to(place).requires_grad_()
            by_result = read(0, tile.shape[0] // fold).to(place)
            write(0, *torch.autograd.grad(network(given, tiling.wraps), given, by_result))


def network_pullback(
    team: Team, predictor: Predictor, tiling: NetworkTiles, slabs: Layout,
    psi: np.ndarray, tidal: np.ndarray, by_fields: np.ndarray, by_psi: np.ndarray,
    by_tidal: np.ndarray,
) -> None:  # fmt: skip
    """From `by_fields`, (outputs, *block), add to the last two, on the slab. Collective."""
    assert isinstance(predictor, TorchPredictor)
    by_inputs = np.zeros((channel_count(predictor.network.inputs), *tiling.held.shape), np.float32)
    with inference(predictor.device, predictor.threads):
        if predictor.records is None:
            inputs = predictor.gather_inputs(team, tiling.side, slabs, psi, tidal, tiling)
            _by_autograd(predictor, tiling, inputs, by_fields, by_inputs)
        else:
            _from_records(predictor, by_fields, by_inputs)
    held = gathered(team, tiling.held)
    for channel, by_input in enumerate(by_inputs):
        by_feature = np.zeros(slabs[team.rank].shape, np.float32)
        exchange(team, tiling.side, held, by_input, slabs, by_feature, add=True)
        pull_back_feature(predictor.network.inputs, channel, psi, by_feature, by_psi, by_tidal)
