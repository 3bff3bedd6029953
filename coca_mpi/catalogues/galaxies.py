"""Fills haloes with galaxies, by the occupation model of Zheng et al. (2007, ApJ 667, 760).

A halo's random numbers follow from the seed, its ID and its copy of the box, and not from its rank.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import erf, ndtri

from coca_mpi.catalogues.columns import Catalogue, places_within
from coca_mpi.catalogues.haloes import Haloes
from coca_mpi.catalogues.nfw import concentration, orbits_in
from coca_mpi.catalogues.spheres import density_contrast
from coca_mpi.config.schema import GalaxyOptions
from coca_mpi.cosmology.background import CRITICAL_DENSITY, Background
from coca_mpi.initial.noise import stream_keys, uniform_by_id
from coca_mpi.parallel.communicator import Communicator

_NEWTON = 4.30092e-9  # G in (km/s)² Mpc / M☉
_LARGEST_SHIFT = 6.0  # dex
_LOG_EDGES = np.linspace(6, 17, 5501)  # whole counts in these do not depend on the ranks
BIN_MASSES = 10 ** ((_LOG_EDGES[:-1] + _LOG_EDGES[1:]) / 2)  # M☉/h
# The draws in each stream. A halo's is also its central's, and ends with the gaps between arrivals.
_OCCUPIED = 0
_RADIUS = 1
_DIRECTION = 2
_VELOCITY = 5
_ARRIVALS = 8


@dataclass(frozen=True)
class Galaxies(Catalogue):
    """This rank's galaxies, in the order of their haloes, with each central first."""

    positions: np.ndarray  # (n, 3), comoving Mpc/h; in a box, in [0, size)
    velocities: np.ndarray  # (n, 3), peculiar km/s
    is_central: np.ndarray  # (n,) bool
    halo_ids: np.ndarray  # (n,) uint64
    halo_masses: np.ndarray  # (n,), M☉/h by the definition of galaxies.mass

    ra = dec = z_cosmo = z_obs = None  # (n,), on a cone; angles are in degrees
    halo_rows = None  # (n,) int64, on a cone: the halo's row in the whole catalogue
    keys = None  # (n,) uint64, on a cone: names the galaxy's own stream of random numbers


def host_masses(haloes: Haloes, definition: str) -> np.ndarray:
    """The masses in M☉/h, by a `definition` that galaxies.mass may name."""
    return haloes.masses if definition == "fof" else getattr(haloes, f"m{definition}")


def binned_masses(comm: Communicator, haloes: Haloes, definition: str) -> np.ndarray:
    """The number of all ranks' haloes in each bin of `BIN_MASSES`. Collective."""
    return comm.sum(np.histogram(host_masses(haloes, definition), 10**_LOG_EDGES)[0])


def mean_occupation(options: GalaxyOptions, masses: np.ndarray, shift: float = 0.0) -> np.ndarray:
    """Of centrals and of satellites, (2, n), with the model's masses raised by `shift` dex."""
    scaled = np.maximum(masses, 1) * 10.0**-shift
    centrals = (1 + erf((np.log10(scaled) - options.log_m_min) / options.sigma_log_m)) / 2
    above = np.maximum(scaled - 10**options.log_m0, 0) / 10**options.log_m1
    return np.array([centrals, centrals * above**options.alpha * (above > 0)]) * (masses > 0)


def shift_reaching(options: GalaxyOptions, density: Callable[[float], float]) -> float:
    """The shift in dex at which `density(shift)` is galaxies.number_density, or comes nearest.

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
    """The shift in dex for haloes of `masses` in M☉/h, with those `densities` in (h/Mpc)³."""
    return shift_reaching(
        options, lambda shift: mean_occupation(options, masses, shift).sum(0) @ densities
    )


def measured_shift(
    comm: Communicator, haloes: Haloes, options: GalaxyOptions, volume: float
) -> float:
    """The shift in dex for all ranks' haloes, in a `volume` in (Mpc/h)³. Collective."""
    if options.number_density is None:
        return 0.0
    return shift_for(options, BIN_MASSES, binned_masses(comm, haloes, options.mass) / volume)


