"""The derivative of a `Predictor`'s fields, in float32, tile by tile."""

import numpy as np
import torch

from coca_mpi.emulator.features import channel_count, feature_adjoint, unfold_tile
from coca_mpi.emulator.inference import Predictor
from coca_mpi.emulator.network import Read, Write, folded
from coca_mpi.emulator.one_pass import OnePassVNet, stream_adjoint
from coca_mpi.emulator.tiles import NetworkTiles
from coca_mpi.emulator.torch_inference import TorchPredictor, inference
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.exchange import exchange, gathered, overlaps
from coca_mpi.parallel.regions import Layout, Region

_BYTES_PER_VALUE = 16  # bytes for each value of a forward pass, including the backward pass
_MOST_BYTES = 1 << 29  # on a CPU; larger tiles gain little


def start_recording(comm: Communicator, predictor: Predictor) -> None:
    """Spare `network_adjoint` a second pass, for a one-pass network on CPUs. Collective."""
    assert isinstance(predictor, TorchPredictor)
    if isinstance(predictor.network, OnePassVNet) and not comm.any(predictor.device.is_gpu):
        predictor.records = []


def _gradient_streams(
    tiling: NetworkTiles, tile: Region, fold: int, grad_fields: np.ndarray, grad_inputs: np.ndarray
) -> tuple[Read, Write]:
    """Return functions that read `grad_fields` and write `grad_inputs`, by a tile's folded planes.

    Tiles overlap in their inputs, so their derivatives add.
    """
    origin = np.zeros(3, np.int64)

    def planes(region: Region, lo: int, hi: int) -> Region:
        x, *across = region.lo
        return Region((x + lo * fold, *across), (x + hi * fold, *region.hi[1:]))

    def read(lo: int, hi: int) -> torch.Tensor:
        part = planes(tile, lo, hi)
        grad_part = np.zeros((len(grad_fields), *part.shape), np.float32)
        inner = part.overlap(tiling.block)
        if inner.size:
            grad_part[:, *inner.within(part)] = grad_fields[:, *inner.within(tiling.block)]
        return folded(grad_part, origin, part.shape, fold)

    def write(lo: int, grad_planes: torch.Tensor) -> None:
        part = planes(tiling.padded(tile), lo, lo + grad_planes.shape[1])
        grad_part = np.empty((len(grad_inputs), *part.shape), np.float32)
        unfold_tile(grad_planes.cpu().contiguous().numpy(), origin, fold, grad_part)
        for piece in overlaps(part, tiling.held, tiling.side):
            for source, target in zip(grad_part, grad_inputs, strict=True):
                piece.of(target, piece.target)[...] += piece.of(source, piece.source)

    return read, write


def _from_records(
    predictor: TorchPredictor, grad_fields: np.ndarray, grad_inputs: np.ndarray
) -> None:
    network = predictor.network
    assert isinstance(network, OnePassVNet) and predictor.records is not None
    for tiling, tile, shape, masks in predictor.records:
        read, write = _gradient_streams(tiling, tile, network.fold, grad_fields, grad_inputs)
        stream_adjoint(network, read, write, shape, tiling.wraps, list(masks))


def _by_autograd(
    predictor: TorchPredictor,
    tiling: NetworkTiles,
    inputs: np.ndarray,
    grad_fields: np.ndarray,
    grad_inputs: np.ndarray,
) -> None:
    """Run each tile forward again, and let torch's autograd run it backward."""
    network = predictor.network
    fold = network.fold
    device = predictor.device.torch_device
    budget = predictor.device.budget()
    if not predictor.device.is_gpu:
        budget = min(budget, _MOST_BYTES)
    tiling = tiling.fitted(budget // (_BYTES_PER_VALUE * network.values_per_particle))
    for tile in tiling.tiles():
        padded = tiling.padded(tile)
        read, write = _gradient_streams(tiling, tile, fold, grad_fields, grad_inputs)
        with torch.inference_mode(False), torch.enable_grad():
            corner = np.subtract(padded.lo, tiling.held.lo)
            given = folded(inputs, corner, padded.shape, fold).to(device).requires_grad_()
            grad_result = read(0, tile.shape[0] // fold).to(device)
            write(0, *torch.autograd.grad(network(given, tiling.wraps), given, grad_result))


def network_adjoint(
    comm: Communicator,
    predictor: Predictor,
    tiling: NetworkTiles,
    slabs: Layout,
    psi: np.ndarray,
    tidal: np.ndarray,
    grad_fields: np.ndarray,
    grad_psi: np.ndarray,
    grad_tidal: np.ndarray,
) -> None:
    """Add the network's adjoint to `grad_psi` and `grad_tidal`, on this rank's slab. Collective.

    `grad_fields`, (outputs, *block), is the derivative by the predicted fields.
    """
    assert isinstance(predictor, TorchPredictor)
    grad_inputs = np.zeros(
        (channel_count(predictor.network.inputs), *tiling.held.shape), np.float32
    )
    with inference(predictor.device, predictor.threads):
        if predictor.records is None:
            inputs = predictor.gather_inputs(comm, tiling.side, slabs, psi, tidal, tiling)
            _by_autograd(predictor, tiling, inputs, grad_fields, grad_inputs)
        else:
            _from_records(predictor, grad_fields, grad_inputs)
    held = gathered(comm, tiling.held)
    for channel, grad_input in enumerate(grad_inputs):
        grad_feature = np.zeros(slabs[comm.rank].shape, np.float32)
        exchange(comm, tiling.side, held, grad_input, slabs, grad_feature, add=True)
        feature_adjoint(predictor.network.inputs, channel, psi, grad_feature, grad_psi, grad_tidal)
