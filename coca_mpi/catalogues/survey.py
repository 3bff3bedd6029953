"""Selects a cone's galaxies by a footprint and an n(z), and draws randoms to match."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from coca_mpi.catalogues.galaxies import Galaxies
from coca_mpi.config.schema import Config
from coca_mpi.dynamics.lightcone import Cone
from coca_mpi.initial.noise import stream_keys, uniform_by_id
from coca_mpi.io.redshift_table import RedshiftTable
from coca_mpi.sky.coordinates import angles_of
from coca_mpi.sky.footprint import Footprint
from coca_mpi.sky.footprint_file import read_footprint

RANDOM = np.dtype([(name, np.float64) for name in ("RA", "DEC", "Z", "NZ", "COMP")])
_OF_THE_HALO = [("IS_CENTRAL", np.int16), ("HALO_ID", np.int64), ("HALO_MASS", np.float64)]
GALAXY = np.dtype([*RANDOM.descr, ("Z_COSMO", np.float64), *_OF_THE_HALO])
_NODES, _FIT_BINS = 4001, 64  # in distance
_DEPTH_PER_DEGREE = 500.0  # Mpc/h, for each term of the fit to the run's own n(z)
_CHUNK = 1 << 19
_SELECTING, _RANDOMS = 1, 2  # streams


def survey_footprint(config: Config, cone: Cone) -> Footprint:
    """The user's, or else all that the cone has."""
    if config.survey.footprint:
        return read_footprint(config.survey.footprint)
    return cone.cover or Footprint.within(cone.axis, cone.half_angle)


def _own_density(distances: np.ndarray, edges: np.ndarray, solid_angle: float) -> np.ndarray:
    """At the `edges`. Its logarithm is a low polynomial, so that clustering along the line of
    sight is not taken for the mean, and selected away."""
    bins = np.linspace(edges[0], edges[-1], _FIT_BINS + 1)
    counts, volumes = np.histogram(distances, bins)[0], solid_angle / 3 * np.diff(bins**3)
    if not counts.any():
        return np.zeros(len(edges))
    degree = min(1 + int(np.ptp(edges) / _DEPTH_PER_DEGREE), 4, int(np.count_nonzero(counts)) // 8)
    middles, fit = (bins[:-1] + bins[1:]) / 2, np.polynomial.Polynomial([0.0])
    expected = volumes * counts.sum() / volumes.sum()
    for _ in range(30):  # Poisson regression, by reweighted least squares
        working = np.log(expected / volumes) + np.clip(counts / expected - 1, -1, 1)
        fit = np.polynomial.Polynomial.fit(middles, working, degree, w=np.sqrt(expected))
        expected = volumes * np.exp(np.clip(fit(middles), -60, 10))
    return np.exp(np.clip(fit(edges), -60, 10))


@dataclass(frozen=True)
class Selection:
    """Of a cone's `galaxies`, all on one rank. With no table, it wants every one of them."""

    cone: Cone
    footprint: Footprint
    table: RedshiftTable | None
    galaxies: Galaxies
    seed: int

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
        """The galaxies in 1 (Mpc/h)³ at the `redshifts`, before any are dropped."""
        offsets = self.galaxies.positions[self._completeness > 0] - self.cone.observer
        distances = np.linalg.norm(offsets, axis=1)
        return _own_density(distances, self.distances, self.footprint.solid_angle)

    def wanted(self, z: np.ndarray) -> np.ndarray:
        return self.table.at(z) if self.table else np.interp(z, self.redshifts, self.available)

    def density(self, z: np.ndarray) -> np.ndarray:
        """The survey's n(z), where it is complete."""
        return np.minimum(self.wanted(z), np.interp(z, self.redshifts, self.available, 0, 0))

    @cached_property
    def survey(self) -> np.recarray:
        columns = vars(self.galaxies)
        z, density = columns["z_obs"], self.density(columns["z_obs"])
        available = np.interp(z, self.redshifts, self.available)
        draws = uniform_by_id(stream_keys(self.seed, _SELECTING, np.arange(len(z))))
        kept = np.flatnonzero(draws * available < self._completeness * density)
        chosen = columns["ra"], columns["dec"], z, density, self._completeness
        others = map(columns.__getitem__, ("z_cosmo", "is_central", "halo_ids", "halo_masses"))
        return np.rec.fromarrays([values[kept] for values in (*chosen, *others)], GALAXY)

    @property
    def repeats(self) -> float:
        return box_repeats(self.cone, self.footprint, self.table)

    def randoms(self, count: int) -> Iterator[np.recarray]:
        """A few at a time."""
        middles = (self.redshifts[:-1] + self.redshifts[1:]) / 2
        below = np.append(0, np.cumsum(self.density(middles) * np.diff(self.distances**3)))
        for first in range(0, count, _CHUNK):
            keys = stream_keys(self.seed, _RANDOMS, np.arange(first, min(first + _CHUNK, count)))
            share, *on_the_sky = (uniform_by_id(keys + np.uint64(draw)) for draw in range(3))
            z = np.interp(share * below[-1], below, self.redshifts)
            directions, completeness = self.footprint.drawn(*on_the_sky)
            yield np.rec.fromarrays(
                [*angles_of(directions), z, self.density(z), completeness], RANDOM
            )


def box_repeats(cone: Cone, footprint: Footprint, table: RedshiftTable | None) -> float:
    """How often the survey sees a place in the box, in the mean over its volume."""
    times = 1 / (1 + np.array(table.span)) if table else [cone.a_near, cone.a_far]
    near, far = map(cone.radius, np.clip(times, cone.a_far, cone.a_near))
    count, side = 1 << 18, 32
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
