"""Where a light-cone's crossings go: to its particle file, its shells and its haloes.

Shells and haloes take them as they come, where all ranks follow the cone together. Where every
particle is spooled anyway, or tiles follow it apart, they take them from the spool at the end.
"""

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict
from itertools import chain, pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from coca_mpi.catalogues.cone_haloes import ConeLinker
from coca_mpi.catalogues.friends import Spill
from coca_mpi.catalogues.haloes import Haloes
from coca_mpi.config.reader import as_tables
from coca_mpi.config.schema import Config
from coca_mpi.dynamics.lightcone import Cone, Crossings
from coca_mpi.initial.noise import uniform_by_id
from coca_mpi.io.archives import Archive, save_archive
from coca_mpi.io.files import writing
from coca_mpi.io.gadget import Batch, particle_ids, write_particles
from coca_mpi.io.groups import CONE_HALOES, write_groups
from coca_mpi.output.abundance import AbundanceCounter
from coca_mpi.output.clock import Clock
from coca_mpi.output.folder import has_particle_file
from coca_mpi.output.haloes import catalogue_header
from coca_mpi.output.observer import BlockOutput, Observer, Part, Pieces
from coca_mpi.output.shells import ShellWriter, shells_met, shells_of
from coca_mpi.output.snapshots import header_for
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.regions import split

log = logging.getLogger(__name__)
CROSSING_BYTES = 36
COUNT_BYTES = 16  # in the spool, for a particle and for a pixel's count
_PER_ROUND = 1 << 19
_PER_PART = 1 << 20  # crossings
_COUNTS = "_counts.npz"  # ends the name of a part that holds a tile's counts in pixels


def spooled_share(config: Config, tiled: bool) -> float:
    """Of the crossings. A halo may have particles of several tiles, so these must all wait."""
    return 1.0 if tiled and config.lightcone.haloes else config.lightcone.share


def joined(batches: Sequence[Batch]) -> Batch:
    vectors = np.empty((0, 3), np.float32)
    times = np.empty(0, np.float32)
    columns = zip((np.empty(0, np.uint64), vectors, vectors, times), *batches, strict=True)
    return Batch(*map(np.concatenate, columns))


def _thinned(batch: Batch, share: float) -> Batch:
    """A copy of the same share of every copy of the box. With a share of 1, it is no copy."""
    kept = slice(None) if share == 1 else np.flatnonzero(uniform_by_id(batch.ids) < share)
    return Batch(*(np.asarray(values)[kept] for values in batch))


def read_part(folder: Path, part: Part) -> Batch:
    archive = Archive("light-cone part", folder / part.name)
    return Batch(*(archive[name] for name in Batch._fields))


class _Round(NamedTuple):
    """Some crossings: as particles, and as pixels of shells, maybe with a count for each."""

    batches: list[Batch]
    pixels: np.ndarray
    counts: np.ndarray | None = None


_NO_PIXELS = np.empty(0, np.int64)


