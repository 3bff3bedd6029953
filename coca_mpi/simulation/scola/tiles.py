"""Evolves tiles, each alone, and stores each one's result as a file."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from coca_mpi.dynamics.frames import lpt_displacement
from coca_mpi.dynamics.stepper import Particles, Stepper
from coca_mpi.errors import InputError, Stopped
from coca_mpi.gravity.dirichlet import DirichletGravity, lattice_under, mesh_window
from coca_mpi.io.archives import Archive, Damaged, save_archive
from coca_mpi.mesh.shared import displacement_range
from coca_mpi.output.folder import FIELDS_MANIFEST
from coca_mpi.output.lightcone import ConeWatcher
from coca_mpi.output.progress import progress
from coca_mpi.output.stopping import Deadline
from coca_mpi.parallel.regions import Region
from coca_mpi.simulation.job import Job
from coca_mpi.simulation.scola.fields import PreparedFields
from coca_mpi.simulation.scola.layout import ScolaTiles
from coca_mpi.simulation.timeline import Event, timeline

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


def _needed_events(job: Job, fields: PreparedFields, tile: Region) -> list[Event]:
    """Every snapshot, and the cone's nodes only while the cone can be inside this tile."""
    setup, events = job.setup, timeline(job.setup)
    if setup.cone is None:
        return events
    today = np.tensordot(
        lpt_displacement(setup.background, 1.0), fields.psi.read(tile).reshape(2, 3, -1), 1
    )
    low, high = displacement_range(today)
    stray = _STRAY / setup.config.box.cell
    span, nodes = (
        np.array([np.minimum(low, 0) - stray, np.maximum(high, 0) + stray]),
        setup.cone_nodes,
    )
    met = [
        n
        for n in range(1, len(nodes))
        if len(setup.cone.replicas(tile, span, nodes[n - 1], nodes[n]))
    ]
    return [e for e in events if e.is_snapshot or (met and met[0] - 1 <= e.number <= met[-1])]


def _stepper(job: Job, fields: PreparedFields, box: Region) -> Stepper:
    setup, threads = job.setup, job.team.threads
    mesh = setup.config.box.mesh / setup.config.box.particles, setup.config.gravity.mesh_offset
    (potential,) = fields.potential.read(lattice_under(mesh_window(box, *mesh), *mesh))
    gravity = DirichletGravity(box, *mesh, potential, setup.background, threads)
    network = None if fields.network is None else fields.network.read(box).reshape(-1, box.size)
    return Stepper(
        setup.stages, gravity, box, fields.psi.read(box).reshape(6, -1), network, threads
    )


def _own(particles: Particles, tile: Region, box: Region) -> Particles:
    x, p = (
        np.ascontiguousarray(values.reshape(3, *box.shape)[:, *tile.within(box)]).reshape(3, -1)
        for values in (particles.x, particles.p)
    )
    return Particles(x, p, displacement_range(x))


def run_tile(
    job: Job, fields: PreparedFields, folder: Path, layout: ScolaTiles, number: int
) -> None:
    clock, tile, box = job.clock, layout.tile(number), layout.box(number)
    before = dict(clock.seconds)
    clock.switch("initial")
    events, arrays = _needed_events(job, fields, tile), dict[str, np.ndarray]()
    watcher = ConeWatcher(job.setup, tile, folder, f"{number:06d}") if job.setup.cone else None
    moments: dict[int, list[float]] = {}
    if events:
        stepper = _stepper(job, fields, box)
        counted = np.zeros(box.shape, np.float32)
        counted[tile.within(box)] = 1
        stepper.counted = counted.reshape(-1)
        for event in events:
            clock.switch("kicks")
            while stepper.index < event.stage:
                stepper.advance()
                with clock.timing("forces"):
                    stepper.solve()
                job.team.poll()
            own = _own(stepper.sample(event.a, final=event is events[-1]), tile, box)
            clock.switch("output")
            if watcher is None or event.is_snapshot:
                arrays |= {f"x{event.number}": own.x, f"p{event.number}": own.p}
            else:
                watcher.see(event.number, own)
        clock.reassign(stepper.read_seconds, "kicks", "forces")
        moments = {index: values.tolist() for index, values in stepper.moments.items()}
    clock.switch("output")
    card = {
        **job.setup.record,
        "solves": events[-1].stage if events else 0,
        "skipped": not events,
        "moments": moments,
        "parts": watcher.parts if watcher else [],
        "seconds": sum(clock.seconds.values()) - sum(before.values()),
    }
    save_archive("tile", tile_path(folder, number), card, arrays)


def run_tiles(job: Job, folder: Path, numbers: Sequence[int]) -> None:
    """Each rank takes the next unfinished tile when it is free. Collective."""
    team, layout = job.team, ScolaTiles(job.setup.config)
    with team.together():
        fields = PreparedFields(job, folder)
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
    reasons, counts = zip(*team.allgather((reason, taken)), strict=True)
    if sum(counts) < len(numbers):
        why = next(reason for reason in reasons if reason)
        raise Stopped(f"stopped {why}; finished tiles are kept, and --resume goes on from them")
