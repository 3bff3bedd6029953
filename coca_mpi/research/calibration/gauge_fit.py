"""Fits the error gauge to validation runs.

A linear regression gives the trend, which holds far from those runs. Small networks correct it by
a bounded factor, and so learn what a rare cluster does to one seed.
"""

import math

import numpy as np
import torch
from torch import Tensor

from coca_mpi.analysis.accuracy import Errors
from coca_mpi.config.syntax import JsonDict
from coca_mpi.emulator.gauge import CONTINUOUS, LARGEST_CORRECTION, LINEAR, predict, standardised
from coca_mpi.research.calibration.gauge_runs import Observations

_FALSE_ALARMS = 0.02  # the share of accurate validation runs that may draw a warning
_THRESHOLDS = (1, 2)  # past twice the tolerances, over four runs in five are inaccurate
_SMALLEST = Errors(power=2e-3, decorrelation=3e-4)  # differences below these do not matter
_FOLDS = 5  # networks, each of which is judged on the universes that it never saw
_WIDTH = 32
_BATCH = 256
_STEPS = 4000
_STEPS_PER_CHECK = 100
_LEARNING_RATE = 0.01
_WEIGHT_DECAY = 0.1


def _trend(readings: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Fit a ridge regression, and return its weights, shaped (LINEAR, 2)."""
    ridge = np.diag(np.where(np.arange(LINEAR) < CONTINUOUS, 0.3, 0.1))
    ridge[-1, -1] = 1e-6
    readings = readings[:, :LINEAR]
    return np.linalg.solve(readings.T @ readings + ridge, readings.T @ targets)


def _deviance(outputs: Tensor, targets: Tensor) -> Tensor:
    """Return the gamma deviance of the corrections to the trend.

    It is least at the mean error, not the median, so a small chance of a large error counts.
    """
    shortfall = targets[:, :2] - LARGEST_CORRECTION * torch.tanh(outputs[:, :2])
    return (shortfall.exp() - shortfall - 1).mean()


def _network(inputs: Tensor, targets: Tensor, held_out: Tensor) -> list[list[object]]:
    """Train a network, and return each layer's weights and biases as nested lists.

    They come from the step that did best on the `held_out` runs. `targets` is (runs, 3): the
    logarithms of both errors over their trend, and the signed error in P(k), which is only there
    to teach the hidden layers.
    """
    first = torch.nn.Linear(inputs.shape[1], _WIDTH)
    second = torch.nn.Linear(_WIDTH, _WIDTH)
    last = torch.nn.Linear(_WIDTH, 3)
    for parameter in last.parameters():
        torch.nn.init.zeros_(parameter)
    network = torch.nn.Sequential(first, torch.nn.SiLU(), second, torch.nn.SiLU(), last)
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=_WEIGHT_DECAY)
    seen = torch.nonzero(~held_out)[:, 0]
    best_score = float("inf")
    best: list[list[Tensor]] = []
    steps = min(_STEPS, _STEPS_PER_CHECK * math.ceil(len(seen) / _STEPS_PER_CHECK))
    for step in range(steps + 1):
        if step % _STEPS_PER_CHECK == 0:
            with torch.no_grad():
                score = float(_deviance(network(inputs[held_out]), targets[held_out]))
                if score < best_score or not best:
                    best_score = score
                    best = [
                        [layer.weight.clone(), layer.bias.clone()]
                        for layer in (first, second, last)
                    ]
        optimiser.param_groups[0]["lr"] = _LEARNING_RATE * (1 - step / steps)
        batch = seen[torch.randint(len(seen), (_BATCH,))]
        outputs = network(inputs[batch])
        wanted = targets[batch]
        signed = torch.nn.functional.smooth_l1_loss(outputs[:, 2], wanted[:, 2])
        (_deviance(outputs, wanted) + 0.5 * signed).backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimiser.step()
        optimiser.zero_grad()
    best[-1] = [values[:2] for values in best[-1]]  # without the signed error
    return [[values.double().round(decimals=4).tolist() for values in layer] for layer in best]


def fit_gauge(runs: Observations) -> JsonDict:
    """Fit the trend, the networks and the warning's threshold, as a model's file holds them."""
    logarithms = np.log(np.clip(runs.errors, _SMALLEST, 1))
    weights = _trend(runs.readings, logarithms)
    trend = runs.readings[:, :LINEAR] @ weights
    gauge: JsonDict = dict(zip(Errors._fields, weights.T.tolist(), strict=True))
    gauge["range"] = [runs.readings.min(0).tolist(), runs.readings.max(0).tolist()]
    gauge["centre"] = runs.readings.mean(0).tolist()
    gauge["spread"] = np.maximum(runs.readings.std(0), 0.1).tolist()

    inputs = torch.tensor(standardised(gauge, runs.readings), dtype=torch.float32)
    targets = torch.tensor(np.c_[logarithms - trend, np.arcsinh(100 * runs.bias)]).float()
    folds = torch.tensor(runs.universe % _FOLDS)
    torch.manual_seed(0)
    gauge["networks"] = [_network(inputs, targets, folds == fold) for fold in range(_FOLDS)]

    accurate = np.array([Errors(*errors).excess <= 1 for errors in runs.errors]) & runs.fair
    # Each accurate run is judged by the network that never saw it.
    by_fold = [{**gauge, "networks": [layers]} for layers in gauge["networks"]]
    pairs = zip(runs.readings[accurate], runs.universe[accurate] % _FOLDS, strict=True)
    estimates = [predict(by_fold[fold], readings).excess for readings, fold in pairs]
    threshold = np.quantile(estimates or [1], 1 - _FALSE_ALARMS)
    gauge["threshold"] = float(np.clip(threshold, *_THRESHOLDS))
    return gauge
