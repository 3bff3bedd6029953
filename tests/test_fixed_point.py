"""The 16-bit integer network, against torch's float32."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import alone, command, options, rms, settings
from hypothesis import given
from hypothesis import strategies as st

from coca_mpi import InputError
from coca_mpi.emulator import devices
from coca_mpi.emulator.catalogue import find_model
from coca_mpi.emulator.int16.layer import ONE, IntegerLayer, has_avx2, paired
from coca_mpi.emulator.int16.vnet import IntegerPredictor, IntegerVNet
from coca_mpi.emulator.loading import load_predictor
from coca_mpi.emulator.one_pass import OnePassVNet
from coca_mpi.emulator.torch_inference import TorchPredictor
from coca_mpi.kernels.bfloat import as_float32
from coca_mpi.parallel.regions import cube

pytestmark = pytest.mark.skipif(not has_avx2(), reason="needs AVX2")


def predict(kind, network, inputs, precision, tile, threads=1):
    predictor = kind(network, devices.choose_device("cpu", precision, 0, 1), tile, threads)
    side = inputs.shape[1]
    return as_float32(predictor.predict(inputs, predictor.tiling(cube(side), side)))


@given(
    widths=st.tuples(*[st.integers(1, 40)] * 3),
    depths=st.tuples(*[st.integers(0, 2)] * 3),
    rank=st.integers(1, 4),
    side=st.sampled_from([6, 8, 12, 14]),
    threads=st.integers(1, 3),
)
def test_any_shape_of_network_matches_float32_whatever_the_tiles(
    widths, depths, rank, side, threads
):
    torch.manual_seed(side)
    network = OnePassVNet(widths, depths, rank).requires_grad_(False)
    for name, values in network.named_parameters():
        if name.endswith("bias") or name.startswith("head"):
            values.normal_(0, 0.2)
    noise = np.random.default_rng(0).normal(size=(12, side, side, side)).astype(np.float32)
    inputs = (noise.view(np.uint32) >> 16).astype(np.uint16)
    weights = {name: values.numpy() for name, values in network.state_dict().items()}
    fixed = IntegerPredictor, IntegerVNet(weights, widths, depths, rank)
    exact = predict(TorchPredictor, network, as_float32(inputs), "float32", "auto")
    whole = predict(*fixed, inputs, "int16", "auto")
    assert np.abs(whole - exact).max() < 0.01 * max(1, np.abs(exact).max())
    np.testing.assert_array_equal(predict(*fixed, inputs, "int16", 8, threads), whole)


def test_large_values_saturate_and_large_weights_fit():
    layer = IntegerLayer(np.diag([20.0, -20.0] * 8).reshape(16, 1, 1, 1, 16), np.zeros(16))
    source = np.repeat(np.int16([1, 100]) * ONE, 16).reshape(1, 1, 2, 16)
    out = np.empty_like(source)
    layer(paired(source), out)
    assert out[0, 0, :, :2].tolist() == [[20 * ONE, -20 * ONE], [32767, -32768]]


@pytest.mark.parametrize(("model", "size"), [("fast", 24), ("frame", 24), ("frame", 96)])
def test_a_run_changes_little(model, size):
    exact, fixed = (
        alone(
            settings(
                24,
                "coca",
                box={"size": size},
                time={"forces": 4},
                emulator={"precision": precision, "device": "cpu", "model": model},
            )
        )
        for precision in ("float32", "int16")
    )
    assert fixed.report["precision"] == "int16"
    assert 0 < rms(fixed.displacements - exact.displacements) < 0.03


def test_it_is_chosen_only_where_it_can_run_and_is_needed(monkeypatch):
    for native, avx2, chosen in ((1, 1, "bfloat16"), (0, 1, "int16"), (0, 0, "float32")):
        monkeypatch.setattr(devices, "_cpu_has_bfloat16", lambda native=native: native)
        monkeypatch.setattr(devices, "has_avx2", lambda avx2=avx2: avx2)
        device = devices.choose_device("cpu", "auto", 0, 1)
        assert device.precision == chosen
        assert load_predictor(find_model("paper"), device, "auto").device.precision != "int16"
    with pytest.raises(InputError, match="AVX2"):
        devices.choose_device("cpu", "int16", 0, 1)


def test_a_run_in_int16_never_loads_torch(tmp_path):
    words = options(settings(8, "coca", emulator={"precision": "int16"}))
    imported = command(*words, cwd=tmp_path, env={"PYTHONPROFILEIMPORTTIME": "1"}).stderr.split()
    assert "numba" in imported and "torch" not in imported


@pytest.mark.parametrize("change", [{"rank": 9}, {"depths": [0, 0, 0]}, {"depths": [9, 9, 9]}])
def test_weights_that_do_not_fit_their_architecture_are_refused(change):
    model = find_model("fast-2")
    with pytest.raises(InputError, match="does not fit its architecture"):
        load_predictor(
            replace(model, architecture=model.architecture | change), devices.Device("int16"), 8
        )
