"""A GPU shows on one small tile that it gives the CPU's numbers, before a run relies on it."""

from functools import cache

import numpy as np

from coca_mpi.emulator.devices import Device
from coca_mpi.emulator.features import channel_count
from coca_mpi.emulator.loading import load_predictor
from coca_mpi.emulator.model import Model
from coca_mpi.errors import RunError
from coca_mpi.kernels.bfloat import as_float32
from coca_mpi.parallel.regions import cube

_SIDE = 16  # particles; a periodic box, since padding would be most of so small a tile
_TOLERANCE = {"float32": 0.002, "bfloat16": 0.1}  # of each field's rms; several times round-off


def _test_tile(model: Model, device: Device) -> np.ndarray:
    """The fields, (outputs, particles), from noise that both precisions hold exactly."""
    predictor = load_predictor(model, device, "auto")
    tiling = predictor.tiling(cube(_SIDE), _SIDE)
    shape = channel_count(predictor.network.inputs), *tiling.held.shape
    noise = np.random.default_rng(0).standard_normal(shape, np.float32)
    inputs = (noise.view(np.uint32) >> 16).astype(np.uint16)
    fields = predictor.predict(
        as_float32(inputs) if device.precision == "float32" else inputs, tiling
    )
    return as_float32(fields).reshape(len(fields), -1)


@cache
def check_gpu(model: Model, device: Device) -> None:
    expected = _test_tile(model, Device("float32"))
    misses, sizes = (
        np.linalg.norm(v, axis=1) for v in (_test_tile(model, device) - expected, expected)
    )
    if not np.all(misses <= _TOLERANCE[device.precision] * sizes + 1e-4 * sizes.max()):
        other = ', or emulator.precision = "float32"' * (device.precision != "float32")
        raise RunError(
            f"on a test tile, the network's output on GPU {device.gpu} differs from the CPU's by "
            f"{np.linalg.norm(misses) / np.linalg.norm(sizes):.1%}, more than round-off in "
            f"{device.precision} explains. Check the driver and the build of torch, or use "
            f'emulator.device = "cpu"{other}'
        )