class _ConeFollower(Observer):
    """Shown a block at some of the cone's nodes, from the one numbered `first`."""

    def __init__(
        self, output: "ConeOutput", block_output: BlockOutput, nodes: Sequence[float], first: int
    ) -> None:
        self.output = output
        self.block_output = block_output
        self.times = nodes
        self.first = first
        tiled = block_output.reach is not None
        self.share = spooled_share(output.config, tiled)
        self.links = bool(output.linker) and not tiled
        self.maps = bool(output.maps) and not (self.share == 1 and block_output.spool)

    def observe(self, number: int, pieces: Pieces) -> None:
        (particles,) = pieces
        previous = self.block_output.held.pop("cone", None)
        if previous is not None:
            early, late = self.times[number - 1 : number + 1]
            rounds = self._rounds(
                self.output.cone.crossings(early, previous, late, particles), number
            )
            if self.block_output.reach:
                self._spool_counts(number, rounds)
            else:
                self.output.take(rounds, early, late, self.maps, self.links, self.block_output.rows)
        if number < len(self.times) - 1:
            self.block_output.held["cone"] = particles

    def _rounds(self, crossings: Iterable[Crossings], node: int) -> Iterator[_Round]:
        """Spools its share of the particles on the way."""
        cone = self.output.cone
        maps = self.output.maps
        times = self.times[node - 1 : node + 1]
        met = maps and shells_met(maps.shells, cone, *times)
        batches = []
        pixels = [_NO_PIXELS]
        waiting = []
        count = 0
        for points, *rest in crossings:
            if self.maps and maps and met:
                pixels.append(maps.shells.indices(rest[0], cone.observer, met))
            if self.links or self.share:
                batch = Batch(particle_ids(points.astype(np.int64), cone.side), *rest)
                if self.links or self.share == 1:
                    batch = Batch(*(np.array(values, order="C") for values in batch))
                batches += [batch] * self.links
                waiting += [_thinned(batch, self.share)] if self.share else []
            if (count := count + len(points)) >= _PER_ROUND:
                yield _Round(batches, np.concatenate(pixels))
                batches = []
                pixels = [_NO_PIXELS]
                count = 0
                if sum(len(batch.ids) for batch in waiting) >= _PER_PART:
                    self._spool_particles(node, waiting)
        self._spool_particles(node, waiting)
        yield _Round(batches, np.concatenate(pixels))

    def _spool_particles(self, node: int, waiting: list[Batch]) -> None:
        batch = joined(waiting)
        waiting.clear()
        if self.block_output.spool is None:
            self.output.kept.append(batch)
        elif len(batch.ids):
            self._spool(node, ".npz", len(batch.ids), batch._asdict())

    def _spool_counts(self, node: int, rounds: Iterable[_Round]) -> None:
        pixels = _NO_PIXELS
        counts = _NO_PIXELS
        for each in rounds:
            new, more = np.unique(each.pixels, return_counts=True)
            pixels, places = np.unique(np.append(pixels, new), return_inverse=True)
            counts = np.bincount(places, np.append(counts, more), len(pixels)).astype(np.int64)
            if len(pixels) >= _PER_PART:
                self._spool(node, _COUNTS, 0, {"pixels": pixels, "counts": counts})
                pixels = _NO_PIXELS
                counts = _NO_PIXELS
        if len(pixels):
            self._spool(node, _COUNTS, 0, {"pixels": pixels, "counts": counts})

    def _spool(self, node: int, ending: str, particles: int, arrays: dict[str, np.ndarray]) -> None:
        block_output = self.block_output
        assert block_output.spool is not None
        name = f"{self.first + node:05d}_{block_output.label}_{len(block_output.parts):05d}{ending}"
        with writing(block_output.spool):
            block_output.spool.mkdir(exist_ok=True)
        save_archive("light-cone part", block_output.spool / name, {}, arrays)
        block_output.parts.append(Part(name, particles, *self.times[node - 1 : node + 1]))


