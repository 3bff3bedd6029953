"""sCOLA's steps, and what they need."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from coca_mpi.assembly.job import Job
from coca_mpi.assembly.setup import Setup
from coca_mpi.catalogues.friends import COPY_BYTES
from coca_mpi.config.schema import Config
from coca_mpi.errors import InputError
from coca_mpi.io.files import prepare_folder
from coca_mpi.io.removal import remove
from coca_mpi.modes.cost_model import global_cost
from coca_mpi.modes.mode import Forecast, Mode, Tally
from coca_mpi.modes.scola.fields import PASS_BYTES, prepare_fields, wall_orders
from coca_mpi.modes.scola.layout import ScolaTiles
from coca_mpi.modes.scola.stitching import stitch
from coca_mpi.modes.scola.tiles import run_tiles
from coca_mpi.modes.sizes import (
    NETWORK_TILE_BYTES,
    SORTED_BYTES,
    STATE_BYTES,
    counted_times,
    halo_memory,
    lpt_bytes,
    network_bytes,
    pair_sum_bytes,
    spooled_bytes,
    thread_speed_up,
)
from coca_mpi.output.folder import work_folder
from coca_mpi.output.observer import Observer
from coca_mpi.output.snapshots import POWER_BYTES, power_mesh

SMALLEST_BUFFER = 25.0
SMALLEST_TILE = 50.0  # Mpc/h; Leclercq et al. 2020
_TILE_CARD = 3000  # bytes in a tile's file besides its particles
_SINES = 0.17  # ns for each node, solve, and node along the side of a tile's mesh


class Scola(Mode):
    idle = "checkpoint", "every", "sCOLA keeps each finished tile instead"

    def __init__(self, config: Config) -> None:
        self.config, self.layout = config, ScolaTiles(config)
        self.tiles = self.layout.count

    @contextmanager
    def scratch(self, job: Job) -> Iterator[Path]:
        def make_folder() -> Path:
            shared = Path(self.config.tiling.scratch or tempfile.gettempdir())
            prepare_folder(path := work_folder(self.config) if job.write else shared)
            return path if job.write else Path(tempfile.mkdtemp(prefix="coca_mpi_", dir=path))

        work = job.comm.on_root(make_folder)
        try:
            if job.comm.any(not work.is_dir()):
                raise InputError(
                    f"some ranks cannot see {work}: put tiling.scratch on a shared disk"
                )
            yield work
        finally:
            if job.comm.is_root and not job.write:
                remove(work)

    def run(self, job: Job, observers: Sequence[Observer], resuming: bool) -> Tally:
        assert job.scratch is not None
        prepare_fields(job, job.scratch)
        run_tiles(job, observers, job.scratch, range(self.tiles))
        return stitch(job, observers, job.scratch)

    def describe(self, ranks: int) -> str:
        layout = self.layout
        return (
            f"sCOLA: {layout.count} tiles of up to {layout.tile(0).shape[0]}^3 particles, with "
            f"buffers of {layout.buffer}; the overlap costs {layout.overlap:.1f} times the work"
        )

    def warnings(self) -> list[str]:
        harms = {
            ("buffer", SMALLEST_BUFFER): "the tiles' edges lose accuracy",
            ("tile", SMALLEST_TILE): "accuracy falls and the buffers cost most of the time",
        }
        return [
            f"tiling.{name} is {value:g} Mpc/h; below {least:g}, {harm}"
            for (name, least), harm in harms.items()
            if (value := getattr(self.config.tiling, name)) < least
        ]

    def network_shape(self, ranks: int) -> tuple[int, ...]:
        return (self.config.box.particles,) * 3

    def array_bytes(self, setup: Setup, ranks: int, kept: int) -> float:
        config, box, layout = self.config, self.config.box, self.layout
        nodes = (box.mesh / box.particles) ** 3
        each = 2 * STATE_BYTES + lpt_bytes(setup) + network_bytes(setup)[1] + 8.0
        each += (28 + 8 * len(setup.filtered_fields)) * nodes
        if setup.pair_law:
            each += SORTED_BYTES + pair_sum_bytes(setup) + 4 * nodes
        tile = each * layout.box(0).size
        times = {*config.output_times, *counted_times(setup)}
        tile += STATE_BYTES * layout.tile(0).size * (2 + len(times))
        plane = PASS_BYTES * box.particles**2
        passes = max(plane, min(config.tiling.budget, plane * box.particles / 8))
        passes += min(NETWORK_TILE_BYTES, 2 * passes) * (setup.model is not None)
        meshes = max(
            POWER_BYTES * power_mesh(config) ** 3, 12 * (config.output.density_grid or 0) ** 3
        )
        meshes = max(meshes, ranks * halo_memory(setup, ranks))
        return max(tile, passes, (meshes + kept * STATE_BYTES * box.particles**3) / ranks)

    def working_bytes(self, setup: Setup, requeued: bool) -> float:
        """The fields, with either what makes them or the tiles."""
        config = self.config
        (inputs, outputs) = network_bytes(setup)
        count = config.box.particles**3
        filtered = len(setup.filtered_fields)
        tiles = spooled_bytes(setup, tiled=True) + _TILE_CARD * self.tiles
        counted = counted_times(setup)
        tiles += STATE_BYTES * len({*setup.snapshot_times, *counted}) * count
        if config.haloes.find or counted:
            tiles += COPY_BYTES * count
        kept = lpt_bytes(setup) + 4 * (wall_orders(config) + filtered) + outputs
        passes = 16 * (1 + bool(config.initial.f_nl) + bool(filtered))
        return kept * count + max((passes + inputs) * count, tiles)

    def forecast(self, setup: Setup, ranks: int) -> Forecast:
        """Sine transforms are matrix products, so their cost for each node grows with the tile."""
        box = self.config.box
        layout = self.layout
        nodes = layout.box(0).shape[0] * box.mesh / box.particles
        sines = 1e-9 * _SINES * nodes**4 * setup.force_solves * self.tiles
        sines /= thread_speed_up(self.config)
        seconds = sines + global_cost(setup, 1).compute_seconds * layout.overlap
        stored = 2 * (self.working_bytes(setup, False) - spooled_bytes(setup, tiled=True))
        idle = f"{ranks - self.tiles} ranks will have no tile" if ranks > self.tiles else None
        return Forecast(seconds / min(ranks, self.tiles), stored, [], idle)
