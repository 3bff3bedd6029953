"""A run in which all ranks evolve the whole periodic box together."""

import logging

import numpy as np

from coca_mpi.dynamics.stepper import Stepper
from coca_mpi.errors import Stopped
from coca_mpi.output.checkpoints import load_checkpoint, save_checkpoint
from coca_mpi.output.folder import SPOOL
from coca_mpi.output.lightcone import ConeWatcher, joined, read_part, write_lightcone
from coca_mpi.output.progress import progress
from coca_mpi.output.results import Piece, Snapshot
from coca_mpi.output.snapshots import Recorder
from coca_mpi.output.stopping import Deadline
from coca_mpi.simulation.job import Job
from coca_mpi.simulation.start import frame_fields, global_stepper
from coca_mpi.simulation.timeline import Event, timeline

log = logging.getLogger(__name__)


def _begin(job: Job, resuming: bool) -> tuple[Stepper, ConeWatcher | None]:
    team, setup = job.team, job.setup
    saved = load_checkpoint(team, setup) if resuming else None
    if saved is None:
        stepper = global_stepper(team, setup, *frame_fields(team, setup, job.predictor, job.clock))
    else:
        stepper = global_stepper(team, setup, saved.arrays["lpt"], saved.arrays.get("network"))
        stepper.index, stepper.moments = saved.stage, saved.moments
        stepper.state = saved.particles() or stepper.state
    if setup.cone is None:
        return stepper, None
    spool = job.folder / SPOOL if job.write else None
    watcher = ConeWatcher(setup, stepper.block, spool, f"{team.rank:06d}")
    if saved is not None:
        watcher.previous, watcher.parts = saved.particles("cone_"), saved.parts
    return stepper, watcher


def _checkpoint(
    job: Job, stepper: Stepper, watcher: ConeWatcher | None, deadline: Deadline
) -> None:
    """Between a drift and the next force solve: save if it is time to, and stop if asked to."""
    team, setup, every = job.team, job.setup, job.setup.config.checkpoint.every
    reason = next((reason for reason in team.allgather(deadline.reason()) if reason), None)
    times = [
        stage.force_time or 0.0 for stage in setup.stages[stepper.index - 1 : stepper.index + 1]
    ]
    before, now = np.searchsorted(setup.step_times[1:], np.add(times, 1e-12))
    if reason or (every and now // every > before // every):
        with job.clock.timing("output"):
            path = save_checkpoint(team, setup, stepper, watcher)
        if reason:
            raise Stopped(f"stopped {reason} at {path}; go on with --resume")
        if team.leads:
            log.info("wrote %s", path.name)


def _observe(job: Job, event: Event, piece: Piece, watcher: ConeWatcher | None) -> None:
    config = job.setup.config
    if watcher is not None and not event.is_snapshot:
        with job.team.together():
            watcher.see(event.number, piece.particles)
        return
    if job.keep:
        job.result.snapshots.append(Snapshot(event.a, config.box, [piece]))
    if job.write and config.output_times:
        Recorder(job.team, job.setup).record(event.number, [piece.block], lambda: [piece])


def run_global(job: Job, resuming: bool) -> None:
    """Collective."""
    team, setup, clock = job.team, job.setup, job.clock
    stepper, watcher = _begin(job, resuming)
    events = [event for event in timeline(setup) if event.stage >= stepper.index]
    deadline, block = Deadline(setup.config, clock, job.signals), stepper.block
    job.moments = stepper.moments
    with clock.timing("forces"):
        stepper.solve()
    with progress(events[-1].stage, "force", team.leads) as show:
        for event in events:
            clock.switch("kicks")
            while stepper.index < event.stage:
                stepper.advance()
                if job.write:
                    _checkpoint(job, stepper, watcher, deadline)
                with clock.timing("forces"):
                    stepper.solve()
                show(stepper.index, f"a = {stepper.stage.force_time:.3f}")
            particles = stepper.sample(event.a, final=event is events[-1])
            if event is events[-1]:
                clock.reassign(stepper.read_seconds, "kicks", "forces")
                del stepper  # its frame and meshes make room for the output's
            clock.switch("output")
            _observe(job, event, Piece(block, particles), watcher)
            del particles
    if watcher is None:
        return
    if job.write:
        parts = [part for parts in team.allgather(watcher.parts) for part in parts]
        write_lightcone(team, setup, job.folder / SPOOL, parts)
    if job.keep:
        spooled = [read_part(job.folder / SPOOL, part) for part in watcher.parts]
        job.result.lightcone = joined(watcher.kept + spooled)
