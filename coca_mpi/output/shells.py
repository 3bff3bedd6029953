"""The sinks for a light-cone's mass shells. Each is written as soon as the cone has passed it."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from coca_mpi.catalogues.columns import Columns
from coca_mpi.config.reader import as_tables
from coca_mpi.config.schema import Config
from coca_mpi.dynamics.lightcone import SLACK, Cone
from coca_mpi.io.archives import Archive
from coca_mpi.io.fits import read_shell, write_map
from coca_mpi.output.lightcone import PER_PART, Segment, Sink, parts_in, spool_part
from coca_mpi.output.observer import BlockOutput, Part
from coca_mpi.output.snapshots import header_for
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.routing import in_rounds
from coca_mpi.sky.footprint_file import mask_table
from coca_mpi.sky.inputs import has_healpy
from coca_mpi.sky.shells import ShellCounts, Shells, Tally, ring_pixels

SHELL_BYTES = 8  # for each pixel, on disk
_AUTO_NSIDE = 4, 1024  # the least and the most that "auto" gives
_MASS = np.dtype([("MASS", np.float64)])
_COUNTS = "_counts.npz"  # ends the name of a part that holds a tile's counts in pixels
_EMPTY = np.empty(0, np.int64)


def shells_of(config: Config, cone: Cone | None) -> Shells | None:
    """Return the cone's shells, if it has any.

    With nside = "auto", pixels are about two lattice cells wide at the far edge.
    """
    number = config.lightcone.shells
    nside = config.lightcone.nside
    if not (cone and number and has_healpy()):
        return None
    if nside == "auto":
        octaves = round(math.log2(cone.far / (2 * config.box.cell)))
        nside = 1 << int(np.clip(octaves, *np.log2(_AUTO_NSIDE)))
    return Shells(cone.near, cone.far, number, nside)


def shell_path(folder: Path, shell: int) -> Path:
    return folder / f"shell_{shell:03d}.fits"


def read_shell_mass(folder: Path, shell: int) -> np.ndarray:
    """Return a stored shell's RING map, in 10¹⁰ M☉/h a pixel."""
    return read_shell(shell_path(folder, shell))[0]


class _PixelSink(Sink):
    """Reduces each crossing to the index of its shell and pixel."""

    positions_only = True

    def __init__(self, cone: Cone, shells: Shells) -> None:
        self.cone = cone
        self.shells = shells

    def _shells_between(self, early: float, late: float) -> range:
        return self.shells.between(self.cone.radius(late) - SLACK, self.cone.radius(early) + SLACK)

    def begin(self, segment: Segment) -> None:
        self._met = self._shells_between(segment.early, segment.late)

    def _indices(self, positions: np.ndarray) -> np.ndarray:
        return self.shells.indices(positions, self.cone.observer, self._met)


class TileCountSink(_PixelSink):
    """Spools one tile's counts in pixels, for `ShellSink.add_tile_counts` to add up later."""

    def __init__(self, cone: Cone, shells: Shells, block_output: BlockOutput) -> None:
        super().__init__(cone, shells)
        self._block_output = block_output
        self._tally = Tally()

    def add_positions(self, positions: np.ndarray) -> None:
        self._tally.add(self._indices(positions))

    def flush(self, segment: Segment) -> None:
        if len(self._tally) >= PER_PART:
            self.end(segment)

    def end(self, segment: Segment) -> None:
        rows = self._tally.take()
        if len(rows):
            indices, inverse = np.unique(rows[:, 0], return_inverse=True)
            counts = np.bincount(inverse, rows[:, 1]).astype(np.int64)
            arrays = {"pixels": indices, "counts": counts}
            spool_part(self._block_output, segment, _COUNTS, 0, arrays)


