"""What a long step gets wrong inside haloes, and a small network that mends it.

A step longer than an orbit heats a halo and puffs it up. The network sees each particle's state
after a force solve, and adds multiples of its short-range pull, its residual momentum and its
impulse to the move. It sees only scalars, so it has no preferred direction. Its terms vanish where
a step is short beside the local dynamical time.
"""

import itertools
import operator
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from coca_mpi.cosmology.background import Background
from coca_mpi.kernels.jit import kernel
from coca_mpi.kernels.vectors import WIDTH, Arguments, Vector, dot

INPUTS = 12
FEATURES = 8
CONTEXT = 13
HIDDEN = 16
TERMS = 6
SCALARS = 6
LAYERS = ("first", "second", "head")  # in the order of `OrbitNetwork.numbers`
_SMALL = 0.01  # lattice cells; shorter moves than this look alike
RESOLVED = 0.1  # of (ω Δt)²; a step shorter than this needs no help
SATURATED = 0.3  # of the same; from here on, the terms hardly grow
# Forces; with more, the terms fade, so that any network converges on N-body.
_FULL_STRENGTH = 24
_FULL_STRENGTH_IF_CENTRED = 64
# Past so many forces, the errors of the terms that change the run add up: they fade to this share.
_FULL_FEEDBACK = 20
_LEAST_FEEDBACK = 0.5
TRUNK = ("first", "first_bias", "context", "second", "second_bias")
SHARES = slice(5, 7)  # where in the context a move's own two terms stand


def is_centred(weights: Any) -> bool:
    """Whether outputs are made from the nearest force, by a trunk of their own. Models before
    format 3 make them from the last force, and read only the first six terms of the context."""
    return "output_first" in weights


class Orbits(NamedTuple):
    """The network at one force solve. `drift` and `kick` are α and β of the gap that it covers."""

    weights: dict[str, np.ndarray]
    drift: float
    kick: float
    strength: float
    context: tuple[float, ...]
    feedback: float = 1.0  # a further factor on the strength of an advance

    @property
    def numbers(self) -> np.ndarray:
        """Those that depend on the cosmology."""
        return np.array([self.drift, self.kick, *self.context])


def orbits_at(
    background: Background, a: float, gap: float, forces: int, weights: Any, setting: np.ndarray
) -> Orbits:
    """For a force at `a` that covers a `gap` in a. `setting` is from `setting_terms`."""
    drift = float(background.drift_rate(a) * gap)
    kick = float(background.kick_rate(a) * gap)
    full = _FULL_STRENGTH_IF_CENTRED if is_centred(weights) else _FULL_STRENGTH
    late = 3 * background.growth(a) - 2
    many = np.log(min(forces, full) / 12)
    cell = setting[0]
    products = many * late, many * cell, late * cell, late * late
    context = np.log(drift * kick + 3e-4) / 2 + 2.5, late, *setting, many, *np.divide(products, 2)
    strength = min(1.0, full / forces) ** 2
    feedback = min(max(_FULL_FEEDBACK / forces, _LEAST_FEEDBACK), 1) if is_centred(weights) else 1
    return Orbits(weights, drift, kick, strength, tuple(map(float, context)), feedback)


def unresolved(orbits: Orbits, stiffness: np.ndarray) -> np.ndarray:
    """The indices of the particles that get terms."""
    return np.flatnonzero(stiffness * (orbits.drift * orbits.kick) > RESOLVED)


class OrbitInputs(NamedTuple):
    """Of `unresolved` particles: three vectors and three scalars. See `Forces`."""

    pull: Any
    momentum: Any  # the residual one
    impulse: Any  # which is about to be added to it
    stiffness: Any
    crowd: Any
    gate: Any  # the V-net's

    @classmethod
    def of(cls, rows: Any) -> "OrbitInputs":
        return cls(rows[:3], rows[3:6], rows[6:9], *rows[9:])


