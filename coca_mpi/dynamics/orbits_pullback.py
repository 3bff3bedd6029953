"""The derivative of an `OrbitNetwork`. Its code is found by tracing the network's own."""

import itertools
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from coca_mpi.dynamics.orbits import (
    CONTEXT,
    INPUTS,
    LAYERS,
    SCALARS,
    SHARES,
    OrbitInputs,
    OrbitNetwork,
    orbit_terms,
)
from coca_mpi.kernels.jit import kernel
from coca_mpi.kernels.tracing import Traced, retrace
from coca_mpi.kernels.vectors import WIDTH, Arguments, Vector


class OrbitGradient(NamedTuple):
    """A loss's derivatives by what an `OrbitNetwork` was made from."""

    weights: dict[str, np.ndarray]
    numbers: np.ndarray
    drifted: float


def _emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    given = Arguments(context, builder, signature.args, values)
    inputs, numbers, first, by_terms, by_inputs, by_numbers = given.values
    trace, whole = list[Traced](), first.type

    def row(index: int) -> Traced:
        values = partial(Vector.load, builder, given.at(inputs, first, index), WIDTH)
        return Traced(trace, values, deliver=lambda by: by.store(given.at(by_inputs, first, index)))

    def number(index: int) -> Traced:
        """It is loaded anew for each use, since hundreds would not stay in registers."""
        address, total = given.at(numbers, whole(index)), given.at(by_numbers, whole(index * WIDTH))
        return Traced(
            trace, lambda: Vector.filled(builder, builder.load(address), WIDTH),
            deliver=lambda by: (Vector.load(builder, total, WIDTH) + by).store(total),
        )  # fmt: skip

    rows = OrbitInputs.of(list(map(row, range(INPUTS))))
    for index, term in enumerate(orbit_terms(rows, map(number, itertools.count()))):
        term.by = Vector.load(builder, given.at(by_terms, first, index), WIDTH)
    retrace(trace)
    return context.get_dummy_value()


@intrinsic
def _one_vector(
    context: Any, inputs: Any, numbers: Any, first: Any, by_terms: Any, by_inputs: Any,
    by_numbers: Any,
) -> Any:  # fmt: skip
    return types.void(inputs, numbers, types.int64, by_terms, by_inputs, by_numbers), _emit


@kernel
def _pull_back(
    inputs: np.ndarray, numbers: np.ndarray, by_terms: np.ndarray, by_inputs: np.ndarray,
    by_numbers: np.ndarray,
) -> None:  # fmt: skip
    for first in range(0, inputs.shape[1] - WIDTH + 1, WIDTH):
        _one_vector(inputs, numbers, first, by_terms, by_inputs, by_numbers)


def terms_pullback(
    network: OrbitNetwork, inputs: np.ndarray, by_terms: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The derivatives by an `input_table` and by the network's `numbers`. `by_terms` is shaped
    like the `terms`, and is zero past the last particle."""
    by_inputs, lanes = np.empty_like(inputs), np.zeros((len(network.numbers), WIDTH), np.float32)
    _pull_back(inputs, network.numbers, by_terms, by_inputs, lanes)
    return by_inputs, lanes.sum(1, dtype=float)


def numbers_pullback(network: OrbitNetwork, by_numbers: np.ndarray) -> OrbitGradient:
    """Of `OrbitNetwork.numbers`."""
    drift, share, weights = network.orbits.drift, network.share, network.weights
    (by_drift, by_kick, _, by_x_unit, by_p_unit, by_chord), rest = np.split(by_numbers, [SCALARS])
    by_weights = dict[str, np.ndarray]()
    for name in LAYERS:
        outputs, inputs = weights[name].shape
        layer, rest = np.split(rest, [outputs * (inputs + 1)])
        layer = layer.reshape(outputs, -1)
        by_weights |= {name: layer[:, :-1], f"{name}_bias": layer[:, -1]}
    by_weights["context"] = np.outer(by_weights["first_bias"], network.context)
    by_context = np.zeros(CONTEXT)
    by_context[: len(network.context)] = by_weights["first_bias"] @ weights["context"]

    by_linear, by_square = by_context[SHARES]
    by_share = 16 * share * by_square if network.centred else by_x_unit
    by_share += 2 * by_linear + 4 * (2 * share - 1) * network.chord * by_chord
    by_drift -= by_share * share / drift + by_p_unit / drift**2
    named = {network.names[role]: values for role, values in by_weights.items()}
    numbers = np.array([by_drift, by_kick, *np.delete(by_context, SHARES)])
    return OrbitGradient(named, numbers, by_share / drift)
