"""The derivative of `OrbitTerms`, through its three parts in reverse."""

from typing import NamedTuple

import numpy as np

from coca_mpi.dynamics.orbits import RESOLVED, SATURATED, TERMS, OrbitInputs, OrbitTerms


class OrbitGradient(NamedTuple):
    """A loss's derivatives by what `OrbitTerms` was given."""

    inputs: OrbitInputs
    weights: dict[str, np.ndarray]
    numbers: np.ndarray
    drifted: float


def _through_layers(
    terms: OrbitTerms, by_raw: np.ndarray
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The derivatives by the features and by the weights."""
    weights, by_weights = terms.orbits.weights, dict[str, np.ndarray]()
    by_hidden = weights[terms.head].T @ by_raw
    by_second = by_hidden * (terms.second > 0)
    by_first = (by_hidden + weights["second"].T @ by_second) * (terms.first > 0)
    for name, by_layer, inputs in (
        (terms.head, by_raw, terms.first + terms.second), ("second", by_second, terms.first),
        ("first", by_first, terms.features),
    ):  # fmt: skip
        by_weights |= {name: by_layer @ inputs.T, f"{name}_bias": by_layer.sum(1)}
    by_weights["context"] = np.outer(by_weights["first_bias"], terms.context)
    return weights["first"].T @ by_first, by_weights


def orbit_pullback(terms: OrbitTerms, by_values: np.ndarray) -> OrbitGradient:
    orbits, moves, off_centre = terms.orbits, terms.moves, 2 * terms.share - 1
    along = np.einsum("oan,oan->on", by_values, terms.mixed)
    by_mixed = by_values * (terms.onset * terms.units)
    by_moves = np.einsum("omn,oan->man", terms.multiples, by_mixed)
    by_raw = np.einsum("oan,man->omn", by_mixed, moves) * (1 - terms.multiples**2)
    levelled = terms.chord * np.einsum("an,an->n", by_values[0], moves[0])
    by_moves[0] += terms.chord * off_centre**2 * terms.onset * by_values[0]
    by_onset = terms.units.ravel() @ along + off_centre**2 * levelled

    by_features, by_weights = _through_layers(terms, by_raw.reshape(TERMS, -1))
    by_context = by_weights["first_bias"] @ orbits.weights["context"]

    (by_log_phase, by_log_crowd), by_log_squares, by_cosines, (by_gate,) = np.split(
        by_features, [2, 5, 7]
    )
    by_products, by_log_norms = by_cosines / terms.norms, -by_cosines * terms.cosines
    by_squares = by_log_squares / 2 + np.vstack([by_log_norms.sum(0), by_log_norms])
    by_moves += moves * (by_squares / terms.squares)[:, None]
    by_moves[0] += np.einsum("mn,man->an", by_products, moves[1:])
    by_moves[1:] += by_products[:, None] * moves[0]
    steepness = orbits.strength * (SATURATED + RESOLVED) / (SATURATED + terms.phase) ** 2
    by_phase = by_onset * steepness + by_log_phase / (2 * terms.phase + 0.04)
    by_pull, by_momentum, by_impulse = by_moves * orbits.drift
    by_inputs = OrbitInputs(
        by_pull * orbits.kick, by_momentum, by_impulse, by_phase * (orbits.drift * orbits.kick),
        by_log_crowd / (2 * terms.given.crowd + 1), by_gate,
    )  # fmt: skip

    by_share, by_inverse = along @ terms.onset
    by_share += 2 * by_context[-1] + 4 * off_centre * (levelled @ terms.onset)
    by_log_kick = np.vdot(by_moves[0], moves[0]) + by_phase @ terms.phase
    by_log_drift = by_log_kick + np.vdot(by_moves[1:], moves[1:])
    by_log_drift -= by_share * terms.share + by_inverse / orbits.drift
    numbers = np.array([by_log_drift / orbits.drift, by_log_kick / orbits.kick, *by_context[:-1]])
    return OrbitGradient(by_inputs, by_weights, numbers, by_share / orbits.drift)
