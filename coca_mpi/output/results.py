"""What `simulate` returns, and the way from lattice units to physical ones."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from coca_mpi.catalogues.galaxies import Galaxies
from coca_mpi.catalogues.haloes import Haloes
from coca_mpi.config.schema import Box
from coca_mpi.cosmology.units import km_per_s
from coca_mpi.dynamics.particles import Particles
from coca_mpi.io.gadget import Batch, lattice_points, particle_ids, wrapped
from coca_mpi.output.observer import Pieces
from coca_mpi.sky.lensing import LensingMaps

_BATCH = 1 << 17


def batches(particles: Particles, box: Box, a: float) -> Iterator[Batch]:
    """In physical units, a few rows at a time. Positions are not wrapped."""
    block = particles.block
    length = block.shape[2]
    rows = block.size // length if block.size else 0
    step = max(1, _BATCH // max(1, length))
    for start in range(0, rows, step):
        points = lattice_points(block, start, min(start + step, rows))
        part = slice(start * length, start * length + len(points))
        positions = (points + particles.x[:, part].T) * box.cell
        velocities = particles.p[:, part].T * np.float32(km_per_s(box.cell, a))
        yield Batch(particle_ids(points, box.particles), positions, velocities)


class Snapshot:
    """This rank's particles at the scale factor `a`. Arrays are made when first read.

    `haloes` and `galaxies` are this rank's share of those catalogues, or None if not asked for.
    """

    def __init__(
        self,
        box: Box,
        pieces: Pieces,
        haloes: Haloes | None = None,
        galaxies: Galaxies | None = None,
    ) -> None:
        self.galaxies = galaxies
        self.a = pieces.a
        self.haloes = haloes
        self._box = box
        self._pieces = pieces

    @property
    def redshift(self) -> float:
        return 1 / self.a - 1

    def _joined(self, convert: Any, empty: np.ndarray) -> np.ndarray:
        parts = (batch for piece in self._pieces for batch in batches(piece, self._box, self.a))
        return np.ascontiguousarray(np.concatenate([empty, *map(convert, parts)]))

    @cached_property
    def ids(self) -> np.ndarray:
        """(n,) uint64: 1 + (i N + j) N + k for the particle that starts at (i, j, k) size / N."""
        return self._joined(lambda batch: batch.ids, np.empty(0, np.uint64))

    @cached_property
    def positions(self) -> np.ndarray:
        """(n, 3) float32, comoving Mpc/h, in [0, size)."""
        size = self._box.size
        return self._joined(lambda b: wrapped(b.positions, size), np.empty((0, 3), np.float32))

    @cached_property
    def velocities(self) -> np.ndarray:
        """(n, 3) float32, the peculiar velocity a dx/dt in km/s."""
        return self._joined(lambda batch: batch.velocities, np.empty((0, 3), np.float32))

    @cached_property
    def displacements(self) -> np.ndarray:
        """(n, 3) float32, Mpc/h from the lattice, never wrapped."""
        parts = [np.empty((0, 3), np.float32), *(piece.x.T for piece in self._pieces)]
        return np.ascontiguousarray(np.concatenate(parts) * np.float32(self._box.cell))


def pieces_of(snapshot: Snapshot) -> Pieces:
    """For the package's own workflows; users get arrays."""
    return snapshot._pieces


@dataclass
class Result:
    """`snapshots` are in order of time, and the arrays here are the last one's.

    `report` is what run.json holds. `lightcone`, if one was asked for, has this rank's `ids`,
    `positions` (not wrapped), `velocities` and `scale_factors`. The `survey`, its `randoms` and
    the `lensing` maps of each source are whole on the first rank, and empty on the others.
    """

    snapshots: list[Snapshot] = field(default_factory=list)
    report: dict[str, Any] = field(default_factory=dict)
    lightcone: Batch | None = None
    lightcone_haloes: Haloes | None = None
    lightcone_galaxies: Galaxies | None = None
    survey: np.recarray | None = None
    randoms: np.recarray | None = None
    lensing: list[LensingMaps] = field(default_factory=list)

    @property
    def ids(self) -> np.ndarray:
        return self.snapshots[-1].ids

    @property
    def positions(self) -> np.ndarray:
        return self.snapshots[-1].positions

    @property
    def velocities(self) -> np.ndarray:
        return self.snapshots[-1].velocities

    @property
    def displacements(self) -> np.ndarray:
        return self.snapshots[-1].displacements

    @property
    def haloes(self) -> Haloes | None:
        return self.snapshots[-1].haloes

    @property
    def galaxies(self) -> Galaxies | None:
        return self.snapshots[-1].galaxies
