"""From a model and a device to the `Predictor` that suits them."""

from dataclasses import replace
from functools import lru_cache

from coca_mpi.emulator.devices import Device
from coca_mpi.emulator.inference import Predictor
from coca_mpi.emulator.int16.vnet import IntegerPredictor, IntegerVNet
from coca_mpi.emulator.model import Model


@lru_cache(maxsize=4)
def _integer_network(model: Model) -> IntegerVNet:
    with model.fitting_its_architecture():
        sizes = {name: value for name, value in model.architecture.items() if name != "kind"}
        return IntegerVNet(model.weights, **sizes)


def load_predictor(model: Model, device: Device, tile: int | str, threads: int = 1) -> Predictor:
    if device.precision == "int16":
        if model.architecture.get("kind") == "one-pass":
            return IntegerPredictor(_integer_network(model), device, tile, threads)
        device = replace(device, precision="float32")
    from coca_mpi.emulator.architectures import trained_network
    from coca_mpi.emulator.torch_inference import TorchPredictor

    return TorchPredictor(trained_network(model, device), device, tile, threads)
