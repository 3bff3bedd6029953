"""A figure says what it was compared with, and a run says when its model does not cover it."""

import json
import sys
from dataclasses import replace
from importlib.machinery import PathFinder

import numpy as np
import pytest
from helpers import alone, options, settings

from coca_mpi.config.schema import load_config
from coca_mpi.emulator.catalogue import find_model
from coca_mpi.emulator.model_file import save_model
from coca_mpi.initial.linear_theory import spectrum_of
from coca_mpi.research.benchmarks import peer_runs
from coca_mpi.simulation.resolve import resolve


def warnings_of(model=None, **sections):
    return resolve(load_config(settings(16, "coca", **sections)), model).warnings


def test_the_gauge_names_its_reference(cli, tmp_path):
    too_few = settings(16, "coca", time={"steps": 2, "forces": "all"})
    _, printed, warned = cli(*options(too_few))
    (line,) = [line for line in printed.splitlines() if "error gauge: " in line]
    for text in (line, warned):
        assert "particle-mesh run on the same mesh" in text and "not full N-body" in text
    reading = json.loads((tmp_path / "output/run.json").read_text())["error_gauge"]
    assert reading["power"] > 0 and reading["decorrelation"] > 0 and reading["warning"]
    assert "particle-mesh" in reading["reference"]
    assert not reading["omits_tiling"] and "tiling" not in line


def test_in_scola_the_gauge_says_that_it_omits_the_tiling(cli, tmp_path):
    tiling = {"mode": "scola", "tile": 16, "buffer": 4}
    code, printed, _ = cli(*options(settings(16, "coca", tiling=tiling, time={"forces": 3})))
    assert code == 0 and "leaves out the tiling's error" in printed
    assert json.loads((tmp_path / "output/run.json").read_text())["error_gauge"]["omits_tiling"]


def test_a_model_without_a_gauge_gives_no_figure(tmp_path):
    path = tmp_path / "bare.safetensors"
    save_model(replace(find_model("fast-2"), gauge={}), path)
    report = alone(settings(16, "coca", emulator={"model": str(path)})).report
    assert report["force_solves"] > 0 and report["error_gauge"] is None


@pytest.mark.parametrize(
    ("section", "key", "value"),
    [
        ("time", "spacing", "log"),
        ("time", "spacing", "growth"),
        ("cosmology", "w0", -0.7),
        ("cosmology", "w0", -1.3),
        ("cosmology", "wa", 0.5),
        ("cosmology", "omega_k", 0.1),
        ("cosmology", "omega_k", -0.1),
        ("cosmology", "n_s", 0.5),
        ("time", "discretisation", "standard"),
    ],
)
def test_a_departure_that_matters_is_named(section, key, value):
    (warning,) = warnings_of(**{section: {key: value}})
    assert f"{section}.{key}" in warning and "trained for" in warning
    sections = {"time": {}, section: {key: value}}
    sections["time"]["forces"] = "all"
    assert not warnings_of(**sections)


def test_a_spectrum_with_a_cutoff_is_named(tmp_path):
    k = np.geomspace(1e-4, 100, 500)
    np.savetxt(tmp_path / "warm.txt", np.c_[k, spectrum_of(load_config())(k) / (1 + k**2) ** 2])
    found = warnings_of(initial={"power_spectrum": str(tmp_path / "warm.txt")})
    assert any("another shape than the model" in warning for warning in found)


@pytest.mark.parametrize(
    "cosmology",
    [
        {"w0": -0.9},
        {"w0": -0.75, "wa": -0.85},
        {"n_s": 0.8},
        {"n_s": 1.15},
        {"radiation": True},
        {"omega_m": 0.2},
        {"omega_m": 0.4},
        {"omega_b": 0.03, "omega_m": 0.35, "h": 0.7, "n_s": 0.99, "sigma_8": 0.9},
    ],
)
def test_a_cosmology_that_was_measured_to_be_accurate_draws_no_warning(cosmology):
    assert not warnings_of(cosmology=cosmology)


def test_a_model_is_judged_by_its_own_recipe():
    shipped = find_model("fast-2")
    recipe = shipped.training["recipe"]
    recipe = {**recipe, "cosmology": {**recipe["cosmology"], "w0": -0.7, "n_s": 0.5}}
    model = replace(shipped, training={"recipe": recipe})
    assert not warnings_of(model, cosmology={"w0": -0.7, "n_s": 0.5})
    assert len(warnings_of(model)) == 2


def test_jaxpm_starts_without_pkg_resources(monkeypatch, tmp_path):
    """A stand-in for JAX begins as jax-cosmo does, and then stops the run."""
    (tmp_path / "jax.py").write_text(
        "from pkg_resources import DistributionNotFound, get_distribution\n"
        "raise StopIteration(get_distribution('numpy').version)\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    find = PathFinder.find_spec
    monkeypatch.setattr(
        PathFinder, "find_spec", lambda n, *rest: None if n == "pkg_resources" else find(n, *rest)
    )
    for name in ("jax", "pkg_resources"):
        monkeypatch.setitem(sys.modules, name, None)  # so that the end of the test restores it
        del sys.modules[name]
    with pytest.raises(StopIteration, match=np.__version__):
        peer_runs.PEERS["jaxpm"]({}, 16)
