"""The derivative of an `OrbitNetwork`, through its three parts in reverse."""

from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from coca_mpi.dynamics.orbits import (
    CONTEXT,
    RESOLVED,
    SATURATED,
    SHARES,
    TERMS,
    OrbitInputs,
    OrbitNetwork,
)


class OrbitGradient(NamedTuple):
    """A loss's derivatives by what an `OrbitNetwork` was given."""

    inputs: OrbitInputs
    weights: dict[str, np.ndarray]
    numbers: np.ndarray
    drifted: float


def _through_layers(
    network: OrbitNetwork, terms: SimpleNamespace, by_raw: np.ndarray
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The derivatives by the features and by the weights."""
    weights, by_weights = network.weights, dict[str, np.ndarray]()
    by_hidden = weights["head"].T @ by_raw
    by_second = by_hidden * (terms.second > 0)
    by_first = (by_hidden + weights["second"].T @ by_second) * (terms.first > 0)
    for name, by_layer, inputs in (
        ("head", by_raw, terms.first + terms.second), ("second", by_second, terms.first),
        ("first", by_first, terms.features),
    ):  # fmt: skip
        by_weights |= {name: by_layer @ inputs.T, f"{name}_bias": by_layer.sum(1)}
    by_weights["context"] = np.outer(by_weights["first_bias"], network.context)
    return weights["first"].T @ by_first, by_weights


def orbit_pullback(
    network: OrbitNetwork, inputs: np.ndarray, by_values: np.ndarray
) -> OrbitGradient:
    """From an `input_table`, and `by_values`, (2, 3, n)."""
    orbits, count, off_centre = network.orbits, by_values.shape[-1], 2 * network.share - 1
    terms = SimpleNamespace(**network.workings(inputs, count))
    moves, mixed, multiples = (
        v.reshape(len(v) // 3, 3, count) for v in (terms.moves, terms.mixed, terms.multiples)
    )
    (onset,), (phase,) = terms.onset, terms.phase
    units = np.array([network.x_unit, 1 / orbits.drift], np.float32)[:, None, None]

    along = np.einsum("oan,oan->on", by_values, mixed)
    by_mixed = by_values * (onset * units)
    by_moves = np.einsum("omn,oan->man", multiples, by_mixed)
    by_raw = np.einsum("oan,man->omn", by_mixed, moves) * (1 - multiples**2)
    levelled = network.chord * np.einsum("an,an->n", by_values[0], moves[0])
    by_moves[0] += network.chord * off_centre**2 * onset * by_values[0]
    by_onset = units.ravel() @ along + off_centre**2 * levelled

    by_features, by_weights = _through_layers(network, terms, by_raw.reshape(TERMS, count))
    by_context = np.zeros(CONTEXT)
    by_context[: len(network.context)] = by_weights["first_bias"] @ network.weights["context"]

    (by_log_phase, by_log_crowd), by_log_squares, by_cosines, (by_gate,) = np.split(
        by_features, [2, 5, 7]
    )
    by_products, by_log_norms = (
        by_cosines / np.sqrt(terms.squares[0] * terms.squares[1:]),
        -by_cosines * terms.features[5:7],
    )
    by_squares = by_log_squares / 2 + np.vstack([by_log_norms.sum(0), by_log_norms])
    by_moves += moves * (by_squares / terms.squares)[:, None]
    by_moves[0] += np.einsum("mn,man->an", by_products, moves[1:])
    by_moves[1:] += by_products[:, None] * moves[0]
    steepness = network.strength * (SATURATED + RESOLVED) / (SATURATED + phase) ** 2
    by_phase = by_onset * steepness + by_log_phase / (2 * phase + 0.04)
    by_pull, by_momentum, by_impulse = by_moves * orbits.drift
    by_inputs = OrbitInputs(
        by_pull * orbits.kick, by_momentum, by_impulse, by_phase * (orbits.drift * orbits.kick),
        by_log_crowd / (2 * OrbitInputs.of(inputs[:, :count]).crowd + 1), by_gate,
    )  # fmt: skip

    (by_x_unit, by_inverse), (by_linear, by_square) = along @ onset, by_context[SHARES]
    by_share = 16 * network.share * by_square if network.centred else by_x_unit
    by_share += 2 * by_linear + 4 * off_centre * (levelled @ onset)
    by_log_kick = np.vdot(by_moves[0], moves[0]) + by_phase @ phase
    by_log_drift = by_log_kick + np.vdot(by_moves[1:], moves[1:])
    by_log_drift -= by_share * network.share + by_inverse / orbits.drift
    numbers = by_log_drift / orbits.drift, by_log_kick / orbits.kick, *np.delete(by_context, SHARES)
    named = {network.names[role]: values for role, values in by_weights.items()}
    return OrbitGradient(by_inputs, named, np.array(numbers), by_share / orbits.drift)
