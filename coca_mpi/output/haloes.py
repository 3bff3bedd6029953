"""The haloes of each output time."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from coca_mpi.catalogues.friends import Spill, details_at, find_haloes
from coca_mpi.catalogues.haloes import Haloes
from coca_mpi.config.reader import as_tables
from coca_mpi.config.schema import Config
from coca_mpi.cosmology.background import Background
from coca_mpi.io.groups import catalogue_name, write_groups
from coca_mpi.io.snapshot_headers import MASS_UNIT, SnapshotHeader
from coca_mpi.output.clock import Clock
from coca_mpi.output.observer import Observer, Pieces
from coca_mpi.output.results import batches
from coca_mpi.output.snapshots import header_for
from coca_mpi.parallel.communicator import Communicator

log = logging.getLogger(__name__)


def catalogue_header(config: Config, background: Background, a: float) -> SnapshotHeader:
    run = header_for(config, background, a)
    cosmology = (run.omega_m, run.omega_lambda, run.h)
    mass = MASS_UNIT * run.particle_mass
    return SnapshotHeader(run.size, a, *cosmology, mass, config.box.particles**3, run.omega_nu)


class HaloFinder(Observer):
    """`found` has this rank's haloes by output number, and `write` makes their files too.

    With a `scratch` folder, particles wait there, and the finder keeps to tiling.memory_gb.
    """

    def __init__(
        self,
        comm: Communicator,
        config: Config,
        background: Background,
        times: Sequence[float],
        clock: Clock,
        write: bool,
        scratch: Path | None,
    ) -> None:
        self.comm = comm
        self.config = config
        self.background = background
        self.times = times
        self.clock = clock
        self.write = write
        self.spill = Spill(scratch, config.tiling.budget) if scratch else None
        self.found: dict[int, Haloes] = {}

    def find(self, pieces: Pieces, members: bool) -> Haloes:
        """This rank's share of the box's haloes, maybe with their `members`. Collective."""
        box = self.config.box
        a = pieces.a
        options = replace(self.config.haloes, members=members)
        header = catalogue_header(self.config, self.background, a)
        with self.clock.timing("haloes"):
            return find_haloes(
                self.comm,
                (batch for piece in pieces for batch in batches(piece, box, a)),
                box.size,
                header.count,
                header.particle_mass,
                options.linking_length,
                options.min_particles,
                self.spill,
                details_at(options, self.background, a),
            )

    def observe(self, number: int, pieces: Pieces) -> None:
        comm = self.comm
        a = pieces.a
        self.found[number] = haloes = self.find(pieces, self.config.haloes.members)
        count = comm.total(len(haloes))
        if comm.is_root:
            log.info("found %d haloes at z = %.4g", count, 1 / a - 1)
        path = Path(self.config.output.directory, catalogue_name(number))
        if self.write and not comm.on_root(path.exists):
            header = catalogue_header(self.config, self.background, a)
            write_groups(comm, path, header, vars(haloes), as_tables(self.config))
