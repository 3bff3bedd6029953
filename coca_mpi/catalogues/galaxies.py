"""Draws each halo's numbers of centrals and satellites, and then their positions and velocities.

A halo's random numbers follow from the tracer, its ID and its copy of the box, and not its rank.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from coca_mpi.catalogues.columns import Catalogue, ColumnTable, OptionalColumn, indices_within
from coca_mpi.catalogues.haloes import Haloes
from coca_mpi.catalogues.nfw import concentration, orbits_in
from coca_mpi.catalogues.occupation import Tracer
from coca_mpi.catalogues.spheres import density_contrast
from coca_mpi.config.tracers import GalaxyOptions
from coca_mpi.cosmology.background import CRITICAL_DENSITY, Background
from coca_mpi.initial.noise import stream_keys, uniform_by_id

_NEWTON = 4.30092e-9  # G in (km/s)² Mpc / M☉
_CHUNK = 1 << 15  # haloes, whose arrays stay in the cache
# The index of each draw in a stream of random numbers. A halo shares its stream with its central.
# Directions and velocities take three draws, and Poisson arrivals take all the later ones.
_OCCUPIED = 0
_RADIUS = 1
_DIRECTION = 2
_VELOCITY = 5
_ARRIVALS = 8


@dataclass(frozen=True, kw_only=True)
class Galaxies(Catalogue):
    """This rank's galaxies, in the order of their haloes, with each central first."""

    is_central: np.ndarray  # (n,) bool
    halo_ids: np.ndarray  # (n,) uint64
    halo_masses: np.ndarray  # (n,), M☉/h by the definition of galaxies.mass
    # Only a cone's galaxies keep these, which its survey needs.
    halo_rows: OptionalColumn = None  # (n,) int64, the halo's row in the whole catalogue
    keys: OptionalColumn = None  # (n,) uint64, names the galaxy's own stream of random numbers


@dataclass(frozen=True)
class Hosts(ColumnTable):
    """The haloes that have galaxies of one tracer."""

    centres: np.ndarray  # (n, 3), comoving Mpc/h
    velocities: np.ndarray  # (n, 3), peculiar km/s
    masses: np.ndarray  # (n,), M☉/h by the tracer's definition
    scale_factors: np.ndarray  # (n,)
    ids: np.ndarray  # (n,) uint64
    rows: np.ndarray  # (n,) int64, in the whole catalogue
    keys: np.ndarray  # (n,) uint64, names the halo's stream of random numbers
    has_central: np.ndarray  # (n,) bool
    counts: np.ndarray  # (n,) int64, of all its galaxies


def chunks_of(count: int) -> Iterator[slice]:
    """Cut so many haloes into chunks that stay in the cache. No haloes make one empty chunk."""
    for start in range(0, max(count, 1), _CHUNK):
        yield slice(start, start + _CHUNK)


def uniform(keys: np.ndarray, draw: int) -> np.ndarray:
    """Return one draw from each stream, uniform in (0, 1)."""
    return np.maximum(uniform_by_id(keys + np.uint64(draw)), 1e-17)


def _normal(keys: np.ndarray, draw: int) -> np.ndarray:
    """Return three Gaussian draws from each stream, (n, 3)."""
    return np.column_stack([ndtri(uniform(keys, draw + axis)) for axis in range(3)])


