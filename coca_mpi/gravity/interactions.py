"""What one particle adds to the sums of another, as vector code with a pair in each lane.

A particle is a list of columns, its position first. Each class names one kind of sum, and holds a
`PairLaw.packed`; the pair loops are compiled once for each class that is used.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from coca_mpi.kernels.jit import inline
from coca_mpi.kernels.vectors import Vector, dot, polynomial

DEGREE = 5  # of the polynomial in r² for the mesh's share of the force
EDGE = 0.01  # of the squared cutoff


class Pair:
    """`law` is h², the squared cutoff, and the polynomial."""

    def __init__(self, law: list[Vector], target: list[Vector], source: list[Vector]) -> None:
        self.core, self.cutoff, *self.polynomial = law
        self.target = target
        self.source = source
        self.offset = [source[axis] - target[axis] for axis in range(3)]
        self.square = dot(self.offset, self.offset)
        softened = self.square.at_least(self.core)
        self.inverse = softened.inverse_root()
        self.newton = softened.inverse_root_cubed()
        self.near = self.square.below(self.cutoff)
        # The force over the separation: 1 / max(r, h)³, less the mesh's share.
        self.strength = (self.newton - polynomial(self.polynomial, self.square)).where(self.near, 0)

    def room(self) -> Vector:
        """cutoff² - r², or zero."""
        return (self.cutoff - self.square).where(self.near, 0)

    def slopes(self) -> tuple[Vector, Vector]:
        """The derivatives of `strength` by r² and by h²."""
        steep = self.newton * self.inverse * self.inverse * -1.5
        grad_core = steep.where(self.square.below(self.core), 0)
        derived = [c * (DEGREE - n) for n, c in enumerate(self.polynomial[:-1])]
        # The force ends in a small step. Over many pairs that counts, so it is spread over a shell.
        step = self.strength * self.inverse * self.inverse * (1 / EDGE)
        step = step.where(self.room().below(self.cutoff * EDGE), 0)
        grad_square = steep - grad_core - step - polynomial(derived, self.square)
        return grad_square.where(self.near, 0), grad_core


class Pull(NamedTuple):
    """From positions: the force."""

    law: np.ndarray


class CrowdedPull(NamedTuple):
    """From positions: the force, then the sums of `strength` and of `room` squared.

    A particle is in its own sums. The last two are stored as one, by `halves`.
    """

    law: np.ndarray


class Pullback(NamedTuple):
    """From positions and a loss's derivatives by the five sums of `CrowdedPull`: its derivative by
    the position, then this particle's term in its derivative by h²."""

    law: np.ndarray


def _pull(pair: Pair) -> list[Vector]:
    return [pair.strength * offset for offset in pair.offset]


def _crowded_pull(pair: Pair) -> list[Vector]:
    return [*_pull(pair), pair.strength, pair.room() * pair.room()]


def _adjoint(pair: Pair) -> list[Vector]:
    """Each pair is in the sums of both its ends, so no source needs an answer."""
    mine = pair.target[3:]
    theirs = pair.source[3:]
    gaps = [theirs[axis] - mine[axis] for axis in range(3)]
    grad_strength = mine[3] + theirs[3] - dot(gaps, pair.offset)
    grad_square, grad_core = pair.slopes()
    along = pair.room() * (mine[4] + theirs[4]) * 4 - grad_square * grad_strength * 2
    moves = [
        pair.strength * gap + along * offset for gap, offset in zip(gaps, pair.offset, strict=True)
    ]
    return [*moves, grad_core * grad_strength * 0.5]


class Form(NamedTuple):
    terms: Callable[[Pair], list[Vector]]
    columns: int
    sums: int


Interaction = Pull | CrowdedPull | Pullback
FORMS = {
    Pull: Form(_pull, 3, 3),
    CrowdedPull: Form(_crowded_pull, 3, 5),
    Pullback: Form(_adjoint, 8, 4),
}

_LEAST = np.float32(2**-4)
_LEAST_BITS = int(_LEAST.view(np.uint32))


@inline
def _half(value: np.float32) -> Any:
    """From 2⁻⁴ to 2²⁸, to one part in 4,000."""
    bits = np.float32(max(value, _LEAST)).view(np.uint32) - _LEAST_BITS
    return min((bits + (1 << 11)) >> 12, 0xFFFF)


@inline
def halves(first: np.float32, second: np.float32) -> np.float32:
    """Two positive numbers in the bits of one."""
    return np.uint32(_half(first) << 16 | _half(second)).view(np.float32)


@inline
def unhalved(both: np.float32) -> tuple[np.float32, np.float32]:
    bits = np.float32(both).view(np.uint32)
    least = _LEAST_BITS
    first = np.uint32((bits >> 16 << 12) + least)
    second = np.uint32(((bits & 0xFFFF) << 12) + least)
    return first.view(np.float32), second.view(np.float32)
