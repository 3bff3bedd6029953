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
SMALL = 0.01  # lattice cells; shorter moves than this look alike
RESOLVED = 0.1  # of (ω Δt)²; a step shorter than this needs no help
SATURATED = 0.3  # of the same; from here on, the terms hardly grow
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
    return np.flatnonzero(stiffness * (orbits.drift * orbits.kick) > RESOLVED)


class OrbitInputs(NamedTuple):
    """Of n `unresolved` particles. The first three are (3, n); see `Forces`."""

    pull: np.ndarray
    momentum: np.ndarray  # the residual one
    impulse: np.ndarray  # which is about to be added to it
    stiffness: np.ndarray
    crowd: np.ndarray
    gate: np.ndarray  # the V-net's


class OrbitTerms:
    """`values`, (2, 3, n), are added to x and to p, after a drift of α = `drifted` from the force.

    What leads to them is kept for `orbit_pullback`.
    """

    def __init__(self, orbits: Orbits, drifted: float, is_output: bool, given: OrbitInputs) -> None:
        self.orbits, self.given, self.share = orbits, given, drifted / orbits.drift
        self.head, weights = "output" if is_output else "advance", orbits.weights

        # What it sees. `moves` are how far each of the three vectors takes a particle in one gap.
        self.phase = given.stiffness * (orbits.drift * orbits.kick)  # (ω Δt)², roughly
        vectors = given.pull * orbits.kick, given.momentum, given.impulse
        self.moves = moves = np.stack(vectors) * orbits.drift
        self.squares = np.einsum("man,man->mn", moves, moves) + SMALL**2
        self.norms = np.sqrt(self.squares[0] * self.squares[1:])
        self.cosines = np.einsum("an,man->mn", moves[0], moves[1:]) / self.norms
        sizes = np.log(self.phase + 0.02) / 2, np.log(given.crowd + 0.5) / 2 - 1.5
        self.features = np.vstack([*sizes, np.log(self.squares) / 4 + 1, self.cosines, given.gate])
        self.context = np.array([*orbits.context, 2 * self.share - 1], np.float32)

        # Two layers, and a multiple of each move for x and for p.
        bias = weights["context"] @ self.context + weights["first_bias"]
        self.first = _rectified(weights["first"], bias, self.features)
        self.second = _rectified(weights["second"], weights["second_bias"], self.first)
        raw = (
            weights[self.head] @ (self.first + self.second) + weights[f"{self.head}_bias"][:, None]
        )
        self.multiples = np.tanh(raw, out=raw).reshape(2, 3, -1)

        self.onset = orbits.strength * (self.phase - RESOLVED) / (SATURATED + self.phase)
        self.mixed = np.einsum("omn,man->oan", self.multiples, moves)
        self.units = np.array([self.share, 1 / orbits.drift], np.float32)[:, None, None]
        self.values = self.mixed * (self.onset * self.units)
        # Between two forces a particle is on a chord of its orbit, so haloes look smaller there
        # than at the forces. Outputs are levelled with those of half-way.
        self.chord = float(weights.get("chord", [0])[0]) * is_output
        if self.chord:
            self.values[0] += self.chord * (2 * self.share - 1) ** 2 * self.onset * moves[0]


def _rectified(matrix: np.ndarray, bias: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    values = matrix @ inputs
    values += bias[:, None]
    return np.maximum(values, np.zeros(inputs.shape[1], values.dtype), out=values)
