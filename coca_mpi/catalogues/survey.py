"""Selects a cone's galaxies by a footprint and an n(z), and draws randoms to match."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from coca_mpi.catalogues.galaxies import Galaxies
from coca_mpi.config.schema import Config
from coca_mpi.cosmology.background import HUBBLE_DISTANCE
from coca_mpi.cosmology.units import HUBBLE
from coca_mpi.dynamics.lightcone import Cone
from coca_mpi.initial.noise import stream_keys, uniform_by_id
from coca_mpi.io.redshift_table import RedshiftTable
from coca_mpi.sky.coordinates import angles_of
from coca_mpi.sky.footprint import Footprint
from coca_mpi.sky.footprint_file import read_footprint

RANDOM = np.dtype([(name, np.float64) for name in ("RA", "DEC", "Z", "NZ", "COMP")])
# The columns that only galaxies have: each one's name in `Galaxies`, and its type.
_OF_GALAXIES = {
    "Z_COSMO": ("z_cosmo", np.float64),
    "IS_CENTRAL": ("is_central", np.int16),
    "HALO_ID": ("halo_ids", np.int64),
    "HALO_MASS": ("halo_masses", np.float64),
    "HALO_ROW": ("halo_rows", np.int64),
}
GALAXY = np.dtype([*RANDOM.descr, *((title, kind) for title, (_, kind) in _OF_GALAXIES.items())])
_NODES = 4001  # in distance
_SPEEDS = 100  # quantiles that stand for the galaxies' speeds along one axis
_CHUNK = 1 << 19
_SELECTING = 1
_RANDOMS = 2  # streams


def survey_footprint(config: Config, cone: Cone) -> Footprint:
    """The user's, or else all that the cone has."""
    if config.survey.footprint:
        return read_footprint(config.survey.footprint)
    return cone.cover or Footprint.within(cone.axis, cone.half_angle)


def _doppler_factors(velocities: np.ndarray) -> np.ndarray:
    """Equally likely values of 1 + v / c, for isotropic `velocities` (n, 3) in km/s."""
    if not len(velocities):
        return np.ones(1)
    speeds = np.quantile(np.abs(velocities), (np.arange(_SPEEDS) + 0.5) / _SPEEDS)
    return 1 + np.append(speeds, -speeds) / (HUBBLE * HUBBLE_DISTANCE)


