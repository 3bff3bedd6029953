"""Fills haloes with galaxies, by the occupation model of Zheng et al. (2007, ApJ 667, 760).

A halo's random numbers follow from the seed, its ID and its copy of the box, and not from its rank.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import erf, ndtri

from coca_mpi.catalogues.columns import Catalogue, OptionalColumn, indices_within
from coca_mpi.catalogues.haloes import Haloes
from coca_mpi.catalogues.nfw import concentration, orbits_in
from coca_mpi.catalogues.spheres import density_contrast
from coca_mpi.config.schema import GalaxyOptions
from coca_mpi.cosmology.background import CRITICAL_DENSITY, Background
from coca_mpi.initial.noise import stream_keys, uniform_by_id
from coca_mpi.parallel.communicator import Communicator

_NEWTON = 4.30092e-9  # G in (km/s)² Mpc / M☉
_LARGEST_SHIFT = 6.0  # dex
_LOG_EDGES = np.linspace(6, 17, 5501)  # bins of log10 M; their counts do not depend on the ranks
BIN_MASSES = 10 ** ((_LOG_EDGES[:-1] + _LOG_EDGES[1:]) / 2)  # M☉/h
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


def binned_masses(comm: Communicator, haloes: Haloes, definition: str) -> np.ndarray:
    """Count all ranks' haloes in each bin of `BIN_MASSES`. Collective."""
    return comm.sum(np.histogram(haloes.masses_by(definition), 10**_LOG_EDGES)[0])


def mean_occupation(options: GalaxyOptions, masses: np.ndarray, shift: float = 0.0) -> np.ndarray:
    """Return the mean numbers of centrals and of satellites, (2, n), for `masses` in M☉/h.

    The model's masses are raised by `shift` dex. A halo of no mass has no galaxies.
    """
    scaled = np.maximum(masses, 1) * 10.0**-shift
    centrals = (1 + erf((np.log10(scaled) - options.log_m_min) / options.sigma_log_m)) / 2
    above = np.maximum(scaled - 10**options.log_m0, 0) / 10**options.log_m1
    satellites = np.where(above > 0, centrals * above**options.alpha, 0)
    return np.where(masses > 0, [centrals, satellites], 0)


def shift_reaching(options: GalaxyOptions, density: Callable[[float], float]) -> float:
    """Return the shift in dex at which `density(shift)` comes nearest to galaxies.number_density.

    It is 0 if that key is not set, or if there are no haloes.
    """
    wanted = options.number_density
    if wanted is None:
        return 0.0
    most = density(-_LARGEST_SHIFT)
    if most == 0:
        return 0.0
    if most < wanted:
        return -_LARGEST_SHIFT
    return brentq(lambda shift: density(shift) - wanted, -_LARGEST_SHIFT, 2 * _LARGEST_SHIFT)


def shift_for(options: GalaxyOptions, masses: np.ndarray, densities: np.ndarray) -> float:
    """Return the shift in dex for haloes of `masses` in M☉/h, with `densities` in (h/Mpc)³."""
    return shift_reaching(
        options, lambda shift: mean_occupation(options, masses, shift).sum(0) @ densities
    )


def measured_shift(
    comm: Communicator, haloes: Haloes, options: GalaxyOptions, volume: float
) -> float:
    """Return the shift in dex for all ranks' haloes, in a `volume` in (Mpc/h)³. Collective."""
    if options.number_density is None:
        return 0.0
    return shift_for(options, BIN_MASSES, binned_masses(comm, haloes, options.mass) / volume)


def _uniform(keys: np.ndarray, draw: int) -> np.ndarray:
    """Return one draw from each stream, uniform in (0, 1)."""
    return np.maximum(uniform_by_id(keys + np.uint64(draw)), 1e-17)


def _normal(keys: np.ndarray, draw: int) -> np.ndarray:
    """Return three Gaussian draws from each stream, (n, 3)."""
    return np.column_stack([ndtri(_uniform(keys, draw + axis)) for axis in range(3)])


def _poisson(keys: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Count the arrivals of a process of unit rate, so a larger mean only ever adds satellites."""
    counts = np.zeros(len(keys), np.int64)
    rows = np.flatnonzero(means)
    left = means[rows]
    arrival = _ARRIVALS
    while len(rows):
        left = left + np.log(_uniform(keys[rows], arrival))
        rows = rows[left > 0]
        left = left[left > 0]
        arrival += 1
        counts[rows] += 1
    return counts


def populate(
    haloes: Haloes,
    a: float | np.ndarray,
    background: Background,
    options: GalaxyOptions,
    seed: int,
    size: float,
    shift: float = 0.0,
    first_row: int = 0,
) -> Galaxies:
    """Fill haloes at the scale factor `a`, or each at its own, from a box of `size` Mpc/h.

    The haloes are a catalogue's rows from `first_row` on. Positions are not wrapped.
    """
    masses = haloes.masses_by(options.mass)
    overdensity = "200m" if options.mass == "fof" else options.mass
    # Two copies of a halo never share a cube of half the box's side, however the box is turned.
    cubes = np.floor(haloes.positions.T * (2 / size)).astype(int)
    keys = stream_keys(seed, haloes.ids, *cubes)
    chances, means = mean_occupation(options, masses, shift)
    has_central = _uniform(keys, _OCCUPIED) < chances
    counts = has_central + _poisson(keys, means)
    hosts = np.repeat(np.arange(len(haloes)), counts)
    numbers = indices_within(counts) + ~has_central[hosts]  # in its halo; a central's is 0
    keys = keys[hosts]
    masses = masses[hosts]
    a = np.broadcast_to(a, len(haloes))[hosts]

    contrast = density_contrast(overdensity, background, a)
    density = 1e10 * CRITICAL_DENSITY * background.omega_cb * contrast
    radii = np.cbrt(3 * masses / (4 * np.pi * density))
    centres = haloes.positions if haloes.core_positions is None else haloes.core_positions
    positions = centres[hosts]
    velocities = haloes.velocities[hosts]
    spreads = np.full(len(hosts), options.central_velocity_bias / np.sqrt(2))

    satellites = np.flatnonzero(numbers)
    keys[satellites] = stream_keys(keys[satellites], numbers[satellites])
    concentrations = concentration(overdensity, masses[satellites], a[satellites])
    distances, dispersions = orbits_in(concentrations, _uniform(keys[satellites], _RADIUS))
    directions = _normal(keys[satellites], _DIRECTION)
    scales = distances * radii[satellites] / np.linalg.norm(directions, axis=1)
    positions[satellites] += directions * scales[:, None]
    spreads[satellites] = options.satellite_velocity_bias * dispersions

    moving = np.flatnonzero(spreads)
    speeds = spreads[moving] * np.sqrt(_NEWTON * masses[moving] / (a * radii)[moving])
    velocities[moving] += _normal(keys[moving], _VELOCITY) * speeds[:, None]
    return Galaxies(
        positions,
        velocities,
        is_central=numbers == 0,
        halo_ids=haloes.ids[hosts],
        halo_masses=masses,
        halo_rows=first_row + hosts,
        keys=keys,
    )
