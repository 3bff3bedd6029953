"""One run, from a checked config to its particles and files."""

import json
import logging
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

from coca_mpi.assembly.job import Job, Outputs
from coca_mpi.checks.disk import check_disk, disk_space
from coca_mpi.checks.memory import check_memory
from coca_mpi.config.schema import Config
from coca_mpi.emulator.model import Model
from coca_mpi.errors import InputError
from coca_mpi.io.files import prepare_folder
from coca_mpi.io.formats import write_json
from coca_mpi.modes.choice import mode_of
from coca_mpi.modes.mode import Tally
from coca_mpi.modes.scola.fields import prepare_fields
from coca_mpi.modes.scola.stitching import stitch
from coca_mpi.modes.scola.tiles import run_tiles
from coca_mpi.output import folder
from coca_mpi.output.clock import Clock
from coca_mpi.output.finished import keep_inputs
from coca_mpi.output.folder import FIELDS_MANIFEST, work_folder
from coca_mpi.output.results import Result
from coca_mpi.parallel.team import Team, Traffic
from coca_mpi.simulation.report import announce, conclude
from coca_mpi.simulation.resolve import predictor_for, prepare
from coca_mpi.simulation.warm_up import warm_up

log = logging.getLogger(__name__)


def _open_folder(job: Job, overwrite: bool, resume: bool) -> str:
    """The last checks, and only then anything that removes files. Returns the run's state."""
    setup = job.setup

    def on_leader() -> str:
        state = folder.inspect(setup.record, overwrite, resume)
        if setup.config.tiling.used_scratch:
            prepare_folder(work_folder(setup.config).parent)
        if state == "new":
            check_disk(setup, disk_space(setup).results - folder.size_of_output(setup.config))
        folder.begin(setup.record, state)
        return state

    return job.team.on_leader(on_leader)


def _finish(job: Job, outputs: Outputs, tally: Tally, keep_tiles: bool = False) -> Result:
    report = conclude(job, tally, outputs)
    if job.write:
        setup = job.setup
        job.team.on_leader(lambda: keep_inputs(setup.record, setup.spectrum, setup.sky.n_of_z))
        job.team.on_leader(lambda: write_json("run record", job.folder / folder.REPORT, report))
        job.team.on_leader(lambda: folder.tidy(job.setup.config, keep_tiles))
    return outputs.result(report)


def run(
    team: Team, config: Config, *, write: bool = False, keep: bool = True, overwrite: bool = False,
    resume: bool = False, model: Model | None = None, clock: Clock | None = None,
    signals: list[int] | None = None,
) -> Result:  # fmt: skip
    """`write` makes files, and `keep` returns the particles. Collective."""
    clock, signals = clock or Clock(), [] if signals is None else signals
    with folder.owned(team, config) if write else nullcontext():
        setup = prepare(team, config, model, [config.output.directory] * (write and resume))
        check_memory(team, setup, keep)
        team.traffic = Traffic()
        job = Job(team, setup, predictor_for(team, setup), clock, write, keep, signals)
        state = _open_folder(job, overwrite, resume) if write else "new"
        if state == "finished":
            return _already_finished(job)
        announce(job)
        warm_up(team, setup, job.predictor)
        mode = mode_of(config)
        with mode.scratch(job) as scratch:
            outputs = Outputs(job := replace(job, scratch=scratch))
            tally = mode.run(job, outputs.observers, resuming=state == "unfinished")
        return _finish(job, outputs, tally)


def _already_finished(job: Job) -> Result:
    team = job.team
    team.on_leader(lambda: folder.tidy(job.setup.config, keep_tiles=True))
    if team.leads:
        log.info("the run in %s has already finished", job.folder)
    return Result(
        report=team.on_leader(lambda: json.loads((job.folder / folder.REPORT).read_text()))
    )


def _scola_job(team: Team, config: Config, resume: bool, clock: Clock, signals: list[int]) -> Job:
    if not mode_of(config).tiles:
        raise InputError('this command is for sCOLA: set tiling.mode = "scola"')
    setup = prepare(team, config, resumed=[config.output.directory] if resume else [])
    return Job(team, setup, None, clock, True, False, signals, work_folder(config))


def _prepared_folder(job: Job) -> Path:
    work = work_folder(job.setup.config)
    if not job.team.on_leader((work / FIELDS_MANIFEST).exists):
        raise InputError(f"{work} holds no prepared fields: run `coca-mpi prepare` first")
    return work


def prepare_step(
    team: Team, config: Config, overwrite: bool, resume: bool, clock: Clock, signals: list[int]
) -> None:
    """The first of a job array's three steps: the global fields. Collective."""
    with folder.owned(team, config):
        job = _scola_job(team, config, resume, clock, signals)
        check_memory(team, job.setup, keep=False)
        job = replace(job, predictor=predictor_for(team, job.setup))
        if _open_folder(job, overwrite, resume) != "finished":
            announce(job)
            warm_up(team, job.setup, job.predictor)
            team.on_leader(lambda: prepare_folder(work_folder(config)))
            prepare_fields(job, work_folder(config))


def tiles_step(
    team: Team, config: Config, numbers: Sequence[int], clock: Clock, signals: list[int]
) -> None:
    """The second: any of the tiles, with no network and no word to other jobs. Collective."""
    with folder.owned(team, config, [f"tile {number}" for number in numbers]):
        job = _scola_job(team, config, True, clock, signals)
        check_memory(team, job.setup, keep=False)
        run_tiles(job, Outputs(job).observers, _prepared_folder(job), numbers)


def stitch_step(team: Team, config: Config, clock: Clock) -> None:
    """The third. Outputs that an earlier attempt completed are kept. Collective."""
    with folder.owned(team, config):
        job = _scola_job(team, config, True, clock, [])
        work = _prepared_folder(job)
        if _open_folder(job, overwrite=False, resume=True) != "finished":
            outputs = Outputs(job)
            _finish(job, outputs, stitch(job, outputs.observers, work), keep_tiles=True)
    if team.leads:
        log.info("the outputs are complete, and %s may be deleted", work)
