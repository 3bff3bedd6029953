"""How the error gauge is fitted, on made-up runs whose law is known."""

import json

import numpy as np
import pytest

from coca_mpi.emulator.gauge import LARGEST_CORRECTION, LINEAR, predict
from coca_mpi.research.calibration.gauge_fit import fit_gauge
from coca_mpi.research.calibration.gauge_runs import Observations


def made_up(count, seed):
    """Errors follow the first reading, but an extreme last one of either sign spoils P(k)."""
    rng = np.random.default_rng(seed)
    readings = np.zeros((count, LINEAR + 2))
    readings[:, [0, -2, -1]] = rng.normal(size=(count, 3))
    readings[:, LINEAR - 1] = 1
    errors = np.exp(0.3 * readings[:, :1] + 0.1 * rng.normal(size=(count, 2))) * [0.004, 0.001]
    errors[np.abs(readings[:, -1]) > 1.8, 0] *= 10
    return Observations(readings, errors, -errors[:, 0], np.arange(count), np.ones(count, bool))


@pytest.fixture(scope="module")
def gauge():
    return json.loads(json.dumps(fit_gauge(made_up(800, 0))))


def test_the_networks_find_outliers_that_the_regression_cannot(gauge):
    fresh = made_up(500, 1)
    outlier = fresh.errors[:, 0] > 0.02

    def warned(gauge):
        return np.array([predict(gauge, row).excess > gauge["threshold"] for row in fresh.readings])

    assert warned(gauge)[outlier].mean() > 0.9 and warned(gauge)[~outlier].mean() < 0.05
    assert warned({**gauge, "networks": []})[outlier].mean() < 0.1


@pytest.mark.parametrize("seed", range(5))
def test_far_from_its_runs_the_gauge_keeps_near_the_trend(gauge, seed):
    readings = np.random.default_rng(seed).normal(size=LINEAR + 2) * 1000
    readings[0], readings[LINEAR - 1] = 5, 1
    trend = np.array([0.004, 0.001]) * np.exp(0.3 * 5)
    assert np.abs(np.log(predict(gauge, readings) / trend)).max() < LARGEST_CORRECTION + 0.3
