"""Selects a cone's galaxies by a footprint and an n(z), and draws randoms to match."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from coca_mpi.catalogues.columns import SPEED_OF_LIGHT
from coca_mpi.catalogues.galaxies import Galaxies
from coca_mpi.catalogues.mean_density import MeanDensity
from coca_mpi.config.schema import Config
from coca_mpi.dynamics.lightcone import Cone
from coca_mpi.initial.noise import stream_keys, uniform_by_id
from coca_mpi.io.redshift_table import RedshiftTable
from coca_mpi.sky.footprint import Footprint, angles_of
from coca_mpi.sky.footprint_file import read_footprint

RANDOM = np.dtype([(name, np.float64) for name in ("RA", "DEC", "Z", "NZ", "COMP")])
GALAXY = np.dtype(
    [
        *RANDOM.descr,
        ("Z_COSMO", np.float64),
        ("IS_CENTRAL", np.int16),
        ("HALO_ID", np.int64),
        ("HALO_MASS", np.float64),
        ("HALO_ROW", np.int64),
    ]
)
_NODES = 4001  # in distance
_SPEEDS = 100  # quantiles that stand for the galaxies' speeds along one axis
_CHUNK = 1 << 19
# Streams of random numbers.
_SELECTING = 1
_RANDOMS = 2


def survey_footprint(config: Config, cone: Cone) -> Footprint:
    """Return the user's footprint, or else all the sky that the cone has."""
    if config.survey.footprint:
        return read_footprint(config.survey.footprint)
    return cone.cover or Footprint.within(cone.axis, cone.half_angle)


def _doppler_factors(velocities: np.ndarray) -> np.ndarray:
    """Return equally likely values of 1 + v / c, for isotropic `velocities` (n, 3) in km/s."""
    if not len(velocities):
        return np.ones(1)
    speeds = np.quantile(np.abs(velocities), (np.arange(_SPEEDS) + 0.5) / _SPEEDS)
    return 1 + np.append(speeds, -speeds) / SPEED_OF_LIGHT


def _three_uniforms(keys: np.ndarray) -> list[np.ndarray]:
    """Return the draws that place a random point: one for its distance, and two for the sky."""
    return [uniform_by_id(keys + np.uint64(draw)) for draw in range(3)]


