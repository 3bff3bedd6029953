"""What `simulate` and `load` return, and the conversion from lattice units to physical ones."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from types import MappingProxyType

import numpy as np

from coca_mpi.catalogues.galaxies import Galaxies
from coca_mpi.catalogues.haloes import Haloes
from coca_mpi.config.schema import Box
from coca_mpi.config.syntax import JsonDict
from coca_mpi.cosmology.units import km_per_s
from coca_mpi.dynamics.lightcone import Crossings
from coca_mpi.dynamics.particles import Particles
from coca_mpi.errors import InputError
from coca_mpi.initial.linear_theory import linear_contrast
from coca_mpi.initial.noise import uniform_by_id
from coca_mpi.io.gadget import Batch, lattice_points, particle_ids, wrapped
from coca_mpi.output.context import RunContext
from coca_mpi.output.observer import Pieces
from coca_mpi.sky.lensing import CrossSpectra, LensingMaps

_BATCH = 1 << 17


def batches(particles: Particles, box: Box, a: float) -> Iterator[Batch]:
    """Yield the particles in Mpc/h and km/s, a few rows at a time. Positions are not wrapped."""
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


def all_batches(pieces: Pieces, box: Box) -> Iterator[Batch]:
    """Yield the `batches` of every one of this rank's pieces."""
    for piece in pieces:
        yield from batches(piece, box, pieces.a)


def particles_of(particles: Crossings | Batch, share: float = 1.0) -> Batch:
    """Return a `share` of the particles, in arrays that outlive a batch of `Crossings`.

    They are chosen by ID, so the same ones are taken at every time and in every copy of the box.
    Only strided views are copied: with a share of 1, contiguous arrays are shared with the input.
    """
    kept = slice(None) if share == 1 else np.flatnonzero(uniform_by_id(particles.ids) < share)
    columns = particles.ids, particles.positions, particles.velocities, particles.scale_factors
    return Batch(*(np.ascontiguousarray(each[kept]) for each in columns if each is not None))


class Snapshot:
    """This rank's particles at the scale factor `a`. Arrays are made when first read.

    `haloes` and `galaxies` are this rank's share of those catalogues, or None if not asked for.
    `tracers` has the galaxies of each named tracer.
    """

    _context: RunContext | None = None
    tracers: Mapping[str, Galaxies] = MappingProxyType({})

    def __init__(
        self,
        box: Box,
        pieces: Pieces,
        haloes: Haloes | None = None,
        galaxies: Galaxies | None = None,
        tracers: Mapping[str, Galaxies] | None = None,
    ) -> None:
        self.galaxies = galaxies
        self.tracers = tracers or {}
        self.a = pieces.a
        self.haloes = haloes
        self._box = box
        self._pieces = pieces

    @property
    def redshift(self) -> float:
        return 1 / self.a - 1

    def _joined(self, convert: Callable[[Batch], np.ndarray], empty: np.ndarray) -> np.ndarray:
        parts = all_batches(self._pieces, self._box)
        return np.ascontiguousarray(np.concatenate([empty, *map(convert, parts)]))

    @cached_property
    def ids(self) -> np.ndarray:
        """The IDs, (n,) uint64: 1 + (i N + j) N + k for a start at (i, j, k) size / N."""
        return self._joined(lambda batch: batch.ids, np.empty(0, np.uint64))

    @cached_property
    def positions(self) -> np.ndarray:
        """The positions, (n, 3) float32, in comoving Mpc/h within [0, size)."""
        size = self._box.size
        return self._joined(lambda b: wrapped(b.positions, size), np.empty((0, 3), np.float32))

    @cached_property
    def velocities(self) -> np.ndarray:
        """The peculiar velocities a dx/dt, (n, 3) float32, in km/s."""
        return self._joined(lambda batch: batch.velocities, np.empty((0, 3), np.float32))

    @cached_property
    def displacements(self) -> np.ndarray:
        """The displacements from the lattice, (n, 3) float32, in Mpc/h and never wrapped."""
        parts = [np.empty((0, 3), np.float32), *(piece.x.T for piece in self._pieces)]
        return np.ascontiguousarray(np.concatenate(parts) * np.float32(self._box.cell))

    @cached_property
    def subsample(self) -> Batch | None:
        """The `ids`, `positions` and `velocities` of the particles that output.subsample takes."""
        share = self._context.config.output.subsample if self._context else None
        if share is None:
            return None
        return particles_of(Batch(self.ids, self.positions, self.velocities), share)


