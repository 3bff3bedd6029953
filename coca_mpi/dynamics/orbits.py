"""What a long step gets wrong inside haloes, and a small network that mends it.

A step longer than an orbit heats a halo and puffs it up. The network sees each particle's state
after a force solve, and adds multiples of its short-range pull, its residual momentum and its
impulse to the move. It sees only scalars, so it has no preferred direction. Its terms vanish where
a step is short beside the local dynamical time.
"""

from typing import Any, NamedTuple

import numpy as np

from coca_mpi.cosmology.background import Background

FEATURES, CONTEXT, HIDDEN, TERMS = 8, 6, 16, 6
_SMALL = 0.01  # lattice cells; shorter moves than this look alike
_RESOLVED = 0.1  # of (ω Δt)²; a step shorter than this needs no help
_SATURATED = 0.3  # of the same; from here on, the terms hardly grow
_VECTORS = [0, 1, 2, 6, 7, 8, 9, 10, 11]  # rows of a state
_FULL_STRENGTH = 24  # forces; with more, the terms fade, so that any network converges on N-body


class Orbits(NamedTuple):
    """The network at one force solve. `drift` and `kick` are α and β of the gap that it covers."""

    weights: dict[str, np.ndarray]
    drift: float
    kick: float
    strength: float
    context: tuple[float, ...]

    @property
    def numbers(self) -> np.ndarray:
        """Those that depend on the cosmology."""
        return np.array([self.drift, self.kick, *self.context])


class OrbitGradient(NamedTuple):
    """A loss's derivatives by what `OrbitTerms` was given."""

    state: np.ndarray
    weights: dict[str, np.ndarray]
    numbers: np.ndarray
    drifted: float


def orbits_at(
    background: Background, a: float, gap: float, forces: int, weights: Any, setting: np.ndarray
) -> Orbits:
    """For a force at `a` that covers a `gap` in a. `setting` is the rest of the context."""
    drift, kick = float(background.drift_rate(a) * gap), float(background.kick_rate(a) * gap)
    context = np.log(drift * kick + 3e-4) / 2 + 2.5, 3 * background.growth(a) - 2, *setting
    strength = min(1.0, _FULL_STRENGTH / forces) ** 2
    return Orbits(weights, drift, kick, strength, tuple(map(float, context)))


def unresolved(orbits: Orbits, stiffness: np.ndarray) -> np.ndarray:
    """The indices of the particles that get terms."""
    return np.flatnonzero(stiffness * (orbits.drift * orbits.kick) > _RESOLVED)