@dataclass(frozen=True)
class Selection:
    """A survey's selection from all of a cone's `galaxies`, on one rank.

    `table` is the n(z) that is asked for; without one, every galaxy in the footprint is wanted.
    `mean_density` gives the galaxies' expected density before any selection.
    """

    cone: Cone
    footprint: Footprint
    table: RedshiftTable | None
    galaxies: Galaxies
    seed: int
    mean_density: MeanDensity

    @cached_property
    def distances(self) -> np.ndarray:
        """The distances in Mpc/h, across the cone, at which densities are tabulated."""
        return np.linspace(self.cone.near, self.cone.far, _NODES)

    @cached_property
    def redshifts(self) -> np.ndarray:
        """The redshifts of the `distances`."""
        return self.cone.redshift_at(self.distances)

    @cached_property
    def available(self) -> np.ndarray:
        """The expected density in (h/Mpc)³ at the observed `redshifts`, before any selection.

        It falls at the cone's ends, where velocities carry galaxies out and none come in.
        """
        galaxies = self.galaxies
        near, far = np.array_split(self.redshifts, 2)
        assert galaxies.z_cosmo is not None
        is_near = galaxies.z_cosmo < far[0]
        halves = []
        for z, rows in ((near, is_near), (far, ~is_near)):
            velocities = galaxies.velocities[rows] if rows.any() else galaxies.velocities
            halves.append(self._in_redshift_space(z, _doppler_factors(velocities)))
        return np.concatenate(halves)

    def _in_redshift_space(self, z_obs: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """Average the mean density over the distances that the Doppler factors take to `z_obs`."""
        nodes = self.redshifts
        z_cosmo = z_obs + np.outer(1 / factors - 1, 1 + z_obs)
        densities = np.interp(z_cosmo, nodes, self.mean_density(nodes), 0, 0)
        slopes = np.interp(z_obs, nodes, np.gradient(self.distances, nodes))
        distances = np.interp(z_obs, nodes, self.distances) + slopes * (z_cosmo - z_obs)
        return np.average(densities, axis=0, weights=np.maximum(distances, 1e-6) ** 2)

    def wanted(self, z: np.ndarray) -> np.ndarray:
        """Return the density in (h/Mpc)³ that is asked for at observed redshifts."""
        return self.table.at(z) if self.table else np.interp(z, self.redshifts, self.available)

    def density(self, z: np.ndarray) -> np.ndarray:
        """Return the survey's n(z) in (h/Mpc)³, where its completeness is 1."""
        return np.minimum(self.wanted(z), np.interp(z, self.redshifts, self.available, 0, 0))

    @cached_property
    def survey(self) -> np.recarray:
        """The selected galaxies, as rows of the type `GALAXY`."""
        galaxies = self.galaxies
        z = galaxies.z_obs
        assert z is not None and galaxies.keys is not None
        completeness = self.footprint.at(galaxies.positions - self.cone.observer)
        density = self.density(z)
        available = np.interp(z, self.redshifts, self.available)
        draws = uniform_by_id(stream_keys(self.seed, _SELECTING, galaxies.keys))
        kept = np.flatnonzero(draws * available < completeness * density)
        columns = (
            galaxies.ra,
            galaxies.dec,
            z,
            density,
            completeness,
            galaxies.z_cosmo,
            galaxies.is_central,
            galaxies.halo_ids,
            galaxies.halo_masses,
            galaxies.halo_rows,
        )
        return np.rec.fromarrays([np.asarray(values)[kept] for values in columns], GALAXY)

    def randoms(self, count: int) -> Iterator[np.recarray]:
        """Yield `count` random points with the survey's selection, in chunks of `RANDOM` rows."""
        nodes = self.redshifts
        if self.table:  # so that no random falls just outside one of the table's steps
            nodes = np.union1d(nodes, self.table.redshifts.clip(nodes[0], nodes[-1]))
        volumes = np.diff(np.interp(nodes, self.redshifts, self.distances) ** 3)
        cumulative = np.append(0, np.cumsum(self.density((nodes[:-1] + nodes[1:]) / 2) * volumes))
        for first in range(0, count, _CHUNK):
            keys = stream_keys(self.seed, _RANDOMS, np.arange(first, min(first + _CHUNK, count)))
            share, *on_the_sky = _three_uniforms(keys)
            z = np.interp(share * cumulative[-1], cumulative, nodes)
            directions, completeness = self.footprint.drawn(*on_the_sky)
            yield np.rec.fromarrays(
                [*angles_of(directions), z, self.density(z), completeness], RANDOM
            )


def box_repeats(
    cone: Cone, footprint: Footprint, table: RedshiftTable | None, count: int = 1 << 18
) -> float:
    """Return how often the survey sees a point of the box, as a mean over `count` random points."""
    times = 1 / (1 + np.array(table.span)) if table else [cone.a_near, cone.a_far]
    near, far = map(cone.radius, np.clip(times, cone.a_far, cone.a_near))
    side = 32  # cells of the grid on which points are counted
    share, *on_the_sky = _three_uniforms(stream_keys(0, np.arange(count)))
    radii = np.cbrt(near**3 + share * (far**3 - near**3))
    points = footprint.drawn(*on_the_sky)[0] * radii[:, None]
    layers = (radii // cone.size).astype(int)
    for layer in np.unique(layers):
        rotation, observer = cone.view(layer)
        points[layers == layer] = points[layers == layer] @ rotation + observer
    cells = (points * (side / cone.size) // 1 % side) @ side ** np.arange(3)
    counts = np.bincount(cells.astype(int)).astype(float)
    volume = footprint.solid_angle / 3 * (far**3 - near**3) / cone.size**3
    return max(1.0, volume * side**3 * float(counts @ (counts - 1)) / count**2)
