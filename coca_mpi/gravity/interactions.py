"""What one particle adds to the sums of another, as vector code with a pair in each lane.

A particle is a list of columns, its position first. Each class names one kind of sum, and holds a
`PairLaw.packed`; the pair loops are compiled once for each class that is used.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from coca_mpi.kernels.vectors import Vector

DEGREE = 5  # of the polynomial in r² for the mesh's share of the force
EDGE = 0.01  # of the squared cutoff


class Pair:
    """`law` is h², the squared cutoff, and the polynomial. `number` makes a constant vector."""

    def __init__(
        self, law: list[Vector], number: Callable[[float], Vector], target: list[Vector],
        source: list[Vector],
    ) -> None:  # fmt: skip
        self.core, self.cutoff, *self.polynomial = law
        self.number, self.target, self.source = number, target, source
        x, y, z = self.offset = [source[axis] - target[axis] for axis in range(3)]
        self.square = x * x + y * y + z * z
        self.inverse = self.square.at_least(self.core).inverse_root()
        self.newton = self.inverse * self.inverse * self.inverse

    def within_cutoff(self, value: Vector) -> Vector:
        return value.where(self.square.below(self.cutoff), self.number(0))

    def _evaluated(self, coefficients: list[Vector]) -> Vector:
        value = coefficients[0]
        for coefficient in coefficients[1:]:
            value = value * self.square + coefficient
        return value

    def strength(self) -> Vector:
        """The force over the separation: 1 / max(r, h)³, less the mesh's share."""
        return self.within_cutoff(self.newton - self._evaluated(self.polynomial))

    def room(self) -> Vector:
        """cutoff² - r², or zero."""
        return (self.cutoff - self.square).at_least(self.number(0))

    def slopes(self) -> tuple[Vector, Vector]:
        """The derivatives of `strength` by r² and by h²."""
        steep = self.number(-1.5) * self.newton * self.inverse * self.inverse
        by_core = steep.where(self.square.below(self.core), self.number(0))
        derived = [self.number(DEGREE - n) * c for n, c in enumerate(self.polynomial[:-1])]
        # The force ends in a small step. Over many pairs that counts, so it is spread over a shell.
        width = self.number(EDGE) * self.cutoff
        step = self.strength() * self.inverse * self.inverse * self.number(1 / EDGE)
        step = step.where(self.room().below(width), self.number(0))
        return self.within_cutoff(steep - by_core - step - self._evaluated(derived)), by_core


class Pull(NamedTuple):
    """From positions: the force."""

    law: np.ndarray


class CrowdedPull(NamedTuple):
    """From positions: the force, then the sums of `strength` and of `room` squared.

    A particle is in its own sums.
    """

    law: np.ndarray


class Pullback(NamedTuple):
    """From positions and a loss's derivatives by the five sums of `CrowdedPull`: its derivative by
    the position, then this particle's term in its derivative by h²."""

    law: np.ndarray


def _pull(pair: Pair) -> list[Vector]:
    strength = pair.strength()
    return [strength * offset for offset in pair.offset]


def _crowded_pull(pair: Pair) -> list[Vector]:
    return [*_pull(pair), pair.strength(), pair.room() * pair.room()]


def _pullback(pair: Pair) -> list[Vector]:
    """Each pair is in the sums of both its ends, so no source needs an answer."""
    mine, theirs, number = pair.target[3:], pair.source[3:], pair.number
    gaps = [theirs[axis] - mine[axis] for axis in range(3)]
    x, y, z = (gap * offset for gap, offset in zip(gaps, pair.offset, strict=True))
    by_strength = mine[3] + theirs[3] - (x + y + z)
    by_square, by_core = pair.slopes()
    along = number(4) * pair.room() * (mine[4] + theirs[4]) - number(2) * by_square * by_strength
    strength = pair.strength()
    moves = [strength * gap + along * offset for gap, offset in zip(gaps, pair.offset, strict=True)]
    return [*moves, number(0.5) * by_core * by_strength]


class Form(NamedTuple):
    terms: Callable[[Pair], list[Vector]]
    columns: int
    sums: int


Interaction = Pull | CrowdedPull | Pullback
FORMS = {
    Pull: Form(_pull, 3, 3),
    CrowdedPull: Form(_crowded_pull, 3, 5),
    Pullback: Form(_pullback, 8, 4),
}
