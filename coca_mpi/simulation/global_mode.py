"""A run in which all ranks evolve the whole periodic box together."""

from collections.abc import Callable

from coca_mpi.dynamics.stepper import Stepper
from coca_mpi.output.checkpoints import Checkpointer, load_checkpoint
from coca_mpi.output.folder import SPOOL
from coca_mpi.output.lightcone import ConeWatcher, write_lightcone
from coca_mpi.output.observer import Observer
from coca_mpi.output.progress import progress
from coca_mpi.output.stopping import Deadline
from coca_mpi.simulation.job import Job, Products, SnapshotOutputs
from coca_mpi.simulation.loop import evolve
from coca_mpi.simulation.start import frame_fields, global_stepper


class _Progress(Observer):
    """Counts the forces, and so takes even a run with no output to its `end`."""

    def __init__(self, end: float, report: Callable[[int, str], None]) -> None:
        self.times, self._report = [end], report

    def after_force(self, stepper: Stepper) -> None:
        self._report(stepper.index, f"a = {stepper.stage.force_time:.3f}")


def _begin(job: Job, resuming: bool) -> tuple[Stepper, ConeWatcher | None]:
    team, setup = job.team, job.setup
    saved = load_checkpoint(team, setup.record) if resuming else None
    if saved is None:
        stepper = global_stepper(team, setup, *frame_fields(team, setup, job.predictor, job.clock))
    else:
        stepper = global_stepper(team, setup, saved.lpt, saved.network)
        stepper.index, stepper.state, stepper.moments = saved.stage, saved.state, saved.moments
    if setup.cone is None:
        return stepper, None
    spool = job.folder / SPOOL if job.write else None
    watcher = ConeWatcher(team, setup.cone, setup.cone_nodes, spool, f"{team.rank:06d}")
    if saved is not None:
        watcher.previous, watcher.parts = saved.at_last_node, saved.parts
    return stepper, watcher


def run_global(job: Job, resuming: bool) -> Products:
    """Collective."""
    team, setup, outputs = job.team, job.setup, SnapshotOutputs(job)
    stepper, watcher = _begin(job, resuming)
    observers = [watcher, *outputs.observers] if watcher else [*outputs.observers]
    if job.write:
        deadline = Deadline(setup.config, job.clock, job.signals)
        observers.append(
            Checkpointer(team, setup.record, setup.step_times, deadline, job.clock, watcher)
        )
    with progress(setup.force_solves, "force", team.leads) as report:
        evolve(stepper, [*observers, _Progress(setup.end, report)], job.clock)
    moments = stepper.moments
    del stepper  # its particles make room for the light-cone's maps
    if watcher and job.write:
        write_lightcone(team, setup.config, watcher.cone, job.folder / SPOOL, watcher.parts)
    lightcone = watcher.crossed() if watcher and job.keep else None
    return Products(outputs.snapshots(), lightcone, moments)
