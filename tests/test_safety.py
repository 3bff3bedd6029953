"""A wrong network costs accuracy only until forces correct it, and the gauge says so."""

import json
from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from helpers import PMWD, alone, numpy_errors, options, rms, settings

from coca_mpi.emulator.catalogue import find_model
from coca_mpi.emulator.model_file import save_model
from coca_mpi.research.training.recipe import VALIDATION_SEEDS


@pytest.fixture(scope="module")
def bad_model(tmp_path_factory):
    """The shipped network with its last layer's rows shuffled."""
    model, path = find_model("fast-2"), tmp_path_factory.mktemp("bad") / "bad.safetensors"
    head = np.random.default_rng(0).permutation(model.weights["head.weight"])
    save_model(replace(model, weights={**model.weights, "head.weight": 2 * head}), path)
    return str(path)


@cache
def reference(**initial):
    return alone({"initial": initial, "time": {"method": "cola", "steps": 100}})


def test_a_bad_frame_still_converges_to_the_reference(bad_model, pmwd_field):
    def error(steps, forces):
        config = settings(
            32,
            "coca",
            initial={"field": pmwd_field},
            time={"steps": steps, "forces": forces},
            gravity={"kernel": "spectral", "mesh_offset": 0},
            emulator={"model": bad_model},
        )
        return rms(alone(config).displacements[::7] - PMWD["mesh32_final_displacement"])

    errors = [error(steps, "all") for steps in (12, 25, 50, 200)]
    assert error(20, 0) > 2
    assert all(later < earlier / 3 for earlier, later in pairwise(errors))
    assert errors[-1] < 0.005


def test_the_gauge_warns_of_a_bad_frame(cli, bad_model, tmp_path):
    code, printed, warned = cli(*options(settings(32, "coca", emulator={"model": bad_model})))
    reading = json.loads((tmp_path / "output/run.json").read_text())["error_gauge"]
    assert code == 0 and "error gauge" in printed and "time.forces = " in warned
    assert reading["warning"] and reading["decorrelation"] > 0.02


@pytest.mark.parametrize(
    ("time", "warns"), [({}, False), ({"forces": "all"}, False), ({"forces": 2}, True)]
)
@pytest.mark.parametrize("model", ["fast-2", "fast"])  # the older gauge has no networks
def test_the_gauge_tracks_the_true_error(model, time, warns):
    result = alone({"time": time, "emulator": {"model": model}})
    decorrelation = numpy_errors(result, reference(), 128, 64)[1].max()
    reading = result.report["error_gauge"]
    assert reading["warning"] == warns == bool(result.report["warnings"])
    assert 1 / 4 < reading["decorrelation"] / decorrelation < 4


@pytest.mark.parametrize(
    ("seed", "forces", "outlier"),
    [(501208, 4, True), (501332, 4, True), (501332, 6, False), (500000, 4, False)],
)
def test_the_gauge_flags_a_seed_that_a_rare_cluster_upsets(seed, forces, outlier):
    """Neither the network nor the gauge was fitted to these validation seeds."""
    initial = {"seed": VALIDATION_SEEDS + seed}
    result = alone({"initial": initial, "time": {"forces": forces}})
    bias = numpy_errors(result, reference(**initial), 128, 64)[0]
    assert bias[-1] < -0.04 if outlier else np.abs(bias).max() < 0.01
    assert result.report["error_gauge"]["warning"] == outlier


def test_there_is_no_gauge_without_a_force():
    assert alone(settings(16, "coca", time={"forces": 0})).report["error_gauge"] is None


def test_each_added_force_mends_more_of_a_bad_frame(bad_model):
    """With fewer forces than steps, the frame does not cancel."""
    truth = alone(settings(16, time={"steps": 100})).displacements

    def error(forces):
        config = settings(16, "coca", time={"forces": forces}, emulator={"model": bad_model})
        return rms(alone(config).displacements - truth)

    errors = [error(forces) for forces in (0, 4, 8, 16)]
    assert all(later < 0.8 * earlier for earlier, later in pairwise(errors)), errors
    assert errors[-1] < errors[0] / 5, errors