def model_as_run(options: GalaxyOptions, shift: float, seed: int) -> GalaxyOptions:
    """The model with its three masses raised by `shift` dex, and with the seed that it took."""
    return replace(
        options,
        log_m_min=options.log_m_min + shift,
        log_m0=options.log_m0 + shift,
        log_m1=options.log_m1 + shift,
        seed=seed,
    )


def _uniform(keys: np.ndarray, draw: int) -> np.ndarray:
    """In (0, 1)."""
    return np.maximum(uniform_by_id(keys + np.uint64(draw)), 1e-17)


def _normal(keys: np.ndarray, draw: int) -> np.ndarray:
    return np.column_stack([ndtri(_uniform(keys, draw + axis)) for axis in range(3)])


def _poisson(keys: np.ndarray, means: np.ndarray) -> np.ndarray:
    """The arrivals of a process of unit rate, so a larger mean only ever adds satellites."""
    counts = np.zeros(len(keys), np.int64)
    rows = np.flatnonzero(means)
    left = means[rows]
    arrival = _ARRIVALS
    while len(rows):
        left = left + np.log(_uniform(keys[rows], arrival))
        rows = rows[left > 0]
        left = left[left > 0]
        arrival = arrival + 1
        counts[rows] += 1
    return counts


def populate(
    haloes: Haloes,
    a: Any,
    background: Background,
    options: GalaxyOptions,
    seed: int,
    size: float,
    shift: float = 0.0,
    first_row: int = 0,
) -> Galaxies:
    """Fills haloes at the scale factor `a`, or each at its own, from a box of `size` Mpc/h.

    The haloes are a catalogue's rows from `first_row` on. Positions are not wrapped.
    """
    masses = host_masses(haloes, options.mass)
    name = options.mass.replace("fof", "200m")
    # Two copies of a halo never share a cube of half the box's side, however the box is turned.
    keys = stream_keys(seed, haloes.ids, *np.floor(haloes.positions.T * (2 / size)).astype(int))
    chances, means = mean_occupation(options, masses, shift)
    has_central = _uniform(keys, _OCCUPIED) < chances
    counts = has_central + _poisson(keys, means)
    hosts = np.repeat(np.arange(len(haloes)), counts)
    places = places_within(counts) + ~has_central[hosts]  # a central's is 0
    keys = keys[hosts]
    masses = masses[hosts]
    a = a[hosts] if np.ndim(a) else np.full(len(hosts), a)

    density = 1e10 * CRITICAL_DENSITY * background.omega_cb * density_contrast(name, background, a)
    radii = np.cbrt(3 * masses / (4 * np.pi * density))
    centres = haloes.positions if haloes.core_positions is None else haloes.core_positions
    positions = centres[hosts]
    velocities = haloes.velocities[hosts]
    spreads = np.full(len(hosts), options.central_velocity_bias / np.sqrt(2))

    others = np.flatnonzero(places)
    keys[others] = own = stream_keys(keys[others], places[others])
    concentrations = concentration(name, masses[others], a[others])
    distances, dispersions = orbits_in(concentrations, _uniform(own, _RADIUS))
    directions = _normal(own, _DIRECTION)
    scales = distances * radii[others] / np.linalg.norm(directions, axis=1)
    positions[others] += directions * scales[:, None]
    spreads[others] = options.satellite_velocity_bias * dispersions

    moving = np.flatnonzero(spreads)
    speeds = spreads[moving] * np.sqrt(_NEWTON * masses[moving] / (a * radii)[moving])
    velocities[moving] += _normal(keys[moving], _VELOCITY) * speeds[:, None]
    galaxies = Galaxies(positions, velocities, places == 0, haloes.ids[hosts], masses)
    return Galaxies.of(vars(galaxies) | {"halo_rows": first_row + hosts, "keys": keys})
