"""Selects a cone's galaxies by a footprint and an n(z), and draws randoms to match.

Each rank selects from its own galaxies and draws its share of the randoms. In the order of the
ranks, the rows are the same however many there are.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from coca_mpi.catalogues.columns import SPEED_OF_LIGHT, Columns
from coca_mpi.catalogues.galaxies import Galaxies, uniform
from coca_mpi.catalogues.mean_density import MeanDensity
from coca_mpi.catalogues.occupation import Tracer
from coca_mpi.config.schema import Config
from coca_mpi.dynamics.lightcone import Cone
from coca_mpi.errors import InputError
from coca_mpi.initial.noise import stream_keys, uniform_by_id
from coca_mpi.io.redshift_table import RedshiftTable
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.quantiles import quantiles
from coca_mpi.parallel.routing import on_the_root
from coca_mpi.sky.footprint import Footprint, angles_of
from coca_mpi.sky.footprint_file import read_footprint
from coca_mpi.sky.shared_footprint import SharedFootprint

_PLACE = [(name, np.float64) for name in ("RA", "DEC", "Z", "NZ", "COMP")]
_WEIGHTS = [(name, np.float64) for name in ("NX", "WEIGHT", "WEIGHT_FKP")]
RANDOM = np.dtype([*_PLACE, *_WEIGHTS])
GALAXY = np.dtype(
    [
        *_PLACE,
        ("Z_COSMO", np.float64),
        ("IS_CENTRAL", np.int16),
        ("HALO_ID", np.int64),
        ("HALO_MASS", np.float64),
        ("HALO_ROW", np.int64),
        *_WEIGHTS,
    ]
)
REPEAT_POINTS = 1 << 18  # from which the box's repeats are counted
_NODES = 4001  # in distance
_SPEEDS = 100  # quantiles that stand for the galaxies' speeds along one axis
_ERRORS = np.linspace(-5, 5, 401)  # in σ, the nodes of a mean over redshift errors
_CHUNK = 1 << 17  # randoms
# Streams of random numbers.
_SELECTING = 1
_RANDOMS = 2
_MEASURING = 3


def survey_footprint(config: Config, cone: Cone) -> Footprint:
    """Return the user's footprint, or else all the sky that the cone has."""
    if config.survey.footprint:
        return read_footprint(config.survey.footprint)
    return cone.cover or Footprint.within(cone.axis, cone.half_angle)


def shared_footprint(comm: Communicator, read: Callable[[], Footprint]) -> SharedFootprint:
    """Share among the ranks the footprint that `read` returns on the root. Collective."""
    with comm.sharing_errors():
        whole = read() if comm.is_root else None
    return SharedFootprint(comm, whole)


def refuse_outside(cone: Cone, footprint: Footprint) -> None:
    """Refuse a footprint that reaches outside a finished run's cone."""
    draws = np.random.default_rng(0).random((2, 1 << 18))
    directions, _ = footprint.drawn(*draws)
    outside = 1 - cone.sees(directions).mean()
    if outside:
        raise InputError(f"{100 * outside:.3g}% of survey.footprint is outside the run's cone")


def _doppler_factors(comm: Communicator, velocities: np.ndarray) -> np.ndarray:
    """Return equally likely values of 1 + v / c, for isotropic `velocities` (n, 3) in km/s."""
    if not comm.any(len(velocities)):
        return np.ones(1)
    speeds = quantiles(comm, np.abs(velocities).ravel(), (np.arange(_SPEEDS) + 0.5) / _SPEEDS)
    return 1 + np.append(speeds, -speeds) / SPEED_OF_LIGHT


def _three_uniforms(keys: np.ndarray) -> list[np.ndarray]:
    """Return the draws that place a random point: one for its distance, and two for the sky."""
    return [uniform_by_id(keys + np.uint64(draw)) for draw in range(3)]


