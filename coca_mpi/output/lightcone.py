"""Light-cone particles on their way out: spooled as they cross, and gathered at the end."""

import logging
import math
from collections.abc import Iterator, Sequence
from itertools import chain, pairwise
from pathlib import Path

import numpy as np

from coca_mpi.config.reader import as_tables
from coca_mpi.config.schema import Config
from coca_mpi.dynamics.lightcone import Cone
from coca_mpi.io import sky
from coca_mpi.io.archives import Archive, save_archive
from coca_mpi.io.files import writing
from coca_mpi.io.gadget import Batch, particle_ids, write_particles
from coca_mpi.output.folder import has_particle_file
from coca_mpi.output.observer import Observer, Part, Pieces, Trail
from coca_mpi.output.snapshots import header_for
from coca_mpi.parallel.regions import split
from coca_mpi.parallel.team import Team

log = logging.getLogger(__name__)
CROSSING_BYTES = 36
_PER_PART = 1 << 20
_PIXELS_PER_SUM = 1 << 16
_AUTO_NSIDE = 4, 1024  # the least and the most that "auto" gives
# Bytes for each pixel. Every rank holds one shell in float64. The leader also holds the picture's
# total in float32, and the three copies of the shell that healpy and astropy make to write it.
SHELL_BYTES, LEADERS_MAP_BYTES = 8, 4 + 3 * 8


def joined(batches: Sequence[Batch]) -> Batch:
    vectors, times = np.empty((0, 3), np.float32), np.empty(0, np.float32)
    columns = zip((np.empty(0, np.uint64), vectors, vectors, times), *batches, strict=True)
    return Batch(*map(np.concatenate, columns))


def read_part(folder: Path, part: Part) -> Batch:
    archive = Archive("light-cone part", folder / part.name)
    return Batch(*(archive[name] for name in Batch._fields))


class _ConeFollower(Observer):
    """Shown a block at some of the cone's nodes, from the one numbered `first`, it spools the
    particles that crossed, or else adds them to `kept`."""

    def __init__(
        self, trail: Trail, cone: Cone, nodes: Sequence[float], first: int, kept: list[Batch]
    ) -> None:
        self.trail, self.cone, self.times, self.first, self.kept = trail, cone, nodes, first, kept

    def observe(self, number: int, pieces: Pieces) -> None:
        (particles,), previous = pieces, self.trail.held.pop("cone", None)
        with self.trail.team.together():
            if previous is not None:
                early, waiting = self.times[number - 1], list[Batch]()
                for points, *rest in self.cone.crossings(early, previous, pieces.a, particles):
                    waiting.append(Batch(particle_ids(points, self.cone.side), *rest))
                    if sum(len(batch.ids) for batch in waiting) >= _PER_PART:
                        self._spool(number, waiting)
                self._spool(number, waiting)
        if number < len(self.times) - 1:
            self.trail.held["cone"] = particles

    def _spool(self, node: int, waiting: list[Batch]) -> None:
        batch, trail = joined(waiting), self.trail
        waiting.clear()
        if trail.spool is None:
            self.kept.append(batch)
        elif len(batch.ids):
            name = f"{self.first + node:05d}_{trail.label}_{len(trail.parts):05d}.npz"
            with writing(trail.spool):
                trail.spool.mkdir(exist_ok=True)
            save_archive("light-cone part", trail.spool / name, {}, batch._asdict())
            trail.parts.append(Part(name, len(batch.ids), *self.times[node - 1 : node + 1]))


class ConeOutput(Observer):
    """`write` makes the cone's files, and `keep` leaves this rank's particles in `crossed`."""

    def __init__(
        self, config: Config, cone: Cone, nodes: Sequence[float], write: bool, keep: bool
    ) -> None:
        self.config, self.cone, self.nodes, self.write, self.keep = config, cone, nodes, write, keep
        self.crossed: Batch | None = None
        self._kept: list[Batch] = []

    def followers(self, trail: Trail) -> list[Observer]:
        first, end = 0, len(self.nodes)
        if trail.reach:
            reach, intervals = trail.reach(), enumerate(pairwise(self.nodes))
            met = [n for n, times in intervals if len(self.cone.replicas(*reach, *times))]
            first, end = (met[0], met[-1] + 2) if met else (0, 0)
        return [_ConeFollower(trail, self.cone, self.nodes[first:end], first, self._kept)]

    def finish(self, trail: Trail) -> None:
        if trail.spool and self.write:
            write_lightcone(trail.team, self.config, self.cone, trail.spool, trail.parts)
        if self.keep:
            spooled = [read_part(trail.spool, part) for part in trail.parts] if trail.spool else []
            self.crossed = joined(spooled + self._kept)