def pieces_of(snapshot: Snapshot) -> Pieces:
    """Return a snapshot's particles in lattice units, for the package's own workflows."""
    return snapshot._pieces


@dataclass(frozen=True, eq=False)
class Shell:
    """The matter between two redshifts on a light-cone. Its maps are made when first read."""

    z_near: float
    z_far: float
    chi_near: float  # comoving Mpc/h
    chi_far: float
    _mask: Callable[[], np.ndarray] = field(repr=False)
    _delta: Callable[[], np.ndarray] = field(repr=False)

    @property
    def mask(self) -> np.ndarray:
        """A RING map, (12 nside²,) bool, of the pixels that are wholly inside the cone."""
        return self._mask()

    @cached_property
    def delta(self) -> np.ndarray:
        """The particles' ρ/ρ̄ - 1 as a RING map, (12 nside²,) float32, and NaN outside the mask.

        ρ̄ is the universe's mean, and not the shell's own.
        """
        return self._delta()


@dataclass
class TracerResult:
    """What a run made of one named tracer. Each field is as the `Result`'s is for [galaxies]."""

    galaxies: Galaxies | None = None
    lightcone_galaxies: Galaxies | None = None
    survey: np.recarray | None = None
    randoms: np.recarray | None = None


@dataclass
class Result:
    """What a run made. `snapshots` are in order of time, and the arrays here are the last one's.

    `report` is what run.json holds. `lightcone`, if one was asked for, has this rank's `ids`,
    `positions` (not wrapped), `velocities` and `scale_factors`. The `survey`, its `randoms`, the
    `lensing` maps of each source and the `shells`, nearest first, are whole on the first rank, and
    empty on the others. `lensing_cross` has the spectra between all sources there, and is None on
    the others. `tracers` has what was made of each named tracer.
    """

    snapshots: list[Snapshot] = field(default_factory=list)
    report: JsonDict = field(default_factory=dict)
    lightcone: Batch | None = None
    lightcone_haloes: Haloes | None = None
    lightcone_galaxies: Galaxies | None = None
    survey: np.recarray | None = None
    randoms: np.recarray | None = None
    lensing: list[LensingMaps] = field(default_factory=list)
    shells: list[Shell] = field(default_factory=list)
    tracers: dict[str, TracerResult] = field(default_factory=dict)
    lensing_cross: CrossSpectra | None = None
    _context: RunContext | None = field(default=None, repr=False, compare=False, kw_only=True)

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

    def linear_field(self) -> np.ndarray:
        """Return the linear density contrast today, (N, N, N) float32, on any rank that calls.

        [i, j, k] is at (i, j, k) size / N, so `.ravel()[ids - 1]` gives each particle's value. The
        field has any f_NL, no lattice correction, and a mean of 0. It is made anew, by this rank
        alone. A user's field or noise is read again, and refused if it has changed.
        """
        context = context_of(self)
        return linear_contrast(context.config, context.spectrum, context.checksums)


def context_of(made: Result | Snapshot) -> RunContext:
    """Return what a result or a snapshot remembers of its run. Not collective."""
    if made._context is None:
        raise InputError(
            f"this {type(made).__name__} does not know its run: take one from `simulate` or `load`"
        )
    return made._context


def set_context(result: Result, context: RunContext) -> None:
    """Tell a result and its snapshots of their run."""
    result._context = context
    for snapshot in result.snapshots:
        snapshot._context = context
