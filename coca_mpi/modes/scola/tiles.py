"""Evolves tiles, each alone, and stores each one's result as a file."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from coca_mpi.assembly.job import Job
from coca_mpi.assembly.loop import evolve
from coca_mpi.assembly.setup import Setup
from coca_mpi.assembly.start import system_of
from coca_mpi.dynamics.filtered_fields import FilteredField, lpt_weights
from coca_mpi.dynamics.frames import FrameFields
from coca_mpi.dynamics.state import Record, State
from coca_mpi.errors import InputError, Stopped
from coca_mpi.gravity.dirichlet import (
    Wall,
    lattice_under,
    mesh_window,
    second_order_potential,
)
from coca_mpi.initial.lpt import FIRST_ORDER
from coca_mpi.io.archives import Archive, Damaged, save_archive
from coca_mpi.mesh.shared import displacement_range
from coca_mpi.modes.scola.fields import PreparedFields, wall_orders
from coca_mpi.modes.scola.layout import ScolaTiles
from coca_mpi.output.folder import FIELDS_MANIFEST
from coca_mpi.output.observer import BlockOutput, Keeper, Observer, Pieces
from coca_mpi.output.progress import progress
from coca_mpi.output.stopping import Deadline
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.regions import Region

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


def _reach(setup: Setup, fields: PreparedFields, tile: Region) -> tuple[Region, np.ndarray]:
    """As in a `BlockOutput`."""
    weights = lpt_weights(setup.background, setup.filtered_fields, 1.0)[0]
    today = np.tensordot(weights, fields.psi.read(tile).reshape(len(weights), 3, -1), 1)
    (low, high) = displacement_range(today)
    stray = _STRAY / setup.config.box.cell
    return tile, np.array([np.minimum(low, 0) - stray, np.maximum(high, 0) + stray])


def _walls(setup: Setup, fields: PreparedFields, box: Region) -> list[Wall]:
    config = setup.config
    growth = setup.background.growth
    mesh = config.box.mesh / config.box.particles, config.gravity.mesh_offset
    under = lattice_under(mesh_window(box, *mesh), *mesh)
    first, *others = fields.potential.read(under)
    walls = [Wall(first, growth)]
    if wall_orders(config) > 1:
        psi = fields.psi.read(under, FIRST_ORDER)
        second = second_order_potential(others.pop(0), psi, setup.background, mesh[0])
        walls.append(Wall(second, lambda a: growth(a) ** 2))
    return walls + list(map(_filtered_wall, others, setup.filtered_fields))


def _filtered_wall(potential: np.ndarray, field: FilteredField) -> Wall:
    return Wall(potential, lambda a: field.growth(a)[-1])


def _initial_state(fields: PreparedFields, box: Region) -> State:
    network = fields.network.read(box) if fields.network else None
    return State.initial(FrameFields.of(box, fields.psi.read(box), network))


class _WithoutBuffer(Observer):
    """Shows another observer the tile's own particles."""

    def __init__(self, comm: Communicator, tile: Region, inner: Observer) -> None:
        self.times = inner.times
        self._comm = comm
        self._tile = tile
        self._inner = inner

    def observe(self, number: int, pieces: Pieces) -> None:
        self._inner.observe(number, Pieces.of(pieces.a, [pieces.load(0).within(self._tile)]))

    def before_force(self, state: State) -> None:
        self._inner.before_force(state)

    def after_force(self, record: Record) -> None:
        self._inner.after_force(record)
        self._comm.poll()  # the root must answer the tile queue


def run_tile(
    job: Job, observers: Sequence[Observer], fields: PreparedFields, folder: Path, number: int
) -> None:
    comm, setup, clock, layout = job.comm, job.setup, job.clock, ScolaTiles(job.setup.config)
    tile = layout.tile(number)
    box = layout.box(number)
    started = clock.elapsed
    clock.switch("initial")
    others = sorted({a for each in observers for a in each.times} - set(setup.snapshot_times))
    keeper = Keeper([*setup.snapshot_times, *others])
    block_output = BlockOutput(
        comm.alone(), folder, f"{number:06d}", partial(_reach, setup, fields, tile)
    )
    watching = [keeper, *(f for each in observers for f in each.block_observers(block_output))]
    card = {**setup.record.card, "solves": 0, "skipped": True, "moments": {}}
    card |= {"other_times": others, "parts": block_output.parts}
    if any(observer.times for observer in watching):
        counted = np.zeros(box.shape, np.float32)
        counted[tile.within(box)] = 1
        # No name holds the system or the state, so that `evolve` can free them.
        evolved = evolve(
            system_of(comm, setup, box, _walls(setup, fields, box))._replace(
                counted=counted.ravel()
            ),
            _initial_state(fields, box),
            [_WithoutBuffer(comm, tile, observer) for observer in watching],
            clock,
        )
        moments = {index: values.tolist() for index, values in evolved.moments.items()}
        card |= {"solves": evolved.solves, "skipped": False, "moments": moments}
    clock.switch("output")
    arrays: dict[str, np.ndarray] = {}
    kept = {pieces.a: pieces.load(0) for pieces in keeper.kept}
    for output, particles in enumerate(map(kept.__getitem__, keeper.times)):
        arrays |= {f"x{output}": particles.x, f"p{output}": particles.p}
    card["seconds"] = clock.elapsed - started
    save_archive("tile", tile_path(folder, number), card, arrays)


def run_tiles(
    job: Job, observers: Sequence[Observer], folder: Path, numbers: Sequence[int]
) -> None:
    """Each rank takes the next unfinished tile when it is free. Collective."""
    comm = job.comm
    with comm.sharing_errors():
        fields = PreparedFields(job.setup.record, folder)
    deadline = Deadline(job.setup.config, job.clock, job.signals)
    reason = None
    taken = 0
    with (
        comm.queue(len(numbers)) as queue,
        comm.sharing_errors(),
        progress(len(numbers), "tile", comm.is_root) as show,
    ):
        for place in queue:
            taken += 1
            if finished_tile(folder, numbers[place]) is None:
                try:
                    run_tile(job, observers, fields, folder, numbers[place])
                except Damaged as error:
                    raise InputError(
                        f"{error}: delete {folder / FIELDS_MANIFEST} and go on with --resume, "
                        "which makes the fields again and keeps the finished tiles"
                    ) from None
                reason = deadline.reason()
            show(place + 1, "")
            if reason:
                break
    why = comm.first(reason)
    if comm.total(taken) < len(numbers):
        raise Stopped(f"stopped {why}; finished tiles are kept, and --resume goes on from them")
