"""Estimates a COCA run's final error from its own force solves.

Each solve shows the residual acceleration: how far true gravity is from what the frame expects.
Acting over the gap between two solves, it displaces a particle by an amount that the integrator
sees only roughly. Moments of those displacements are the indicators, and a model's file holds
their regression on the true errors of validation runs, and small networks that correct it.
Those errors are against a many-step run with the model's own forces: N-body if it has pair forces,
and otherwise a particle-mesh run, whose own error is then no part of the estimate.
"""

from collections.abc import Collection, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from coca_mpi.analysis.accuracy import N_BODY_REFERENCE, REFERENCE, Errors, highest_k
from coca_mpi.config.schema import Box, Time
from coca_mpi.config.syntax import JsonDict
from coca_mpi.cosmology.background import Background
from coca_mpi.dynamics.leapfrog import Operators
from coca_mpi.dynamics.stages import Stage

# Stored gauges were fitted with these values, and with the indicators in their present order.
CONTINUOUS = 10  # how many indicators come before those that only name the schedule
_SCHEDULES = 20  # flags: every force, then tuned schedules of 1 to 19 forces
LINEAR = CONTINUOUS + _SCHEDULES + 3  # with "untuned", "ends early" and 1: the regression's inputs
_HISTORY = 8  # points at which each moment is read, from the first solve to the last
LARGEST_CORRECTION = 3.0  # of the logarithm of an error
_EARLY_END = 0.75  # a scale factor
# The two floors are added before a logarithm, so that smaller values hardly count.
_SIZE_FLOOR = 1e-4
_BIAS_FLOOR = 0.05
_TINY = 1e-30  # keeps ratios finite on an undisturbed lattice
_OFF_SCALE = 10  # stands for an indicator that overflowed


class Moments(NamedTuple):
    """Means over particles and axes, each (solves,), in the order of `kick_drift`'s sums.

    g is gravity, and r the residual: what is left of a stage's multiple of g beyond the frame.
    """

    gravity_squared: np.ndarray  # g²
    residual_squared: np.ndarray  # r²
    cross: np.ndarray  # r g
    gravity_fourth: np.ndarray  # g⁴
    residual_fourth: np.ndarray  # r⁴
    cross_fourth: np.ndarray  # r g³


def _unit_displacements(background: Background, times: np.ndarray) -> np.ndarray:
    """Return the displacement that a unit acceleration causes at each solve.

    It is a kick times a drift, averaged over the gap before the solve and, at twice the weight,
    the gap after it.
    """
    operators = Operators(background, "standard")
    kicks = [operators.kick(a, b, b) for a, b in pairwise(times)]
    by_gap = np.abs(kicks * operators.drift(times[:-1], times[1:]))
    return (by_gap[:-1] + 2 * by_gap[1:]) / 3


def _schedule_flags(time: Time, tuned: Collection[int], a_end: float) -> list[bool]:
    every = time.forces == time.steps
    is_tuned = time.placement == "spread" and not every and time.forces in tuned
    by_count = [is_tuned and time.forces == count for count in range(1, _SCHEDULES)]
    return [every, *by_count, not (every or is_tuned), a_end < _EARLY_END]