def input_table(count: int) -> tuple[np.ndarray, OrbitInputs]:
    """Room for so many particles in whole vectors, and its rows by name."""
    vectors = -(-count // WIDTH) | 1  # odd, so that the rows spread over the cache
    table = np.empty((INPUTS, vectors * WIDTH), np.float32)
    table[:, count:] = 1
    return table, OrbitInputs.of(table[:, :count])


def orbit_terms(given: OrbitInputs, numbers: Iterator[Any]) -> list[Any]:
    """The network, in `Vector`s with a particle in each lane, or in `Traced` ones. `numbers` are
    those of an `OrbitNetwork`."""

    def layer(outputs: int, inputs: list[Any]) -> list[Any]:
        return [
            dot(inputs, list(islice(numbers, len(inputs)))) + next(numbers) for _ in range(outputs)
        ]

    drift, kick, strength, x_unit, p_unit, chord = islice(numbers, SCALARS)
    # What it sees. `moves` are how far each of the three vectors takes a particle in one gap.
    phase = given.stiffness * (drift * kick)  # (ω Δt)², roughly
    scales = (given.pull, drift * kick), (given.momentum, drift), (given.impulse, drift)
    moves = [[each * scale for each in vector] for vector, scale in scales]
    squares = [dot(move, move) + _SMALL**2 for move in moves]
    cosines = [dot(moves[0], moves[m]) * (squares[0] * squares[m]).inverse_root() for m in (1, 2)]
    sizes = [(phase + 0.02).log() * 0.5, (given.crowd + 0.5).log() * 0.5 - 1.5]
    features = [*sizes, *(square.log() * 0.25 + 1 for square in squares), *cosines, given.gate]

    # Two layers, and a multiple of each move for x and for p.
    first = [each.at_least(0) for each in layer(HIDDEN, features)]
    second = [each.at_least(0) for each in layer(HIDDEN, first)]
    multiples = [each.tanh() for each in layer(TERMS, list(map(operator.add, first, second)))]
    mixed = [
        dot(row, axis)
        for row in (multiples[:3], multiples[3:])
        for axis in zip(*moves, strict=True)
    ]

    onset = strength * (phase - RESOLVED) / (phase + SATURATED)
    to_x = [
        onset * (each * x_unit + pull * chord) for each, pull in zip(mixed, moves[0], strict=False)
    ]
    return to_x + [onset * each * p_unit for each in mixed[3:]]


def _emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    given = Arguments(context, builder, signature.args, values)
    inputs, numbers, first, out = given.values
    addresses = (given.at(numbers, first.type(n)) for n in itertools.count())
    numbers_in_turn = (Vector.filled(builder, builder.load(at), WIDTH) for at in addresses)
    rows = [Vector.load(builder, given.at(inputs, first, row), WIDTH) for row in range(INPUTS)]
    for row, term in enumerate(orbit_terms(OrbitInputs.of(rows), numbers_in_turn)):
        term.store(given.at(out, first, row))
    return context.get_dummy_value()


@intrinsic
def _one_vector(context: Any, inputs: Any, numbers: Any, first: Any, out: Any) -> Any:
    return types.void(inputs, numbers, types.int64, out), _emit


@kernel
def _evaluate(inputs: np.ndarray, numbers: np.ndarray, out: np.ndarray) -> None:
    for first in range(0, inputs.shape[1] - WIDTH + 1, WIDTH):
        _one_vector(inputs, numbers, first, out)


class OrbitNetwork:
    """For one move, whose drift from the force is α = `drifted`."""

    def __init__(self, orbits: Orbits, drifted: float, is_output: bool) -> None:
        self.orbits, self.share, given = orbits, drifted / orbits.drift, orbits.weights
        self.centred = is_output and is_centred(given)
        head = "output" if is_output else "advance"
        self.names = {name: "output_" * self.centred + name for name in TRUNK}
        self.names |= {"head": head, "head_bias": f"{head}_bias"}
        weights = self.weights = {role: given[name] for role, name in self.names.items()}
        shares = 2 * self.share - 1, 8 * self.share**2 * self.centred
        context = np.insert(np.array(orbits.context, np.float32), SHARES.start, shares)
        self.context = context[: weights["context"].shape[1]]
        # Between two forces a particle is on a chord of its orbit, so haloes look smaller there
        # than at the forces. Outputs that are not centred are levelled with those of half-way.
        self.chord = float(given.get("chord", [0])[0]) * is_output
        biases = {name: weights[f"{name}_bias"] for name in LAYERS}
        biases["first"] = biases["first"] + weights["context"] @ self.context
        layers = [np.c_[weights[name], bias].ravel() for name, bias in biases.items()]
        x_unit = 0.5 if self.centred else self.share
        units = x_unit, 1 / orbits.drift, self.chord * (2 * self.share - 1) ** 2
        strength = orbits.strength * (1 if is_output else orbits.feedback)
        scalars = orbits.drift, orbits.kick, strength, *units
        self.numbers = np.concatenate([scalars, *layers]).astype(np.float32)

    def terms(self, inputs: np.ndarray) -> np.ndarray:
        """What is added to x and to p, (6, n), from an `input_table`."""
        _evaluate(inputs, self.numbers, out := np.empty((6, inputs.shape[1]), np.float32))
        return out