class ShellSink(_PixelSink):
    """Counts all ranks' crossings in shells, which it may `write`, or else keeps on the root."""

    def __init__(
        self, comm: Communicator, config: Config, cone: Cone, shells: Shells, write: bool
    ) -> None:
        super().__init__(cone, shells)
        self.comm = comm
        self.config = config
        self._write = write
        self._folder = Path(config.output.directory)
        self._kept: dict[int, np.ndarray] = {}
        self._restored: Columns = {}
        self._particle_mass = header_for(config, cone.background, 1.0).particle_mass
        fullest = np.diff(shells.edges**3)[-1] * 4 * np.pi / 3 / shells.pixels / config.box.cell**3
        self._counts = ShellCounts(comm, shells, fullest)

    def rows(self) -> Columns:
        indices, counts = self._counts.rows()
        return {"shell pixels": indices, "shell counts": counts}

    def restore(self, rows: Columns) -> None:
        self._restored = rows  # the next segment says which shells to hold for them

    def begin(self, segment: Segment) -> None:
        super().begin(segment)
        self._counts.hold(self._met)
        rows = self._restored
        if "shell pixels" in rows:
            self._counts.add_rows(rows.pop("shell pixels"), rows.pop("shell counts"))

    def add_positions(self, positions: np.ndarray) -> None:
        self._counts.add(self._indices(positions))

    def flush(self, segment: Segment) -> None:
        self._counts.exchange()

    def end(self, segment: Segment) -> None:
        held = self._counts.held
        first_done = held.start
        if segment.late < self.cone.a_near:
            first_done = self._shells_between(segment.late, segment.late).stop
        for shell in reversed(range(first_done, held.stop)):
            self._store(shell)
        self._counts.hold(range(held.start, first_done))

    def add_tile_counts(self, segment: Segment, spool: Path, parts: Sequence[Part]) -> None:
        """Take a whole segment from the `parts` that all the tiles spooled. Collective."""
        parts = parts_in(
            self.comm, [part for part in parts if part.name.endswith(_COUNTS)], segment
        )
        archives = (Archive("light-cone part", spool / part.name) for part in parts)
        tallies = ((archive["pixels"], archive["counts"]) for archive in archives)
        self.begin(segment)
        for indices, counts in in_rounds(self.comm, tallies, (_EMPTY, _EMPTY)):
            self._counts.add_rows(indices, counts)
        self.end(segment)

    def _cards(self, shell: int) -> dict[str, object]:
        edges = self.shells.edges[shell : shell + 2]
        z_min, z_max = np.maximum(self.cone.redshift_at(edges), 0)
        return {
            "CHI_MIN": edges[0],
            "CHI_MAX": edges[1],
            "Z_MIN": z_min,
            "Z_MAX": z_max,
            "PARTMASS": self._particle_mass,
            "FSKY": self.cone.sky_share,
            "MASSUNIT": "1e10 Msun/h",  # not TUNIT1, since the FITS standard has no h
        }

    def _store(self, shell: int) -> None:
        """Gather a complete shell on the root, which writes or keeps it. Collective."""
        masses = (self._particle_mass * counts for counts in self._counts.gathered(shell))
        with self.comm.sharing_errors():
            try:
                if self.comm.is_root and self._write:
                    path = shell_path(self._folder, shell)
                    cards = self._cards(shell)
                    tables = as_tables(self.config)
                    mask = [mask_table(self.cone.cover)] if self.cone.cover else []
                    write_map("shell", path, self.shells.nside, _MASS, masses, cards, tables, mask)
                elif self.comm.is_root:
                    self._kept[shell] = np.concatenate(list(masses), dtype=np.float32)
            finally:
                for _ in masses:  # every rank takes part in every round, even if the root fails
                    pass

    def mass(self, shell: int) -> np.ndarray:
        """Return a complete shell's RING map, in 10¹⁰ M☉/h a pixel. Only the root may call it."""
        return read_shell_mass(self._folder, shell) if self._write else self._kept[shell]

    def draw(self) -> None:
        """Draw the sum of the shells. Only the root may call it."""
        from coca_mpi.io.figures import save_figure, shown_directions, sky_figure

        directions = shown_directions()
        options = self.config.lightcone
        shells = self.shells
        shown = np.isfinite(directions[..., 0])
        total = np.full(directions.shape[:2], np.nan)
        pixels = ring_pixels(shells.nside, directions[shown].T.astype(np.float32))
        total[shown] = sum(self.mass(shell)[pixels] for shell in range(shells.number))
        figure = sky_figure(total, f"Mass from z = {options.z_min:g} to {options.z_max:g}")
        save_figure(figure, self._folder / "sky.png", as_tables(self.config))
