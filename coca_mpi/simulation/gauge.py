"""Estimates a COCA run's final error from its own force solves.

Each solve shows the residual acceleration: how far true gravity is from what the frame expects.
Acting over the gap between two solves, it displaces a particle by an amount that the integrator
sees only roughly. Moments of those displacements are the indicators, and a model's file holds
their regression on the true errors of validation runs, and small networks that correct it.
Those errors are against a particle-mesh run, so the mesh's own error is no part of the estimate.
"""

from itertools import pairwise
from typing import Any

import numpy as np

from coca_mpi.analysis.accuracy import REFERENCE, Errors, highest_k
from coca_mpi.dynamics.leapfrog import Operators
from coca_mpi.simulation.setup import Setup

CONTINUOUS = 10  # how many indicators come before those that only name the schedule
_SCHEDULES = 20
LINEAR = CONTINUOUS + _SCHEDULES + 3  # how many the regression uses; its correction uses all
_HISTORY = 8  # points at which each moment is read, from the first solve to the last
LARGEST_CORRECTION = 3.0  # of the logarithm of an error
_FLOOR = 1e-4


def indicators(setup: Setup, moments: dict[int, np.ndarray], end: float) -> np.ndarray | None:
    """For a run that ended at the scale factor `end`. None if it solved for no force."""
    if not moments or setup.model is None:
        return None
    config, stages = setup.config, [setup.stages[index] for index in moments]
    sums = np.array(list(moments.values())).T
    gg, rr, rg, gggg, rrrr, rggg = sums[:6] / sums[6]
    strength = np.array([stage.gravity for stage in stages])
    times = np.array([config.initial.a_start, *(stage.force_time for stage in stages), end])
    operators = Operators(setup.background, "standard")
    kicks = [operators.kick(a, b, b) for a, b in pairwise(times)]
    gaps = np.abs(kicks * operators.drift(times[:-1], times[1:]))
    # The displacement from unit acceleration, in units of the shortest judged wavelength.
    resolution = highest_k(config.box) * config.box.cell
    lever = (gaps[:-1] + 2 * gaps[1:]) / 3
    typical, extreme = np.sqrt(rr) / strength, rrrr**0.25 / strength
    gg, gggg = gg + 1e-30, gggg + 1e-30
    sizes = [
        np.linalg.norm(lever * typical) * resolution,
        np.linalg.norm(lever * extreme) * resolution,
        typical[-1] / np.sqrt(gg[-1]),
        extreme[-1] / gggg[-1] ** 0.25,
        np.sqrt(gg[-1]),
        gggg[-1] ** 0.25,
        lever.max(),
        resolution,
    ]
    # A residual along gravity means that the frame is too loose, or too tight, on the whole.
    biases = [lever @ (rg / gg / strength), lever @ (rggg / gggg / strength)]
    time, schedule = config.time, np.zeros(_SCHEDULES + 2)
    tuned = (
        time.placement == "spread"
        and time.forces < time.steps
        and time.forces in setup.model.tunings
    )
    schedule[time.forces if tuned else 0 if time.forces == time.steps else -2] = 1
    schedule[-1] = end < 0.75
    linear = [np.log(np.add(sizes, _FLOOR)), np.log(np.abs(biases) + 0.05), schedule, [1.0]]
    # A cluster that the gaps disturb shows in how the moments rise and fall between solves.
    series = [*np.log(np.array([np.sqrt(gg), gggg**0.25, typical, extreme]) + _FLOOR)]
    series += [np.arcsinh(rg / gg / strength), np.arcsinh(rggg / gggg / strength)]
    places = np.linspace(0, len(stages) - 1, _HISTORY)
    history = [np.interp(places, np.arange(len(stages)), values) for values in series]
    setting = [config.box.particles, config.box.cell, config.cosmology.omega_m, end, len(stages)]
    return np.concatenate([*linear, *history, np.log(setting), [time.placement == "last"]])


def standardised(gauge: dict[str, Any], readings: np.ndarray) -> np.ndarray:
    """The networks' inputs. A box larger than any that they saw counts as the largest."""
    return (np.clip(readings, *gauge["range"]) - gauge["centre"]) / gauge["spread"]


def _correction(layers: list[list[Any]], values: np.ndarray) -> np.ndarray:
    *hidden, (weights, biases) = layers
    for matrix, offsets in hidden:
        values = np.dot(matrix, values) + offsets
        values = values * (1 + np.tanh(values / 2)) / 2  # SiLU
    return LARGEST_CORRECTION * np.tanh(np.dot(weights, values) + biases)


def predict(gauge: dict[str, Any], readings: np.ndarray) -> Errors:
    """Older models have the regression alone."""
    logarithms = np.array([readings[:LINEAR] @ gauge[name] for name in Errors._fields])
    if networks := gauge.get("networks"):
        inputs = standardised(gauge, readings)
        logarithms += np.mean([_correction(layers, inputs) for layers in networks], axis=0)
    return Errors(*np.exp(np.minimum(logarithms, 0)).tolist())


def estimate(setup: Setup, readings: np.ndarray | None) -> dict[str, Any] | None:
    """The largest errors in P(k) and in 1 - r² of this one run, and whether they are too large.

    None if the run solved for no force, or its model has no gauge.
    """
    if readings is None or setup.model is None or not setup.model.gauge:
        return None
    gauge = setup.model.gauge
    errors = predict(gauge, np.nan_to_num(readings, nan=10, posinf=10))
    return {
        **errors._asdict(),
        "warning": bool(errors.excess > gauge["threshold"]),
        "reference": REFERENCE,
        "omits_tiling": setup.config.tiling.mode == "scola",
    }


def in_words(reading: dict[str, Any]) -> str:
    power, decorrelation = reading["power"], reading["decorrelation"]
    return (
        f"P(k) within about {100 * power:.1f}%, 1 - r^2 about {decorrelation:.2g}, against "
        f"{REFERENCE}" + ("; this leaves out the tiling's error" if reading["omits_tiling"] else "")
    )


def advice(setup: Setup, reading: dict[str, Any]) -> str:
    time = setup.config.time
    if time.forces == time.steps:
        remedy = f"raise time.steps to {2 * time.steps}"
    elif time.placement == "last":
        remedy = 'raise time.forces, or use time.placement = "spread"'
    else:
        more = 2 * time.forces if 2 * time.forces < time.steps else '"all"'
        remedy = f"run again with time.forces = {more}"
    return (
        f"this run is probably not accurate to 1% in P(k) and 0.005 in 1 - r^2: the error gauge "
        f"puts {in_words(reading)}. To improve it, {remedy}"
    )
