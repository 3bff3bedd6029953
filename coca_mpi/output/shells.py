"""A light-cone's mass shells, each written as soon as the cone has passed it."""

import math
from collections import deque
from pathlib import Path

import numpy as np

from coca_mpi.config.reader import as_tables
from coca_mpi.config.schema import Config
from coca_mpi.dynamics.lightcone import SLACK, Cone
from coca_mpi.io.fits import read_shell, write_map
from coca_mpi.output.snapshots import header_for
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.sky.inputs import has_healpy
from coca_mpi.sky.shells import ShellCounts, Shells
from coca_mpi.sky.stored_footprint import mask_table

SHELL_BYTES = 8  # for each pixel, on disk
_AUTO_NSIDE = 4, 1024  # the least and the most that "auto" gives
_MASS = np.dtype([("MASS", np.float64)])
_ROWS = ("shell pixels", "shell counts")


def shells_of(config: Config, cone: Cone | None) -> Shells | None:
    """With nside = "auto", pixels are about two lattice cells wide at the far edge."""
    number = config.lightcone.shells
    nside = config.lightcone.nside
    if not (cone and number and has_healpy()):
        return None
    near = cone.radius(cone.a_near)
    far = cone.radius(cone.a_far)
    if nside == "auto":
        octaves = round(math.log2(far / (2 * config.box.cell)))
        nside = 1 << int(np.clip(octaves, *np.log2(_AUTO_NSIDE)))
    return Shells(near, far, number, nside)


def shell_path(folder: Path, shell: int) -> Path:
    return folder / f"shell_{shell:03d}.fits"


def shells_met(shells: Shells, cone: Cone, early: float, late: float) -> range:
    return shells.between(cone.radius(late) - SLACK, cone.radius(early) + SLACK)


class ShellWriter:
    """For each interval of the cone, from the farthest: `begin`, add to the `counts`, and `end`.

    Unless it may `write`, the leader keeps the shells in memory. Every method is collective.
    """

    def __init__(
        self, comm: Communicator, config: Config, cone: Cone, shells: Shells, write: bool
    ) -> None:
        self.comm = comm
        self.config = config
        self.cone = cone
        self.shells = shells
        self._folder = Path(config.output.directory) if write else None
        self._kept = dict[int, np.ndarray]()
        self._unit = header_for(config, cone.background, 1.0).particle_mass
        fullest = np.diff(shells.edges**3)[-1] * 4 * np.pi / 3 / shells.pixels / config.box.cell**3
        self.counts = ShellCounts(comm, shells, fullest)

    def rows(self) -> dict[str, np.ndarray]:
        """All its state. Not collective."""
        return dict(zip(_ROWS, self.counts.rows(), strict=True))

    def begin(self, early: float, late: float, stored: dict[str, np.ndarray]) -> None:
        """It takes out of `stored` any `rows` that a checkpoint has left there."""
        self.counts.hold(shells_met(self.shells, self.cone, early, late))
        if _ROWS[0] in stored:
            self.counts.add_rows(*map(stored.pop, _ROWS))

    def end(self, late: float) -> None:
        held = self.counts.held
        still = shells_met(self.shells, self.cone, late, late)
        first_done = still.stop if late < self.cone.a_near else held.start
        for shell in reversed(range(first_done, held.stop)):
            self._finish(shell)
        self.counts.hold(range(held.start, first_done))

    def _finish(self, shell: int) -> None:
        edges = self.shells.edges[shell : shell + 2]
        background = self.cone.background
        cards = dict(zip(("CHI_MIN", "CHI_MAX"), edges, strict=True))
        cards |= zip(
            ("Z_MIN", "Z_MAX"), np.maximum(1 / background.seen_at(edges) - 1, 0), strict=True
        )
        cards |= {"PARTMASS": self._unit, "FSKY": self.cone.sky_share}
        cards["MASSUNIT"] = "1e10 Msun/h"  # not TUNIT1, since the FITS standard has no h
        masses = (self._unit * counts for counts in self.counts.gathered(shell))
        with self.comm.sharing_errors():
            try:
                if self.comm.is_root and self._folder:
                    path = shell_path(self._folder, shell)
                    tables = as_tables(self.config)
                    mask = [mask_table(self.cone.cover)] if self.cone.cover else []
                    write_map("shell", path, self.shells.nside, _MASS, masses, cards, tables, mask)
                elif self.comm.is_root:
                    self._kept[shell] = np.concatenate(list(masses), dtype=np.float32)
            finally:
                deque(masses, 0)  # every rank takes part in every round, whatever the leader meets

    def mass(self, shell: int) -> np.ndarray:
        """Of a finished shell, in 10¹⁰ M☉/h for each pixel. On the leader alone."""
        return read_shell(shell_path(self._folder, shell))[0] if self._folder else self._kept[shell]

    def draw(self) -> None:
        """Their sum. On the leader alone."""
        from coca_mpi.io.figures import save_figure, shown_directions, sky_figure

        assert self._folder is not None
        directions = shown_directions()
        cone = self.config.lightcone
        shells = self.shells
        shown = np.isfinite(directions[..., 0])
        total = np.full(directions.shape[:2], np.nan)
        pixels = shells.indices(directions[shown].astype(np.float32), (0.0, 0.0, 0.0), range(1))
        total[shown] = sum(self.mass(shell)[pixels] for shell in range(shells.number))
        figure = sky_figure(total, f"Mass from z = {cone.z_min:g} to {cone.z_max:g}")
        save_figure(figure, self._folder / "sky.png", as_tables(self.config))