@dataclass(frozen=True)
class Selection:
    """Selects from a cone's `galaxies`, all on one rank. With no table, it wants all of them.

    `mean_density` gives their expected density in (h/Mpc)³ at cosmological redshifts.
    """

    cone: Cone
    footprint: Footprint
    table: RedshiftTable | None
    galaxies: Galaxies
    seed: int
    mean_density: Callable[[np.ndarray], np.ndarray]

    @cached_property
    def _completeness(self) -> np.ndarray:
        return self.footprint.at(self.galaxies.positions - self.cone.observer)

    @cached_property
    def distances(self) -> np.ndarray:
        cone = self.cone
        return np.linspace(cone.radius(cone.a_near), cone.radius(cone.a_far), _NODES)

    @cached_property
    def redshifts(self) -> np.ndarray:
        return 1 / self.cone.background.seen_at(self.distances) - 1

    @cached_property
    def available(self) -> np.ndarray:
        """The expected density in (h/Mpc)³ at the observed `redshifts`, before any selection.

        It falls at the cone's ends, where velocities carry galaxies out and none come in.
        """
        galaxies = self.galaxies
        near, far = np.array_split(self.redshifts, 2)
        is_near = vars(galaxies)["z_cosmo"] < far[0]
        halves = []
        for z, rows in ((near, is_near), (far, ~is_near)):
            velocities = galaxies.velocities[rows] if rows.any() else galaxies.velocities
            halves.append(self._in_redshift_space(z, _doppler_factors(velocities)))
        return np.concatenate(halves)

    def _in_redshift_space(self, z_obs: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """The mean density, averaged over the places that each Doppler factor takes to `z_obs`."""
        nodes = self.redshifts
        z_cosmo = z_obs + np.outer(1 / factors - 1, 1 + z_obs)
        densities = np.interp(z_cosmo, nodes, self.mean_density(nodes), 0, 0)
        slopes = np.interp(z_obs, nodes, np.gradient(self.distances, nodes))
        distances = np.interp(z_obs, nodes, self.distances) + slopes * (z_cosmo - z_obs)
        return np.average(densities, axis=0, weights=np.maximum(distances, 1e-6) ** 2)

    def wanted(self, z: np.ndarray) -> np.ndarray:
        return self.table.at(z) if self.table else np.interp(z, self.redshifts, self.available)

    def density(self, z: np.ndarray) -> np.ndarray:
        """The survey's n(z), where it is complete."""
        return np.minimum(self.wanted(z), np.interp(z, self.redshifts, self.available, 0, 0))

    @cached_property
    def survey(self) -> np.recarray:
        columns = vars(self.galaxies)
        z = columns["z_obs"]
        density = self.density(columns["z_obs"])
        available = np.interp(z, self.redshifts, self.available)
        draws = uniform_by_id(stream_keys(self.seed, _SELECTING, columns["keys"]))
        kept = np.flatnonzero(draws * available < self._completeness * density)
        chosen = columns["ra"], columns["dec"], z, density, self._completeness
        others = [columns[name] for name, _ in _OF_GALAXIES.values()]
        return np.rec.fromarrays([values[kept] for values in (*chosen, *others)], GALAXY)

    @property
    def repeats(self) -> float:
        return box_repeats(self.cone, self.footprint, self.table)

    def randoms(self, count: int) -> Iterator[np.recarray]:
        """A few at a time."""
        nodes = self.redshifts
        if self.table:  # so that no random falls just outside one of the table's steps
            nodes = np.union1d(nodes, self.table.redshifts.clip(nodes[0], nodes[-1]))
        volumes = np.diff(np.interp(nodes, self.redshifts, self.distances) ** 3)
        below = np.append(0, np.cumsum(self.density((nodes[:-1] + nodes[1:]) / 2) * volumes))
        for first in range(0, count, _CHUNK):
            keys = stream_keys(self.seed, _RANDOMS, np.arange(first, min(first + _CHUNK, count)))
            share, *on_the_sky = (uniform_by_id(keys + np.uint64(draw)) for draw in range(3))
            z = np.interp(share * below[-1], below, nodes)
            directions, completeness = self.footprint.drawn(*on_the_sky)
            yield np.rec.fromarrays(
                [*angles_of(directions), z, self.density(z), completeness], RANDOM
            )


def box_repeats(
    cone: Cone, footprint: Footprint, table: RedshiftTable | None, count: int = 1 << 18
) -> float:
    """How often the survey sees a place in the box, in the mean over `count` random points."""
    times = 1 / (1 + np.array(table.span)) if table else [cone.a_near, cone.a_far]
    near, far = map(cone.radius, np.clip(times, cone.a_far, cone.a_near))
    side = 32
    keys = stream_keys(0, np.arange(count))
    share, *on_the_sky = (uniform_by_id(keys + np.uint64(draw)) for draw in range(3))
    radii = np.cbrt(near**3 + share * (far**3 - near**3))
    places = footprint.drawn(*on_the_sky)[0] * radii[:, None]
    for layer in np.unique(layers := (radii // cone.size).astype(int)):
        turn, observer = cone.view(layer)
        places[layers == layer] = places[layers == layer] @ turn + observer
    cells = (places * (side / cone.size) // 1 % side) @ side ** np.arange(3)
    counts = np.bincount(cells.astype(int)).astype(float)
    volume = footprint.solid_angle / 3 * (far**3 - near**3) / cone.size**3
    return max(1.0, volume * side**3 * float(counts @ (counts - 1)) / count**2)