class ConeOutput(Observer):
    """`write` makes the cone's files, and `keep` leaves this rank's particles in `crossed`.

    Tiles have a `scratch` folder. `haloes` and the `maps` are whole once it has finished.
    What the `counter` has measured is stored with the haloes.
    """

    def __init__(
        self,
        comm: Communicator,
        config: Config,
        cone: Cone,
        nodes: Sequence[float],
        clock: Clock,
        write: bool,
        keep: bool,
        scratch: Path | None,
        counter: AbundanceCounter,
    ) -> None:
        self.counter = counter
        self.comm = comm
        self.config = config
        self.cone = cone
        self.nodes = nodes
        self.clock = clock
        self.write = write
        self.keep = keep
        self._tiled = scratch is not None
        self.kept: list[Batch] = []
        self.crossed: Batch | None = None
        self.haloes: Haloes | None = None
        self._header = catalogue_header(config, cone.background, cone.a_near)
        shells = shells_of(config, cone) if write or config.lensing.sources else None
        self.maps = shells and ShellWriter(comm, config, cone, shells, write)
        spill = Spill(scratch, config.tiling.budget) if scratch else None
        mass = self._header.particle_mass or 0.0
        wanted = config.lightcone.haloes
        self.linker = ConeLinker(comm, cone, config.haloes, mass, spill) if wanted else None

    def block_observers(self, block_output: BlockOutput) -> list[Observer]:
        first = 0
        end = len(self.nodes)
        if block_output.reach:
            reach = block_output.reach()
            intervals = enumerate(pairwise(self.nodes))
            met = [n for n, times in intervals if len(self.cone.replicas(*reach, *times))]
            first, end = (met[0], met[-1] + 2) if met else (0, 0)
        elif self.linker:
            self.linker.restore(block_output.rows)
        block_output.stores += [each.rows for each in (self.maps, self.linker) if each]
        return [_ConeFollower(self, block_output, self.nodes[first:end], first)]

    def take(
        self,
        rounds: Iterator[_Round],
        early: float,
        late: float,
        to_maps: bool,
        to_haloes: bool,
        stored: dict[str, np.ndarray],
    ) -> None:
        """All crossings between two nodes. Ranks may have any number of rounds. Collective."""
        comm = self.comm
        maps = self.maps if to_maps else None
        layer = list[Batch]()
        if maps:
            maps.begin(early, late, stored)
        while True:
            with comm.sharing_errors():
                found = next(rounds, None)
            if not comm.any(found):
                break
            batches, pixels, counts = found or _Round([], _NO_PIXELS)
            layer += batches
            if maps and comm.any(counts is not None):
                maps.counts.add_rows(pixels, np.ones_like(pixels) if counts is None else counts)
            elif maps:
                maps.counts.add(pixels)
        if maps:
            maps.end(late)
        if self.linker and to_haloes:
            with self.clock.timing("haloes"):
                self.linker.add_layer(layer, early, late)

    def _replayed(self, spool: Path, parts: Iterable[Part], whole: bool) -> Iterator[_Round]:
        """From the parts with particles if these are `whole`, and else from those with counts."""
        for part in parts:
            if part.name.endswith(_COUNTS):
                archive = Archive("light-cone part", spool / part.name)
                yield _Round([], archive["pixels"], archive["counts"])
            elif whole:
                batch = read_part(spool, part)
                pixels = _NO_PIXELS
                if self.maps:
                    met = shells_met(self.maps.shells, self.cone, part.early, part.late)
                    pixels = self.maps.shells.indices(batch.positions, self.cone.observer, met)
                yield _Round([batch] * bool(self.linker and self._tiled), pixels)

    def finish(self, block_output: BlockOutput) -> None:
        comm, config, spool, share = (
            self.comm,
            self.config,
            block_output.spool,
            self.config.lightcone.share,
        )
        parts = sorted(chain(*comm.allgather(block_output.parts)))
        whole = spooled_share(config, self._tiled) == 1
        links = bool(self.linker and self._tiled)
        if spool and (links or (self.maps and (whole or self._tiled))):
            for early, late in pairwise(self.nodes):
                own = [part for part in parts if early < (part.early + part.late) / 2 < late]
                rounds = self._replayed(spool, own[comm.rank :: comm.size], whole)
                self.take(rounds, early, late, True, links, {})
        if spool and self.write and share:
            self._write_particles(spool, [part for part in parts if part.particles], whole)
        if self.keep and share:
            spooled = (
                read_part(spool, part) for part in block_output.parts if spool and part.particles
            )
            self.crossed = joined([*(_thinned(batch, share) for batch in spooled), *self.kept])
        if self.maps and self.write:
            comm.on_root(self.maps.draw)
        if self.linker:
            self._finish_haloes(self.linker.haloes())

    def _write_particles(self, spool: Path, parts: list[Part], whole: bool) -> None:
        """In order of time. Those of a subsample are heavier, so that the mass is all there."""
        comm, config, share = self.comm, self.config, self.config.lightcone.share
        stem = Path(config.output.directory, "lightcone")
        mine = parts[slice(*split(len(parts), comm.size)[comm.rank])]

        def stream() -> Iterator[Batch]:
            return (_thinned(read_part(spool, part), share) for part in mine)

        with comm.sharing_errors():
            counts = (
                (len(each.ids) for each in stream())
                if whole and share < 1
                else (p.particles for p in mine)
            )
            count = sum(counts)
        if not comm.on_root(lambda: has_particle_file(stem)):
            population = share * config.box.particles**3
            header = header_for(config, self.cone.background, self.cone.a_near, population, True)
            write_particles(comm, stem, header, count, stream(), config.output.files)
        count = comm.total(count)
        if comm.is_root:
            log.info("wrote the light-cone: %d particles", count)

    def _finish_haloes(self, haloes: Haloes) -> None:
        comm = self.comm
        cover = self.cone.cover
        self.haloes = haloes
        count = comm.total(len(haloes))
        path = Path(self.config.output.directory, CONE_HALOES)
        if comm.is_root:
            log.info("found %d haloes on the light-cone", count)
        if self.write:
            abundance = self.counter.abundance()
            write_groups(
                comm,
                path,
                self._header,
                vars(haloes),
                as_tables(self.config),
                asdict(cover) if cover else None,
                abundance.arrays() if abundance else None,
            )
