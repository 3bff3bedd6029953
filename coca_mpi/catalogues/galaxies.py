"""Draws each halo's numbers of centrals and satellites, and then their positions and velocities.

A halo's random numbers follow from the tracer, its ID and its copy of the box, and not its rank.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.special import ndtri

from coca_mpi.catalogues.columns import (
    Catalogue,
    Columns,
    ColumnTable,
    OptionalColumn,
    indices_within,
)
from coca_mpi.catalogues.haloes import Haloes
from coca_mpi.catalogues.nfw import concentration, orbits_in
from coca_mpi.catalogues.occupation import Tracer
from coca_mpi.catalogues.spheres import density_contrast
from coca_mpi.config.tracers import GalaxyOptions
from coca_mpi.cosmology.background import CRITICAL_DENSITY, Background
from coca_mpi.initial.noise import stream_keys, uniform_by_id

_NEWTON = 4.30092e-9  # G in (km/s)² Mpc / M☉
_CHUNK = 1 << 15  # haloes or galaxies, whose arrays stay in the cache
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
    """Haloes, with the galaxies of one tracer that have been drawn for them."""

    centres: np.ndarray  # (n, 3), comoving Mpc/h
    velocities: np.ndarray  # (n, 3), peculiar km/s
    masses: np.ndarray  # (n,), M☉/h by the tracer's definition
    scale_factors: np.ndarray  # (n,)
    ids: np.ndarray  # (n,) uint64
    keys: np.ndarray  # (n,) uint64, names the halo's stream of random numbers
    has_central: np.ndarray  # (n,) bool
    counts: np.ndarray  # (n,) int32, of all its galaxies, which may be none
    rows: OptionalColumn = None  # (n,) int64, in the whole catalogue of a cone


def uniform(keys: np.ndarray, draw: int) -> np.ndarray:
    """Return one draw from each stream, uniform in (0, 1)."""
    return np.maximum(uniform_by_id(keys + np.uint64(draw)), 1e-17)


def _normal(keys: np.ndarray, draw: int) -> np.ndarray:
    """Return three Gaussian draws from each stream, (n, 3)."""
    return np.column_stack([ndtri(uniform(keys, draw + axis)) for axis in range(3)])


def _add_to_rows(
    vectors: np.ndarray, rows: np.ndarray, units: np.ndarray, lengths: np.ndarray
) -> None:
    """Add `units`, (m, 3), times their `lengths` to some rows of `vectors`, (n, 3), in place."""
    for axis in range(3):  # NumPy indexes single columns several times as fast
        vectors[:, axis][rows] += units[:, axis] * lengths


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
    means: np.ndarray | None = None,
) -> Hosts:
    """Draw the numbers of galaxies in haloes at the scale factor `a`, or each at its own.

    The haloes are from a box of `size` Mpc/h. The `means` of centrals and satellites, (2, n),
    replace those of the tracer's model.
    """
    haloes = replace(haloes, members=None)
    masses = haloes.masses_by(tracer.options.mass)
    if means is not None:  # they may fill a group that is too loose to have a spherical mass
        masses = np.where(masses > 0, masses, haloes.masses)
    keys = np.empty(len(haloes), np.uint64)
    has_central = np.empty(len(haloes), bool)
    counts = np.empty(len(haloes), np.int32)
    for start in range(0, len(haloes), _CHUNK):
        chunk = slice(start, start + _CHUNK)
        part = haloes.taken(chunk)
        chances, satellites = (
            tracer.occupation_alone(masses[chunk]) if means is None else means[:, chunk]
        )
        keys[chunk] = _halo_keys(part, tracer, size)
        is_free, free_chances = _free_haloes(part, tracer, size)
        has_central[chunk] = is_free & (uniform(keys[chunk], _OCCUPIED) * free_chances < chances)
        counts[chunk] = has_central[chunk] + _poisson(keys[chunk], satellites)
    return Hosts(
        centres=haloes.positions if haloes.core_positions is None else haloes.core_positions,
        velocities=haloes.velocities,
        masses=masses,
        scale_factors=np.broadcast_to(a, len(haloes)),
        ids=haloes.ids,
        keys=keys,
        has_central=has_central,
        counts=counts,
    )


def _radii_and_speeds(
    overdensity: str, background: Background, masses: np.ndarray, a: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the haloes' radii in comoving Mpc/h, and their circular velocities in km/s."""
    contrast = density_contrast(overdensity, background, a)
    density = 1e10 * CRITICAL_DENSITY * background.omega_cb * contrast
    radii = np.cbrt(3 * masses / (4 * np.pi * density))
    return radii, np.sqrt(_NEWTON * masses / (a * radii))