class Selection:
    """A survey's selection from all ranks' `galaxies` of a cone. The constructor is collective.

    `table` is the n(z) that is asked for; without one, every galaxy in the footprint is wanted.
    `mean_density` gives the galaxies' expected density before any selection.

    `rows` are this rank's selected galaxies, of the type `GALAXY`. All ranks together have `count`
    of them, out of `candidates`. Densities are tabulated at `distances` in Mpc/h across the cone,
    and at their `redshifts`. `available` is the expected one in (h/Mpc)³ at those observed
    redshifts. It falls at the cone's ends, where velocities carry galaxies out and none come in.
    """

    def __init__(
        self,
        comm: Communicator,
        cone: Cone,
        footprint: SharedFootprint,
        table: RedshiftTable | None,
        galaxies: Galaxies,
        tracer: Tracer,
        mean_density: MeanDensity,
    ) -> None:
        self.comm = comm
        self.cone = cone
        self.footprint = footprint
        self.table = table
        self.tracer = tracer
        self.mean_density = mean_density
        self.distances = np.linspace(cone.near, cone.far, _NODES)
        self.redshifts = cone.redshift_at(self.distances)
        self._error = (tracer.options.redshift_error or 0.0) / SPEED_OF_LIGHT  # over 1 + z
        self.available = self._with_velocities(galaxies)
        if self._error:
            self.available = self._with_errors(self.available)
        self.rows = self._selected(galaxies)
        self.count = comm.total(len(self.rows))
        self.candidates = comm.total(len(galaxies))

    def _with_velocities(self, galaxies: Galaxies) -> np.ndarray:
        """Return the mean density at the observed `redshifts`, if those have no errors."""
        near, far = np.array_split(self.redshifts, 2)
        assert galaxies.z_cosmo is not None
        is_near = galaxies.z_cosmo < far[0]
        halves = []
        for z, rows in ((near, is_near), (far, ~is_near)):
            has_galaxies = self.comm.any(rows.any())
            velocities = galaxies.velocities[rows] if has_galaxies else galaxies.velocities
            halves.append(self._in_redshift_space(z, _doppler_factors(self.comm, velocities)))
        return np.concatenate(halves)

    def _in_redshift_space(self, z_obs: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """Average the mean density over the distances that the Doppler factors take to `z_obs`."""
        nodes = self.redshifts
        z_cosmo = z_obs + np.outer(1 / factors - 1, 1 + z_obs)
        densities = np.interp(z_cosmo, nodes, self.mean_density(nodes), 0, 0)
        slopes = np.interp(z_obs, nodes, np.gradient(self.distances, nodes))
        distances = np.interp(z_obs, nodes, self.distances) + slopes * (z_cosmo - z_obs)
        return np.average(densities, axis=0, weights=np.maximum(distances, 1e-6) ** 2)

    def _with_errors(self, densities: np.ndarray) -> np.ndarray:
        """Return what the redshift errors make of `densities` at the `redshifts`."""
        z = self.redshifts
        # The first node may be at the observer, where the volume of a shell vanishes.
        radii = np.maximum(self.distances, self.distances[1] - self.distances[0])
        volumes = radii**2 * np.gradient(self.distances, z)
        factors = 1 + self._error * _ERRORS[:, None]
        counts = np.interp((1 + z) / factors - 1, z, densities * volumes, 0, 0) / factors
        return np.average(counts, axis=0, weights=np.exp(-(_ERRORS**2) / 2)) / volumes

    def wanted(self, z: np.ndarray) -> np.ndarray:
        """Return the density in (h/Mpc)³ that is asked for at observed redshifts."""
        return self.table.at(z) if self.table else np.interp(z, self.redshifts, self.available)

    def density(self, z: np.ndarray) -> np.ndarray:
        """Return the survey's n(z) in (h/Mpc)³, where its completeness is 1."""
        return np.minimum(self.wanted(z), np.interp(z, self.redshifts, self.available, 0, 0))

    def _table(self, row: np.dtype, columns: Columns) -> np.recarray:
        """Return rows of the `columns`, with the local mean density and the weights added."""
        rows = np.recarray(len(columns["Z"]), row)
        for name, values in columns.items():
            rows[name] = values
        rows["NX"] = rows["NZ"] * rows["COMP"]
        rows["WEIGHT"] = 1  # galaxies and randoms are thinned alike
        rows["WEIGHT_FKP"] = 1 / (1 + rows["NX"] * self.tracer.options.fkp_power)
        return rows

    def _selected(self, galaxies: Galaxies) -> np.recarray:
        z = galaxies.z_obs
        assert z is not None and galaxies.keys is not None
        if self._error:
            keys = stream_keys(self.tracer.stream, _MEASURING, galaxies.keys)
            z = z + (1 + z) * self._error * ndtri(uniform(keys, 0))
        completeness = self.footprint.at(galaxies.positions - self.cone.observer)
        density = self.density(z)
        available = np.interp(z, self.redshifts, self.available)
        draws = uniform_by_id(stream_keys(self.tracer.stream, _SELECTING, galaxies.keys))
        kept = np.flatnonzero(draws * available < completeness * density)
        columns = {
            "RA": galaxies.ra,
            "DEC": galaxies.dec,
            "Z": z,
            "NZ": density,
            "COMP": completeness,
            "Z_COSMO": galaxies.z_cosmo,
            "IS_CENTRAL": galaxies.is_central,
            "HALO_ID": galaxies.halo_ids,
            "HALO_MASS": galaxies.halo_masses,
            "HALO_ROW": galaxies.halo_rows,
        }
        return self._table(GALAXY, {name: np.asarray(each)[kept] for name, each in columns.items()})

    @cached_property
    def _cumulative(self) -> tuple[np.ndarray, np.ndarray]:
        """The expected number of galaxies, up to a factor, below some redshifts, and those."""
        nodes = self.redshifts
        if self.table:  # so that no random falls just outside one of the table's steps
            nodes = np.union1d(nodes, self.table.redshifts.clip(nodes[0], nodes[-1]))
        volumes = np.diff(np.interp(nodes, self.redshifts, self.distances) ** 3)
        return np.append(0, np.cumsum(self.density((nodes[:-1] + nodes[1:]) / 2) * volumes)), nodes

    def randoms(self, count: int) -> Iterator[np.recarray]:
        """Yield this rank's share of `count` random points, as rows of `RANDOM`. Collective.

        In each round, the ranks in order take the next chunks, of which the last may be empty.
        """
        comm = self.comm
        cumulative, nodes = self._cumulative
        for start in range(0, count, comm.size * _CHUNK):
            first = start + comm.rank * _CHUNK
            numbers = np.arange(first, min(first + _CHUNK, count))
            share, *on_the_sky = _three_uniforms(stream_keys(self.tracer.stream, _RANDOMS, numbers))
            z = np.interp(share * cumulative[-1], cumulative, nodes)
            directions, completeness = self.footprint.drawn(*on_the_sky)
            ra, dec = angles_of(directions)
            columns = {"RA": ra, "DEC": dec, "Z": z, "NZ": self.density(z), "COMP": completeness}
            yield self._table(RANDOM, columns)

    def gathered(self, random_count: int) -> tuple[np.recarray, np.recarray]:
        """Return the survey and so many randoms, whole on the root and else empty. Collective."""
        comm = self.comm
        randoms = np.recarray(random_count if comm.is_root else 0, RANDOM)
        filled = 0
        for chunk in self.randoms(random_count):
            rows = on_the_root(comm, chunk)
            randoms[filled : filled + len(rows)] = rows
            filled += len(rows)
        return on_the_root(comm, self.rows).view(np.recarray), randoms


def box_repeats(
    cone: Cone, footprint: Footprint, table: RedshiftTable | None, count: int = REPEAT_POINTS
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