def write_lightcone(
    team: Team, config: Config, cone: Cone, spool: Path, parts: Sequence[Part]
) -> None:
    """The particles, in order of time, and the shells, from each rank's `parts`. Collective."""
    folder, parts = Path(config.output.directory), sorted(chain(*team.allgather(parts)))
    stem, mine = folder / "lightcone", parts[slice(*split(len(parts), team.size)[team.rank])]
    if not team.on_leader(lambda: has_particle_file(stem)):
        header = header_for(config, cone.background, cone.a_near, lightcone=True)
        stream = (read_part(spool, part) for part in mine)
        write_particles(
            team, stem, header, sum(p.particles for p in mine), stream, config.output.files
        )
    if team.leads:
        log.info("wrote the light-cone: %d particles", sum(part.particles for part in parts))
    if config.lightcone.shells and sky.has_healpy():
        _write_shells(team, config, cone, spool, parts[team.rank :: team.size])


def _nside(config: Config, cone: Cone) -> int:
    """With "auto", pixels are about two lattice cells wide at the far edge."""
    if config.lightcone.nside != "auto":
        return int(config.lightcone.nside)
    cells = cone.radius(cone.a_far) / (2 * config.box.cell)
    return 1 << int(np.clip(round(math.log2(cells)), *np.log2(_AUTO_NSIDE)))


def map_pixels(config: Config, cone: Cone | None) -> int:
    """Of each shell's map; 0 if the run writes none."""
    writes = config.lightcone.shells and sky.has_healpy()
    return 12 * _nside(config, cone) ** 2 if cone and writes else 0


def _write_shells(
    team: Team, config: Config, cone: Cone, spool: Path, parts: Sequence[Part]
) -> None:
    """Shells of equal comoving thickness, nearest first."""
    folder, count = Path(config.output.directory), config.lightcone.shells
    nside = _nside(config, cone)
    edges = np.linspace(cone.radius(cone.a_near), cone.radius(cone.a_far), count + 1)
    times = np.geomspace(cone.a_near, cone.a_far, 2000)
    redshifts = np.interp(edges, cone.background.comoving_distance(times), 1 / times - 1)
    unit = header_for(config, cone.background, 1.0).particle_mass
    mass = np.empty(map_pixels(config, cone))
    total = np.zeros(len(mass) if team.leads else 0, np.float32)  # only for the picture

    def offsets(shell: int) -> Iterator[np.ndarray]:
        for part in parts:
            if (
                cone.radius(part.late) - 1 < edges[shell + 1]
                and cone.radius(part.early) + 1 > edges[shell]
            ):
                offset = read_part(spool, part).positions - np.array(cone.observer)
                yield offset[np.searchsorted(edges[1:-1], np.linalg.norm(offset, axis=1)) == shell]

    for shell in range(count):
        mass[:] = 0
        with team.together():
            for offset in offsets(shell):
                sky.pixel_counts(nside, offset, mass)
        for start in range(0, len(mass), _PIXELS_PER_SUM):
            pixels = mass[start : start + _PIXELS_PER_SUM]
            pixels[:] = unit * team.sum(pixels)
        if team.leads:
            total += mass
        cards = {"CHI_MIN": edges[shell], "CHI_MAX": edges[shell + 1], "PARTMASS": unit}
        cards |= {"Z_MIN": redshifts[shell], "Z_MAX": redshifts[shell + 1]}
        with team.together():
            if team.leads:
                sky.write_map(folder / f"shell_{shell:03d}.fits", mass, cards, as_tables(config))
    del mass, pixels
    title = f"Mass from z = {config.lightcone.z_min:g} to {config.lightcone.z_max:g}"
    team.on_leader(lambda: sky.draw_sky(folder / "sky.png", total, title, as_tables(config)))