def indicators(
    moments: Moments,
    solves: Sequence[Stage],
    background: Background,
    box: Box,
    time: Time,
    tuned: Collection[int],
    a_start: float,
    a_end: float,
) -> np.ndarray:
    """Return the vector of numbers from which the gauge predicts a run's errors.

    `solves` are the stages that the `moments` come from, and `tuned` the numbers of forces that
    the model has tunings for.
    """
    times = np.array([a_start, *(stage.force_time for stage in solves), a_end])
    displacement = _unit_displacements(background, times)
    resolution = highest_k(box) * box.cell  # the highest judged wavenumber, in radians per cell

    # Each rms has a twin from fourth moments, its "tail", which the densest regions dominate.
    coupling = np.array([stage.gravity for stage in solves])
    squared = moments.gravity_squared + _TINY
    fourth = moments.gravity_fourth + _TINY
    gravity_rms = np.sqrt(squared)
    gravity_tail = fourth**0.25
    residual_rms = np.sqrt(moments.residual_squared) / coupling
    residual_tail = moments.residual_fourth**0.25 / coupling
    # A residual along gravity means that the frame is too loose, or too tight, on the whole.
    slopes = [moments.cross / squared / coupling, moments.cross_fourth / fourth / coupling]

    sizes = [
        np.linalg.norm(displacement * residual_rms) * resolution,
        np.linalg.norm(displacement * residual_tail) * resolution,
        residual_rms[-1] / gravity_rms[-1],
        residual_tail[-1] / gravity_tail[-1],
        gravity_rms[-1],
        gravity_tail[-1],
        displacement.max(),
        resolution,
    ]
    biases = np.abs([displacement @ slope for slope in slopes])
    continuous = [np.log(np.add(sizes, _SIZE_FLOOR)), np.log(biases + _BIAS_FLOOR)]
    linear = np.concatenate([*continuous, _schedule_flags(time, tuned, a_end), [1.0]])

    # A cluster that the gaps disturb shows in how the moments rise and fall between solves.
    amplitudes = np.array([gravity_rms, gravity_tail, residual_rms, residual_tail])
    series = [*np.log(amplitudes + _SIZE_FLOOR), *np.arcsinh(slopes)]
    positions = np.linspace(0, len(solves) - 1, _HISTORY)
    history = [np.interp(positions, np.arange(len(solves)), values) for values in series]
    setting = [box.particles, box.cell, background.omega_m, a_end, len(solves)]
    return np.concatenate([linear, *history, np.log(setting), [time.placement == "last"]])


def standardised(gauge: JsonDict, readings: np.ndarray) -> np.ndarray:
    """Return the networks' inputs. A box larger than any that they saw counts as the largest."""
    return (np.clip(readings, *gauge["range"]) - gauge["centre"]) / gauge["spread"]


def _correction(layers: list[list[np.ndarray]], values: np.ndarray) -> np.ndarray:
    """Run one of the gauge's small networks, whose `layers` are weights and biases."""
    *hidden, (weights, biases) = layers
    for matrix, offsets in hidden:
        values = np.dot(matrix, values) + offsets
        values = values * (1 + np.tanh(values / 2)) / 2  # SiLU
    return LARGEST_CORRECTION * np.tanh(np.dot(weights, values) + biases)


def predict(gauge: JsonDict, readings: np.ndarray) -> Errors:
    """Predict a run's errors from its `indicators`. Older models have the regression alone."""
    logarithms = np.array([readings[:LINEAR] @ gauge[name] for name in Errors._fields])
    if networks := gauge.get("networks"):
        inputs = standardised(gauge, readings)
        logarithms += np.mean([_correction(layers, inputs) for layers in networks], axis=0)
    return Errors(*np.exp(np.minimum(logarithms, 0)).tolist())


def estimate(gauge: JsonDict, readings: np.ndarray, tiled: bool, n_body: bool = False) -> JsonDict:
    """Estimate one run's largest errors in P(k) and 1 - r², and whether they are too large."""
    errors = predict(gauge, np.nan_to_num(readings, nan=_OFF_SCALE, posinf=_OFF_SCALE))
    return {
        **errors._asdict(),
        "warning": bool(errors.excess > gauge["threshold"]),
        "reference": N_BODY_REFERENCE if n_body else REFERENCE,
        "omits_tiling": tiled,
        "of_this_seed": True,
    }


def in_words(reading: JsonDict) -> str:
    """Describe an `estimate` for the log."""
    power = reading["power"]
    decorrelation = reading["decorrelation"]
    return (
        f"P(k) within about {100 * power:.1f}%, 1 - r^2 about {decorrelation:.2g}, against "
        + reading["reference"]
        + ("; this leaves out the tiling's error" if reading["omits_tiling"] else "")
    )


def advice(time: Time, reading: JsonDict) -> str:
    """Word the warning for an `estimate` that is too large, with its remedy."""
    more = 2 * time.forces
    every = time.forces == time.steps
    if time.placement == "last" and not every:
        remedy = 'raise time.forces, or use time.placement = "spread"'
    elif more < time.steps:
        remedy = f"run again with time.forces = {more}"
    elif every or reading["reference"] == N_BODY_REFERENCE:
        remedy = f"run again with time.forces = {more} and time.steps = {more}"
    else:
        remedy = 'run again with time.forces = "all"'
    return (
        f"this run is probably not accurate to 1% in P(k) and 0.005 in 1 - r^2: the error gauge "
        f"puts {in_words(reading)}. To improve it, {remedy}"
    )
