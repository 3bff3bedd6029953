"""The particles of a block of the lattice."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from coca_mpi.mesh.shared import displacement_range
from coca_mpi.parallel.regions import Region


class PhaseSpace(NamedTuple):
    """Displacements and momenta, or a loss's derivatives by them, each (3, particles)."""

    x: np.ndarray
    p: np.ndarray


@dataclass
class Particles:
    """Displacements `x` and momenta `p` at one time, each (3, block.size), in lattice units.

    `span`, (2, 3), bounds the displacements from below and above.
    """

    block: Region
    x: np.ndarray
    p: np.ndarray
    span: np.ndarray

    @classmethod
    def of(cls, block: Region, x: np.ndarray, p: np.ndarray) -> "Particles":
        return cls(block, x, p, displacement_range(x))

    @classmethod
    def empty(cls, block: Region) -> "Particles":
        x, p = (np.empty((3, block.size), np.float32) for _ in range(2))
        return cls(block, x, p, np.zeros((2, 3), np.float32))

    def within(self, inner: Region) -> "Particles":
        """Return a copy of the particles that start in a part of the block."""
        part = (slice(None), *inner.within(self.block))
        x, p = (v.reshape(3, *self.block.shape)[part].reshape(3, -1) for v in (self.x, self.p))
        return Particles.of(inner, np.ascontiguousarray(x), np.ascontiguousarray(p))