def _placed(hosts: Hosts, background: Background, options: GalaxyOptions) -> Galaxies:
    overdensity = "200m" if options.mass == "fof" else options.mass
    parents = np.repeat(np.arange(len(hosts.counts)), hosts.counts)
    numbers = indices_within(hosts.counts) + ~hosts.has_central[parents]  # a central's is 0
    keys = hosts.keys[parents]
    positions = hosts.centres.take(parents, axis=0)
    velocities = hosts.velocities.take(parents, axis=0)

    # A halo's profile is worked out once for all its satellites.
    satellite_counts = hosts.counts - hosts.has_central
    orbited = np.flatnonzero(satellite_counts)
    masses = hosts.masses[orbited]
    a = hosts.scale_factors[orbited]
    radii, speeds = _radii_and_speeds(overdensity, background, masses, a)
    profiles = np.array([radii, speeds, concentration(overdensity, masses, a)])
    radii, speeds, concentrations = np.repeat(profiles, satellite_counts[orbited], axis=1)

    rows = np.flatnonzero(numbers)
    own_keys = stream_keys(keys[rows], numbers[rows])
    keys[rows] = own_keys
    distances, dispersions = orbits_in(concentrations, uniform(own_keys, _RADIUS))
    directions = _normal(own_keys, _DIRECTION)
    scales = distances * radii / np.linalg.norm(directions, axis=1)
    _add_to_rows(positions, rows, directions, scales)
    spreads = options.satellite_velocity_bias * dispersions * speeds
    _add_to_rows(velocities, rows, _normal(own_keys, _VELOCITY), spreads)

    if options.central_velocity_bias:
        rows = np.flatnonzero(numbers == 0)
        masses = hosts.masses[hosts.has_central]
        a = hosts.scale_factors[hosts.has_central]
        _, speeds = _radii_and_speeds(overdensity, background, masses, a)
        spreads = options.central_velocity_bias / np.sqrt(2) * speeds
        _add_to_rows(velocities, rows, _normal(keys[rows], _VELOCITY), spreads)
    return Galaxies(
        positions,
        velocities,
        is_central=numbers == 0,
        halo_ids=hosts.ids[parents],
        halo_masses=hosts.masses[parents],
        halo_rows=None if hosts.rows is None else hosts.rows[parents],
        keys=keys,
    )


def _chunks_of(counts: np.ndarray) -> Iterator[slice]:
    """Cut haloes with these `counts` of galaxies into chunks, at least one, that fit the cache."""
    for start in range(0, max(len(counts), 1), _CHUNK):
        totals = np.cumsum(counts[start : start + _CHUNK])
        cuts = np.flatnonzero(np.diff(totals // _CHUNK)) + 1
        for first, stop in pairwise([0, *cuts, len(totals)]):
            yield slice(start + first, start + stop)


def place_galaxies(
    hosts: Hosts,
    background: Background,
    options: GalaxyOptions,
    finish: Callable[[Galaxies], Galaxies],
) -> Galaxies:
    """Give the hosts' galaxies their positions, which are not wrapped, and their velocities.

    They are made in chunks, and `finish` turns each chunk into what is returned of it.
    """
    count = hosts.counts.sum()
    columns: Columns = {}
    start = 0
    for chunk in _chunks_of(hosts.counts):
        galaxies = finish(_placed(hosts.taken(chunk), background, options))
        for name, values in galaxies.columns().items():
            if name not in columns:
                columns[name] = np.empty((count, *values.shape[1:]), values.dtype)
            columns[name][start : start + len(values)] = values
        start += len(galaxies)
    return Galaxies(**columns)
