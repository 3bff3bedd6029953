"""What every kind of gravity gives, and what a stepper asks of it."""

from typing import Any, NamedTuple, Protocol

import numpy as np

_SPARE = 16  # values past a row's end: room for a whole vector, and rows then share no cache sets


class Forces(NamedTuple):
    """On a run of particles, in lattice units. The last three are only for an orbit network."""

    g: np.ndarray  # (3, n)
    on_mesh: np.ndarray  # (n,) 0 for a particle that has left the mesh, and else 1
    pull: np.ndarray  # (3, n) the pairs' share of g
    stiffness: np.ndarray  # (n,) the pair force over the separation, summed over neighbours
    crowd: np.ndarray  # (n,) a count of the neighbours that falls smoothly to the cutoff

    @classmethod
    def zeros(cls, count: int) -> "Forces":
        """Pages that are never written take no memory."""
        g, pull = (np.zeros((3, count + _SPARE), np.float32) for _ in range(2))
        on_mesh, stiffness, crowd = (np.zeros(count + _SPARE, np.float32) for _ in range(3))
        return cls(g, on_mesh, pull, stiffness, crowd)


class Gravity(Protocol):
    def solve(self, x: np.ndarray, span: np.ndarray, a: float) -> None:
        """Find the field of particles at displacements `x`, which lie within `span`."""

    def read(self, x: np.ndarray, start: int, stop: int, out: Forces) -> None:
        """For rows of the block. A row is a line of the lattice along z."""


class DifferentiableGravity(Gravity, Protocol):
    @property
    def grad_log_source(self) -> dict[float, np.ndarray]:
        """As in `PeriodicGravity`."""

    def keep(self) -> Any:
        """What the last solve found. Later solves leave it alone."""

    def restore(self, kept: Any, x: np.ndarray, span: np.ndarray) -> None:
        """Be as after that solve, ready for `read` and `adjoint`."""

    def adjoint(self, x: np.ndarray, span: np.ndarray, by: Forces, grad_x: np.ndarray) -> float:
        """Add to `grad_x`. Returns this rank's term in the derivative by ln softening."""