class OrbitTerms:
    """`values`, (6, n), are added to x and to p, after a drift of α = `drifted` from the force.

    `state`, (12, n), is of `unresolved` particles: the five rows of `short_range`, the V-net's
    gate, the residual momentum, and the impulse that is about to be added to it.
    """

    def __init__(self, orbits: Orbits, drifted: float, is_output: bool, state: np.ndarray) -> None:
        self.orbits, self.state, self.share = orbits, state, drifted / orbits.drift
        self.head, weights = "output" if is_output else "advance", orbits.weights
        self.phase = state[3] * (orbits.drift * orbits.kick)  # (ω Δt)², roughly
        # How far the pull, the momentum and the impulse each move a particle in one gap.
        self.moves = moves = state[_VECTORS].reshape(3, 3, -1)
        moves *= np.array([orbits.kick, 1, 1], np.float32)[:, None, None] * orbits.drift
        self.squares = np.einsum("man,man->mn", moves, moves) + _SMALL**2
        self.norms = np.sqrt(self.squares[0] * self.squares[1:])
        self.features = np.concatenate([
            [np.log(self.phase + 0.02) / 2, np.log(state[4] + 0.5) / 2 - 1.5],
            np.log(self.squares) / 4 + 1,
            np.einsum("an,man->mn", moves[0], moves[1:]) / self.norms,
            state[5:6],
        ])  # fmt: skip
        self.context = np.array([*orbits.context, 2 * self.share - 1], np.float32)
        bias = weights["context"] @ self.context + weights["first_bias"]
        self.first = _rectified(weights["first"], bias, self.features)
        self.second = _rectified(weights["second"], weights["second_bias"], self.first)
        self.hidden = self.first + self.second
        self.raw = weights[self.head] @ self.hidden
        self.raw += weights[f"{self.head}_bias"][:, None]
        np.tanh(self.raw, out=self.raw)
        self.onset = orbits.strength * (self.phase - _RESOLVED) / (_SATURATED + self.phase)
        self.mixed = np.einsum("omn,man->oan", self.raw.reshape(2, 3, -1), moves)
        self.units = np.array([self.share, 1 / orbits.drift], np.float32)[:, None, None]
        self.values = (self.mixed * (self.onset * self.units)).reshape(6, -1)
        # Between two forces a particle is on a chord of its orbit, so haloes look smaller there
        # than at the forces. Outputs are levelled with those of half-way.
        self.chord = float(weights.get("chord", [0])[0]) * is_output
        if self.chord:
            self.values[:3] += self.chord * (2 * self.share - 1) ** 2 * self.onset * moves[0]

    def pull_back(self, by_values: np.ndarray) -> OrbitGradient:
        orbits, weights, moves = self.orbits, self.orbits.weights, self.moves
        by_values = by_values.reshape(2, 3, -1)
        along = np.einsum("oan,oan->on", by_values, self.mixed)
        by_mixed = by_values * (self.onset * self.units)
        by_moves = np.einsum("omn,oan->man", self.raw.reshape(2, 3, -1), by_mixed)
        by_raw = np.einsum("oan,man->omn", by_mixed, moves).reshape(6, -1) * (1 - self.raw**2)

        off_centre = 2 * self.share - 1
        levelled = self.chord * np.einsum("an,an->n", by_values[0], moves[0])
        by_moves[0] += self.chord * off_centre**2 * self.onset * by_values[0]
        by_onset = self.units.ravel() @ along + off_centre**2 * levelled

        by_hidden = weights[self.head].T @ by_raw
        by_second = by_hidden * (self.second > 0)
        by_first = (by_hidden + weights["second"].T @ by_second) * (self.first > 0)
        by_weights: dict[str, np.ndarray] = {}
        for name, by_layer, inputs in (
            (self.head, by_raw, self.hidden), ("second", by_second, self.first),
            ("first", by_first, self.features),
        ):  # fmt: skip
            by_weights |= {name: by_layer @ inputs.T, f"{name}_bias": by_layer.sum(1)}
        by_weights["context"] = np.outer(by_weights["first_bias"], self.context)
        by_context = by_weights["first_bias"] @ weights["context"]

        by_features = weights["first"].T @ by_first
        by_products = by_features[5:7] / self.norms
        by_norms = -by_features[5:7] * self.features[5:7]  # by their logarithms
        by_squares = by_features[2:5] / 2 + np.concatenate([[by_norms.sum(0)], by_norms])
        by_moves += moves * (by_squares / self.squares)[:, None]
        by_moves[0] += np.einsum("mn,man->an", by_products, moves[1:])
        by_moves[1:] += by_products[:, None] * moves[0]
        steepness = orbits.strength * (_SATURATED + _RESOLVED) / (_SATURATED + self.phase) ** 2
        by_phase = by_onset * steepness + by_features[0] / (2 * self.phase + 0.04)

        by_state = np.empty_like(self.state)
        by_state[_VECTORS] = by_moves.reshape(9, -1) * orbits.drift
        by_state[:3] *= orbits.kick
        by_state[3] = by_phase * (orbits.drift * orbits.kick)
        by_state[4], by_state[5] = by_features[1] / (2 * self.state[4] + 1), by_features[7]
        by_share, by_inverse = along @ self.onset
        by_share += 2 * by_context[-1] + 4 * off_centre * (levelled @ self.onset)
        # These two are by logarithms.
        by_kick = np.vdot(by_moves[0], moves[0]) + by_phase @ self.phase
        by_drift = by_kick + np.vdot(by_moves[1:], moves[1:])
        by_drift -= by_share * self.share + by_inverse / orbits.drift
        numbers = np.array([by_drift / orbits.drift, by_kick / orbits.kick, *by_context[:-1]])
        return OrbitGradient(by_state, by_weights, numbers, by_share / orbits.drift)


def _rectified(matrix: np.ndarray, bias: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    values = matrix @ inputs
    values += bias[:, None]
    return np.maximum(values, np.zeros(inputs.shape[1], values.dtype), out=values)
