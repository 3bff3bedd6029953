"""Drives a run from a checked config to its particles and files, at once or in sCOLA's steps."""

import json
import logging
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

from coca_mpi.assembly.job import Job, Outputs
from coca_mpi.assembly.setup import Setup
from coca_mpi.checks.disk import check_disk, disk_space
from coca_mpi.checks.machine import free_share
from coca_mpi.checks.memory import check_held_shells, check_memory
from coca_mpi.config.schema import Config
from coca_mpi.config.syntax import JsonDict
from coca_mpi.emulator.model import Model
from coca_mpi.errors import InputError
from coca_mpi.io.files import prepare_folder
from coca_mpi.io.formats import write_json
from coca_mpi.modes.choice import mode_of
from coca_mpi.modes.mode import RunTotals
from coca_mpi.modes.scola.fields import prepare_fields
from coca_mpi.modes.scola.tiles import run_tiles, stitch
from coca_mpi.output import folder
from coca_mpi.output.clock import Clock
from coca_mpi.output.finished import keep_inputs
from coca_mpi.output.folder import FIELDS_MANIFEST, work_folder
from coca_mpi.output.results import Result
from coca_mpi.output.snapshots import SnapshotWriter
from coca_mpi.parallel.communicator import Communicator, Traffic
from coca_mpi.simulation.report import announce, conclude
from coca_mpi.simulation.resolve import predictor_for, prepare
from coca_mpi.simulation.warm_up import warm_up

log = logging.getLogger(__name__)


def _open_folder(job: Job, overwrite: bool, resume: bool) -> str:
    """Make the last checks, and only then remove old files from the output folder. Collective.

    Return whether the run there is "new", "unfinished" or "finished".
    """
    setup = job.setup

    def check_and_begin() -> str:
        state = folder.inspect(setup.record, overwrite, resume)
        if setup.config.tiling.used_scratch:
            prepare_folder(work_folder(setup.config).parent)
        if state == "new":
            check_disk(setup, disk_space(setup).results - folder.size_of_output(setup.config))
        folder.begin(setup.record, state)
        return state

    return job.comm.on_root(check_and_begin)


def complete_folder(setup: Setup, report: JsonDict, keep_tiles: bool = False) -> None:
    """Write the last files of a run, of which the report marks it as finished."""
    keep_inputs(setup.record, setup.spectrum, setup.sky)
    write_json("run record", Path(setup.config.output.directory, folder.REPORT), report)
    folder.tidy(setup.config, keep_tiles)


def _finish(job: Job, outputs: Outputs, totals: RunTotals, keep_tiles: bool = False) -> Result:
    """Return the result, and complete the output folder if the job writes files. Collective."""
    report = conclude(job, totals, outputs)
    if job.write:
        job.comm.on_root(lambda: complete_folder(job.setup, report, keep_tiles))
    return outputs.result(report)


def run(
    comm: Communicator,
    config: Config,
    *,
    write: bool = False,
    keep: bool = True,
    overwrite: bool = False,
    resume: bool = False,
    model: Model | None = None,
    clock: Clock | None = None,
    signals: list[int] | None = None,
    snapshots: bool = False,
) -> Result:
    """Run a simulation, and return this rank's result. Collective.

    write, keep: whether to make files, and whether the result holds the particles.
    overwrite, resume: whether to replace, or to go on with, a run that is in the output folder.
    model: this replaces the config's.
    signals: a list to which the caller's handlers add the signals that ask the run to stop.
    snapshots: whether to write them although output.particles is false.
    """
    clock = clock or Clock()
    signals = [] if signals is None else signals
    with folder.owned(comm, config) if write else nullcontext():
        resumed = [config.output.directory] if write and resume else []
        setup = prepare(comm, config, model, resumed)
        check_memory(comm, setup, keep)
        if keep and not write:
            comm.on_root(lambda: check_held_shells(setup))
        comm.traffic = Traffic()
        predictor = predictor_for(comm, setup)
        job = Job(comm, setup, predictor, clock, write, keep, signals, free_share(comm))
        state = _open_folder(job, overwrite, resume) if write else "new"
        if state == "finished":
            return _already_finished(job)
        announce(job)
        warm_up(comm, setup, job.predictor)
        mode = mode_of(config)
        with mode.scratch(job) as scratch:
            job = replace(job, scratch=scratch)
            outputs = Outputs(job)
            if snapshots:
                outputs.observers.append(SnapshotWriter(comm, setup.config, setup.background))
            totals = mode.run(job, outputs.observers, resuming=state == "unfinished")
        return _finish(job, outputs, totals)


