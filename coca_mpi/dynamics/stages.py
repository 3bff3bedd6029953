"""The form that every integrator takes.

A particle has a displacement x, a stored momentum p, and constant vector fields F: Ψ1, Ψ2, any
filtered copies of Ψ1, then the network's. A stage solves for gravity g once, forms the impulse r,
and is linear from there:

    r = (gravity g + impulse · F) (1 + gate s)        s in (-1, 1) is the network's gate
    x ← x + x_p p + x_r r + x_fields · F
    p ← p_p p + p_r r + p_fields · F

Steps without a force only change these numbers, so they cost nothing. A stage with `orbits` adds
the terms of that small network, which are not linear.
"""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from coca_mpi.dynamics.orbits import Orbits

_SAME_TIME = 1e-12  # scale factors this close differ by round-off


class Move(NamedTuple):
    """The coefficients of the update above. Those of the fields have one for each field."""

    x_fields: np.ndarray
    p_fields: np.ndarray
    x_p: float = 0.0
    x_r: float = 0.0
    p_p: float = 0.0
    p_r: float = 0.0


@dataclass(frozen=True)
class Stage:
    """One force solve and what follows it. The first stage has no force, and starts from zero.

    `advance` leads to the next stage's state. `sample(a)` gives instead the displacement and
    the full momentum a² dx/dt at any a after the previous stage's `until`, up to this one's.
    """

    force_time: float | None
    until: float
    gravity: float
    impulse: np.ndarray
    gate: float
    advance: Move
    sample: Callable[[float], Move]
    orbits: Orbits | None = None
    softening: float = 1.0  # scales that of the pair force


def stage_at(stages: Sequence[Stage], a: float) -> int:
    """The stage to sample at `a`, which is also the number of forces solved for by then.

    An output at the very time of the next force waits for it: its kick sets the momentum.
    """

    def reaches(index: int) -> bool:
        until = stages[index].until
        waits = stages[index + 1].force_time == until
        return a < until - _SAME_TIME if waits else a <= until + _SAME_TIME

    return bisect_left(range(len(stages) - 1), True, key=reaches)
