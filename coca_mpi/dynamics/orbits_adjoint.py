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
    inputs, numbers, first, grad_terms, grad_inputs, grad_numbers = given.values
    trace = list[Traced]()
    whole = first.type

    def row(index: int) -> Traced:
        values = partial(Vector.load, builder, given.at(inputs, first, index), WIDTH)
        return Traced(
            trace, values, deliver=lambda by: by.store(given.at(grad_inputs, first, index))
        )

    def number(index: int) -> Traced:
        """It is loaded anew for each use, since hundreds would not stay in registers."""
        address = given.at(numbers, whole(index))
        total = given.at(grad_numbers, whole(index * WIDTH))
        return Traced(
            trace,
            lambda: Vector.filled(builder, builder.load(address), WIDTH),
            deliver=lambda by: (Vector.load(builder, total, WIDTH) + by).store(total),
        )

    rows = OrbitInputs.of(list(map(row, range(INPUTS))))
    for index, term in enumerate(orbit_terms(rows, map(number, itertools.count()))):
        term.by = Vector.load(builder, given.at(grad_terms, first, index), WIDTH)
    retrace(trace)
    return context.get_dummy_value()


@intrinsic
def _one_vector(
    context: Any,
    inputs: Any,
    numbers: Any,
    first: Any,
    grad_terms: Any,
    grad_inputs: Any,
    grad_numbers: Any,
) -> Any:
    return types.void(inputs, numbers, types.int64, grad_terms, grad_inputs, grad_numbers), _emit


@kernel
def _adjoint(
    inputs: np.ndarray,
    numbers: np.ndarray,
    grad_terms: np.ndarray,
    grad_inputs: np.ndarray,
    grad_numbers: np.ndarray,
) -> None:
    for first in range(0, inputs.shape[1] - WIDTH + 1, WIDTH):
        _one_vector(inputs, numbers, first, grad_terms, grad_inputs, grad_numbers)


def terms_adjoint(
    network: OrbitNetwork, inputs: np.ndarray, grad_terms: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The derivatives by an `input_table` and by the network's `numbers`. `grad_terms` is shaped
    like the `terms`, and is zero past the last particle."""
    grad_inputs = np.empty_like(inputs)
    lanes = np.zeros((len(network.numbers), WIDTH), np.float32)
    _adjoint(inputs, network.numbers, grad_terms, grad_inputs, lanes)
    return grad_inputs, lanes.sum(1, dtype=float)


def numbers_adjoint(network: OrbitNetwork, grad_numbers: np.ndarray) -> OrbitGradient:
    """Of `OrbitNetwork.numbers`."""
    drift = network.orbits.drift
    share = network.share
    weights = network.weights
    (grad_drift, grad_kick, _, grad_x_unit, grad_p_unit, grad_chord), rest = np.split(
        grad_numbers, [SCALARS]
    )
    grad_weights = dict[str, np.ndarray]()
    for name in LAYERS:
        outputs, inputs = weights[name].shape
        layer, rest = np.split(rest, [outputs * (inputs + 1)])
        layer = layer.reshape(outputs, -1)
        grad_weights |= {name: layer[:, :-1], f"{name}_bias": layer[:, -1]}
    grad_weights["context"] = np.outer(grad_weights["first_bias"], network.context)
    grad_context = np.zeros(CONTEXT)
    grad_context[: len(network.context)] = grad_weights["first_bias"] @ weights["context"]

    grad_linear, grad_square = grad_context[SHARES]
    grad_share = 16 * share * grad_square if network.centred else grad_x_unit
    grad_share += 2 * grad_linear + 4 * (2 * share - 1) * network.chord * grad_chord
    grad_drift -= grad_share * share / drift + grad_p_unit / drift**2
    named = {network.names[role]: values for role, values in grad_weights.items()}
    numbers = np.array([grad_drift, grad_kick, *np.delete(grad_context, SHARES)])
    return OrbitGradient(named, numbers, grad_share / drift)
