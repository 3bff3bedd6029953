"""Evolves tiles, each alone, and stores each one's result as a file."""

from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np

from coca_mpi.dynamics.frames import lpt_displacement
from coca_mpi.dynamics.stepper import Stepper
from coca_mpi.errors import InputError, Stopped
from coca_mpi.gravity.dirichlet import (
    DirichletGravity,
    DirichletP3M,
    lattice_under,
    mesh_window,
    second_order_potential,
)
from coca_mpi.io.archives import Archive, Damaged, save_archive
from coca_mpi.mesh.shared import displacement_range
from coca_mpi.output.folder import FIELDS_MANIFEST
from coca_mpi.output.lightcone import ConeWatcher
from coca_mpi.output.observer import Keeper, Observer, Pieces
from coca_mpi.output.progress import progress
from coca_mpi.output.stopping import Deadline
from coca_mpi.parallel.regions import Region
from coca_mpi.parallel.team import Team
from coca_mpi.simulation.job import Job, SnapshotOutputs
from coca_mpi.simulation.loop import evolve
from coca_mpi.simulation.scola.fields import PreparedFields
from coca_mpi.simulation.scola.layout import ScolaTiles
from coca_mpi.simulation.setup import Setup

# Mpc/h by which a particle may stray beyond the 2LPT displacements of its whole tile.
_STRAY = 20.0


def tile_path(folder: Path, number: int) -> Path:
    return folder / f"tile_{number:06d}.npz"


def finished_tile(folder: Path, number: int) -> Archive | None:
    """Its file, if that and its light-cone parts are there and whole."""
    try:
        archive = Archive("tile", tile_path(folder, number))
        archive.verify()
        for name, *_ in archive.card["parts"]:
            Archive("light-cone part", folder / name).verify()
    except Damaged:
        return None
    return archive


def _needed_nodes(setup: Setup, fields: PreparedFields, tile: Region) -> slice:
    """Those of the light-cone between which it can be inside this tile."""
    assert setup.cone is not None
    today = np.tensordot(
        lpt_displacement(setup.background, 1.0), fields.psi.read(tile).reshape(2, 3, -1), 1
    )
    low, high = displacement_range(today)
    stray = _STRAY / setup.config.box.cell
    span = np.array([np.minimum(low, 0) - stray, np.maximum(high, 0) + stray])
    intervals = enumerate(pairwise(setup.cone_nodes))
    met = [n for n, times in intervals if len(setup.cone.replicas(tile, span, *times))]
    return slice(met[0], met[-1] + 2) if met else slice(0, 0)


def _stepper(job: Job, fields: PreparedFields, box: Region) -> Stepper:
    setup, threads = job.setup, job.team.threads
    mesh = setup.config.box.mesh / setup.config.box.particles, setup.config.gravity.mesh_offset
    under = lattice_under(mesh_window(box, *mesh), *mesh)
    potential = fields.potential.read(under)
    if setup.config.tiling.boundary == "second-order":
        psi = fields.psi.read(under, slice(3))
        potential[1] = second_order_potential(potential[1], psi, setup.background, mesh[0])
    if setup.pair_law is None:
        gravity = DirichletGravity(box, *mesh, potential, setup.background, threads)
    else:
        gravity = DirichletP3M(box, *mesh, potential, setup.background, setup.pair_law_at, threads)
    network = None if fields.network is None else fields.network.read(box).reshape(-1, box.size)
    return Stepper(
        setup.stages, gravity, box, fields.psi.read(box).reshape(6, -1), network, threads
    )


class _WithoutBuffer(Observer):
    """Shows another observer the tile's own particles."""

    def __init__(self, team: Team, tile: Region, inner: Observer) -> None:
        self.times, self._team, self._tile, self._inner = inner.times, team, tile, inner

    def observe(self, number: int, pieces: Pieces) -> None:
        self._inner.observe(number, Pieces.of(pieces.a, [pieces.load(0).within(self._tile)]))

    def after_force(self, stepper: Stepper) -> None:
        self._team.poll()  # the leader must answer the tile queue


def run_tile(
    job: Job, fields: PreparedFields, folder: Path, layout: ScolaTiles, number: int
) -> None:
    team, setup, clock = job.team, job.setup, job.clock
    tile, box, started = layout.tile(number), layout.box(number), clock.elapsed
    clock.switch("initial")
    others = SnapshotOutputs(job).times - set(setup.snapshot_times)
    keeper = Keeper([*setup.snapshot_times, *sorted(others)])
    observers: list[Observer] = [keeper]
    card = {**setup.record.card, "solves": 0, "skipped": True, "moments": {}, "parts": []}
    card["other_times"] = sorted(others)
    if setup.cone:
        needed = _needed_nodes(setup, fields, tile)
        nodes, label = setup.cone_nodes[needed], f"{number:06d}"
        watcher = ConeWatcher(team.alone(), setup.cone, nodes, folder, label, needed.start)
        observers.append(watcher)
        card["parts"] = watcher.parts
    if any(observer.times for observer in observers):
        stepper = _stepper(job, fields, box)
        counted = np.zeros(box.shape, np.float32)
        counted[tile.within(box)] = 1
        stepper.counted = counted.reshape(-1)
        evolve(stepper, [_WithoutBuffer(team, tile, observer) for observer in observers], clock)
        moments = {index: values.tolist() for index, values in stepper.moments.items()}
        card |= {"solves": stepper.index, "skipped": False, "moments": moments}
    clock.switch("output")
    arrays: dict[str, np.ndarray] = {}
    kept = {pieces.a: pieces.load(0) for pieces in keeper.kept}
    for output, particles in enumerate(map(kept.__getitem__, keeper.times)):
        arrays |= {f"x{output}": particles.x, f"p{output}": particles.p}
    card["seconds"] = clock.elapsed - started
    save_archive("tile", tile_path(folder, number), card, arrays)


def run_tiles(job: Job, folder: Path, numbers: Sequence[int]) -> None:
    """Each rank takes the next unfinished tile when it is free. Collective."""
    team, layout = job.team, ScolaTiles(job.setup.config)
    with team.together():
        fields = PreparedFields(job.setup.record, folder)
    deadline, reason = Deadline(job.setup.config, job.clock, job.signals), None
    taken = 0
    with (
        team.queue(len(numbers)) as queue,
        team.together(),
        progress(len(numbers), "tile", team.leads) as show,
    ):
        for place in queue:
            taken += 1
            if finished_tile(folder, numbers[place]) is None:
                try:
                    run_tile(job, fields, folder, layout, numbers[place])
                except Damaged as error:
                    raise InputError(
                        f"{error}: delete {folder / FIELDS_MANIFEST} and go on with --resume, "
                        "which makes the fields again and keeps the finished tiles"
                    ) from None
                reason = deadline.reason()
            show(place + 1, "")
            if reason:
                break
    why = team.first(reason)
    if team.total(taken) < len(numbers):
        raise Stopped(f"stopped {why}; finished tiles are kept, and --resume goes on from them")
