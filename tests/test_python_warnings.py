"""The Python calls give the command's warnings, once for a config."""

import logging

import numpy as np
import pytest
import torch
from helpers import alone, numpy_errors, options, settings

import coca_mpi
from coca_mpi.config.schema import load_config
from coca_mpi.simulation.repeated_warnings import given_warnings, without_repeats

NOISE = np.random.default_rng(0).normal(size=(16, 16, 16)).astype("f")
COARSE = settings(16, box={"size": 256.0}, time={"steps": 3}, output={"redshifts": [0.5]})
CALLS = {
    "differentiate": lambda config: coca_mpi.differentiate(config, NOISE),
    "torch_simulate": lambda config: coca_mpi.torch_simulate(config, torch.tensor(NOISE)),
    "jax_simulate": lambda config: np.array(coca_mpi.jax_simulate(config, NOISE)),
}


@pytest.fixture(autouse=True)
def nothing_warned_yet():
    given_warnings.cache_clear()


@pytest.mark.parametrize("call", CALLS)
def test_a_call_warns_of_a_coarse_mesh_as_the_command_does_but_only_once(call, cli, caplog):
    warned = cli("plan", *options(COARSE))[2]
    caplog.clear()
    for omega_m in (0.3, 0.31, 0.4):
        CALLS[call](COARSE | {"cosmology": {"omega_m": omega_m}})
    (warning,) = caplog.messages
    assert "even on linear scales" in warning and warning in warned
    CALLS[call](COARSE | {"time": {"method": "cola", "steps": 4}})
    assert len(caplog.messages) == 2


@pytest.mark.parametrize(
    ("sections", "cause"),
    [
        ({"gravity": {"short_range": True}, "time": {"forces": 3}}, "Raise time.forces"),
        ({"time": {"forces": 1}}, "the error gauge"),
        ({"cosmology": {"omega_m": 0.7}}, "was trained for"),
    ],
)
def test_a_run_with_gradients_has_the_warnings_of_a_plain_run(sections, cause, tmp_path, caplog):
    config = settings(16, "coca", **sections)
    coca_mpi.differentiate(config, NOISE)
    found = list(caplog.messages)
    np.save(tmp_path / "noise.npy", NOISE)
    same_run = {
        "initial": {"white_noise": str(tmp_path / "noise.npy")},
        "emulator": {"precision": "float32"},
    }
    assert found == alone(config | same_run).report["warnings"]
    assert any(cause in warning for warning in found)


def test_only_warnings_of_earlier_runs_are_dropped(caplog):
    log = logging.getLogger("coca_mpi.example")
    caplog.set_level(logging.INFO, log.name)
    for seed in (1, 2):
        with without_repeats(log, load_config({"initial": {"seed": seed}})):
            log.info("started")
            log.warning("source %d is too far", seed)
            log.warning("source %d is too far", seed + 10)
    assert caplog.messages == ["started", "source 1 is too far", "source 11 is too far", "started"]
    assert not log.filters


@pytest.mark.parametrize("cell", [8.0, 16.0])
def test_the_coarse_meshs_warning_is_true_and_its_advice_works(cell):
    def run(mesh, **sections):
        return alone(settings(32, box={"size": 32 * cell, "mesh": mesh}, **sections))

    reference = run(64, gravity={"short_range": True})
    coarse = run(32)
    advised = run(64)
    assert "box.mesh = 64" in coarse.report["warnings"][0] and not advised.report["warnings"]
    errors = numpy_errors(coarse, reference, 32 * cell, 32, k_max=0.8 / cell)[0]
    k = 2 * np.pi / (32 * cell) * np.arange(1, len(errors) + 1)
    crossing = np.interp(0.05, [0, *-errors], [0, *k])
    assert coarse.report["n_body_k"] == pytest.approx(crossing, rel=0.3)
    assert np.abs(numpy_errors(advised, reference, 32 * cell, 32, 0.8 / cell)[0]).max() < 0.05


def test_with_neutrinos_a_warning_quotes_the_sigma_8_that_was_given(cli):
    def warnings(sigma_8):
        cosmology = {"sigma_8": sigma_8, "m_nu": 0.06}
        config = settings(16, "coca", cosmology=cosmology, gravity={"short_range": True})
        return cli("plan", *options(config))[2]

    # The N-body mode's model is trained up to 1.0.
    assert "cosmology.sigma_8 is" not in warnings(1.0)
    assert "cosmology.sigma_8 is 1.1," in warnings(1.1)
