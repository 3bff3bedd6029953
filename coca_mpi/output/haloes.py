"""The haloes of each output time."""

import logging
from collections.abc import Sequence
from pathlib import Path

from coca_mpi.analysis.friends import Spill, find_haloes
from coca_mpi.analysis.haloes import Haloes
from coca_mpi.config.schema import Config
from coca_mpi.cosmology.background import Background
from coca_mpi.io.groups import catalogue_name, write_groups
from coca_mpi.io.snapshot_headers import MASS_UNIT, SnapshotHeader
from coca_mpi.output.clock import Clock
from coca_mpi.output.observer import Observer, Pieces
from coca_mpi.output.results import batches
from coca_mpi.output.snapshots import header_for
from coca_mpi.parallel.team import Team

log = logging.getLogger(__name__)


class HaloFinder(Observer):
    """`found` has this rank's haloes by output number, and `write` makes their files too.

    With a `scratch` folder, particles wait there, and the finder keeps to tiling.memory_gb.
    """

    def __init__(
        self, team: Team, config: Config, background: Background, times: Sequence[float],
        clock: Clock, write: bool, scratch: Path | None,
    ) -> None:  # fmt: skip
        self.team, self.config, self.background = team, config, background
        self.times, self.clock, self.write = times, clock, write
        self.spill = Spill(scratch, config.tiling.budget) if scratch else None
        self.found: dict[int, Haloes] = {}

    def observe(self, number: int, pieces: Pieces) -> None:
        team, box, options, a = self.team, self.config.box, self.config.haloes, pieces.a
        run = header_for(self.config, self.background, a)
        mass = MASS_UNIT * run.particle_mass
        with self.clock.timing("haloes"):
            self.found[number] = haloes = find_haloes(
                team, (batch for piece in pieces for batch in batches(piece, box, a)), box.size,
                run.population, mass, options.linking_length, options.min_particles, self.spill,
            )  # fmt: skip
        count = team.total(len(haloes))
        if team.leads:
            log.info("found %d haloes at z = %.4g", count, 1 / a - 1)
        path = Path(self.config.output.directory, catalogue_name(number))
        if self.write and not team.on_leader(path.exists):
            cosmology = run.omega_m, run.omega_lambda, run.h
            header = SnapshotHeader(box.size, a, *cosmology, mass, run.population, run.omega_nu)
            write_groups(team, path, header, vars(haloes), run.config)