def _poisson(keys: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Count the arrivals of a process of unit rate, so a larger mean only ever adds satellites."""
    counts = np.zeros(len(keys), np.int64)
    rows = np.flatnonzero(means)
    left = means[rows]
    arrival = _ARRIVALS
    while len(rows):
        left = left + np.log(uniform(keys[rows], arrival))
        arrived = np.flatnonzero(left > 0)
        rows = rows[arrived]
        left = left[arrived]
        arrival += 1
        counts[rows] += 1
    return counts


def _halo_keys(haloes: Haloes, tracer: Tracer, size: float) -> np.ndarray:
    """Return the key of each halo's stream of random numbers, for a box of `size` Mpc/h."""
    # Two copies of a halo never share a cube of half the box's side, however the box is turned.
    cubes = np.floor(haloes.positions.T * (2 / size)).astype(int)
    return stream_keys(tracer.stream, haloes.ids, *cubes)


def _free_haloes(haloes: Haloes, tracer: Tracer, size: float) -> tuple[np.ndarray, np.ndarray]:
    """Return whether the tracers before this one leave each halo free, and the chance of that.

    Each draws among the free haloes, with its own chance divided by that one. It thus keeps its
    mean occupation, until the chances add up to 1.
    """
    is_free = np.ones(len(haloes), bool)
    free_chances = np.ones(len(haloes))
    for other in tracer.before:
        chances = other.occupation_alone(haloes.masses_by(other.options.mass))[0]
        is_free &= uniform(_halo_keys(haloes, other, size), _OCCUPIED) * free_chances >= chances
        free_chances = np.maximum(free_chances - chances, 0)
    return is_free, free_chances


def draw_hosts(
    haloes: Haloes,
    a: float | np.ndarray,
    tracer: Tracer,
    size: float,
    first_row: int = 0,
    means: np.ndarray | None = None,
) -> Iterator[Hosts]:
    """Yield, in chunks, the hosts among haloes at the scale factor `a`, or each at its own.

    The haloes are a catalogue's rows from `first_row` on, from a box of `size` Mpc/h. The `means`
    of centrals and satellites, (2, n), replace those of the tracer's model.
    """
    haloes = replace(haloes, members=None)
    scale_factors = np.broadcast_to(a, len(haloes))
    for chunk in chunks_of(len(haloes)):
        part = haloes.taken(chunk)
        masses = part.masses_by(tracer.options.mass)
        chances, satellites = tracer.occupation_alone(masses) if means is None else means[:, chunk]
        keys = _halo_keys(part, tracer, size)
        is_free, free_chances = _free_haloes(part, tracer, size)
        has_central = is_free & (uniform(keys, _OCCUPIED) * free_chances < chances)
        counts = has_central + _poisson(keys, satellites)
        rows = np.flatnonzero(counts)
        centres = part.positions if part.core_positions is None else part.core_positions
        # A user's occupation may fill a group that is too loose to have a spherical mass.
        masses = np.where(masses > 0, masses, part.masses)
        yield Hosts(
            centres=centres.take(rows, axis=0),
            velocities=part.velocities.take(rows, axis=0),
            masses=masses[rows],
            scale_factors=scale_factors[chunk][rows],
            ids=part.ids[rows],
            rows=first_row + chunk.start + rows,
            keys=keys[rows],
            has_central=has_central[rows],
            counts=counts[rows],
        )


def _radii_and_speeds(
    overdensity: str, background: Background, masses: np.ndarray, a: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the haloes' radii in comoving Mpc/h, and their circular velocities in km/s."""
    contrast = density_contrast(overdensity, background, a)
    density = 1e10 * CRITICAL_DENSITY * background.omega_cb * contrast
    radii = np.cbrt(3 * masses / (4 * np.pi * density))
    return radii, np.sqrt(_NEWTON * masses / (a * radii))


def place_galaxies(hosts: Hosts, background: Background, options: GalaxyOptions) -> Galaxies:
    """Give the hosts' galaxies their positions, which are not wrapped, and their velocities."""
    overdensity = "200m" if options.mass == "fof" else options.mass
    parents = np.repeat(np.arange(len(hosts.counts)), hosts.counts)
    numbers = indices_within(hosts.counts) + ~hosts.has_central[parents]  # a central's is 0
    keys = hosts.keys[parents]
    masses = hosts.masses[parents]
    a = hosts.scale_factors[parents]
    positions = hosts.centres.take(parents, axis=0)
    velocities = hosts.velocities.take(parents, axis=0)

    rows = np.flatnonzero(numbers)
    own_keys = stream_keys(keys[rows], numbers[rows])
    keys[rows] = own_keys
    radii, speeds = _radii_and_speeds(overdensity, background, masses[rows], a[rows])
    concentrations = concentration(overdensity, masses[rows], a[rows])
    distances, dispersions = orbits_in(concentrations, uniform(own_keys, _RADIUS))
    directions = _normal(own_keys, _DIRECTION)
    scales = distances * radii / np.linalg.norm(directions, axis=1)
    positions[rows] += directions * scales[:, None]
    spreads = options.satellite_velocity_bias * dispersions * speeds
    velocities[rows] += _normal(own_keys, _VELOCITY) * spreads[:, None]

    if options.central_velocity_bias:
        rows = np.flatnonzero(numbers == 0)
        _, speeds = _radii_and_speeds(overdensity, background, masses[rows], a[rows])
        spreads = options.central_velocity_bias / np.sqrt(2) * speeds
        velocities[rows] += _normal(keys[rows], _VELOCITY) * spreads[:, None]
    return Galaxies(
        positions,
        velocities,
        is_central=numbers == 0,
        halo_ids=hosts.ids[parents],
        halo_masses=masses,
        halo_rows=hosts.rows[parents],
        keys=keys,
    )