def _already_finished(job: Job) -> Result:
    """Return a result that holds only the stored report. Collective."""
    comm = job.comm
    comm.on_root(lambda: folder.tidy(job.setup.config, keep_tiles=True))
    if comm.is_root:
        log.info("the run in %s has already finished", job.folder)
    return Result(report=comm.on_root(lambda: json.loads((job.folder / folder.REPORT).read_text())))


def job_without_network(comm: Communicator, setup: Setup, clock: Clock, signals: list[int]) -> Job:
    """Return a job that writes files, and keeps nothing in memory. Collective."""
    free_bytes = free_share(comm)
    return Job(
        comm, setup, None, clock, write=True, keep=False, signals=signals, free_bytes=free_bytes
    )


def _scola_job(
    comm: Communicator, config: Config, resume: bool, clock: Clock, signals: list[int]
) -> Job:
    """Return the job for one of sCOLA's separate steps, without a network. Collective."""
    if not mode_of(config).tiles:
        raise InputError('this command is for sCOLA: set tiling.mode = "scola"')
    setup = prepare(comm, config, resumed=[config.output.directory] if resume else [])
    job = job_without_network(comm, setup, clock, signals)
    return replace(job, scratch=work_folder(config))


def _prepared_folder(job: Job) -> Path:
    """Return the work folder, which must hold complete global fields. Collective."""
    work = work_folder(job.setup.config)
    if not job.comm.on_root((work / FIELDS_MANIFEST).exists):
        raise InputError(f"{work} holds no prepared fields: run `coca-mpi prepare` first")
    return work


def prepare_step(
    comm: Communicator,
    config: Config,
    overwrite: bool,
    resume: bool,
    clock: Clock,
    signals: list[int],
) -> None:
    """Make the global fields, as the first of a job array's three steps. Collective."""
    with folder.owned(comm, config):
        job = _scola_job(comm, config, resume, clock, signals)
        check_memory(comm, job.setup, keep=False)
        job = replace(job, predictor=predictor_for(comm, job.setup))
        if _open_folder(job, overwrite, resume) != "finished":
            announce(job)
            warm_up(comm, job.setup, job.predictor)
            comm.on_root(lambda: prepare_folder(work_folder(config)))
            prepare_fields(job, work_folder(config))


def tiles_step(
    comm: Communicator, config: Config, numbers: Sequence[int], clock: Clock, signals: list[int]
) -> None:
    """Evolve some tiles, as the second step. It needs no network and no other job. Collective."""
    with folder.owned(comm, config, [f"tile {number}" for number in numbers]):
        job = _scola_job(comm, config, resume=True, clock=clock, signals=signals)
        check_memory(comm, job.setup, keep=False)
        run_tiles(job, Outputs(job).observers, _prepared_folder(job), numbers)


def stitch_step(comm: Communicator, config: Config, clock: Clock) -> None:
    """Stitch the tiles, as the third step. An earlier attempt's outputs are kept. Collective."""
    with folder.owned(comm, config):
        job = _scola_job(comm, config, resume=True, clock=clock, signals=[])
        work = _prepared_folder(job)
        if _open_folder(job, overwrite=False, resume=True) != "finished":
            outputs = Outputs(job)
            totals = stitch(job, outputs.observers, work)
            _finish(job, outputs, totals, keep_tiles=True)
    if comm.is_root:
        log.info("the outputs are complete, and %s may be deleted", work)
