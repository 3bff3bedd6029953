"""From a model and a device to the `Predictor` that suits them, and a check of GPUs."""

from dataclasses import replace
from functools import cache, lru_cache

import numpy as np

from coca_mpi.emulator.devices import Device
from coca_mpi.emulator.features import channel_count
from coca_mpi.emulator.inference import Predictor
from coca_mpi.emulator.int16.vnet import IntegerPredictor, IntegerVNet
from coca_mpi.emulator.model import Model
from coca_mpi.errors import RunError
from coca_mpi.kernels.bfloat import as_float32
from coca_mpi.parallel.regions import cube

_TEST_SIDE = 16  # particles; a periodic box, since padding would be most of so small a tile
_TOLERANCE = {"float32": 0.002, "bfloat16": 0.1}  # of each field's rms; several times round-off


@lru_cache(maxsize=4)
def _integer_network(model: Model) -> IntegerVNet:
    with model.fitting_its_architecture():
        sizes = {name: value for name, value in model.architecture.items() if name != "kind"}
        return IntegerVNet(model.weights, **sizes)


def load_predictor(model: Model, device: Device, tile: int | str, threads: int = 1) -> Predictor:
    """Return the predictor for a model on a device. Torch is loaded only if it is needed."""
    if device.precision == "int16":
        if model.architecture.get("kind") == "one-pass":
            return IntegerPredictor(_integer_network(model), device, tile, threads)
        device = replace(device, precision="float32")
    from coca_mpi.emulator.architectures import trained_network
    from coca_mpi.emulator.torch_inference import TorchPredictor

    return TorchPredictor(trained_network(model, device), device, tile, threads)


def _test_tile(model: Model, device: Device) -> np.ndarray:
    """Predict fields, (outputs, particles), from noise that both precisions hold exactly."""
    predictor = load_predictor(model, device, "auto")
    tiling = predictor.tiling(cube(_TEST_SIDE), _TEST_SIDE)
    shape = channel_count(predictor.network.inputs), *tiling.held.shape
    noise = np.random.default_rng(0).standard_normal(shape, np.float32)
    inputs: np.ndarray = (noise.view(np.uint32) >> 16).astype(np.uint16)
    if device.precision == "float32":
        inputs = as_float32(inputs)
    fields = predictor.predict(inputs, tiling)
    return as_float32(fields).reshape(len(fields), -1)


@cache
def check_gpu(model: Model, device: Device) -> None:
    """Raise unless a GPU gives the CPU's numbers on one small tile."""
    expected = _test_tile(model, Device("float32"))
    misses = np.linalg.norm(_test_tile(model, device) - expected, axis=1)
    sizes = np.linalg.norm(expected, axis=1)
    if not np.all(misses <= _TOLERANCE[device.precision] * sizes + 1e-4 * sizes.max()):
        other = "" if device.precision == "float32" else ', or emulator.precision = "float32"'
        raise RunError(
            f"on a test tile, the network's output on GPU {device.gpu} differs from the CPU's by "
            f"{np.linalg.norm(misses) / np.linalg.norm(sizes):.1%}, more than round-off in "
            f"{device.precision} explains. Check the driver and the build of torch, or use "
            f'emulator.device = "cpu"{other}'
        )
