"""One run, from a checked config to its particles and files."""

import json
import logging
import tempfile
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

from coca_mpi.config.schema import Config
from coca_mpi.emulator.model import Model
from coca_mpi.errors import InputError
from coca_mpi.io.files import prepare_folder
from coca_mpi.io.formats import write_json
from coca_mpi.io.removal import remove
from coca_mpi.output import folder
from coca_mpi.output.clock import Clock
from coca_mpi.output.folder import FIELDS_MANIFEST, work_folder
from coca_mpi.output.results import Result
from coca_mpi.parallel.team import Team, Traffic
from coca_mpi.simulation.global_mode import run_global
from coca_mpi.simulation.job import Job, Products
from coca_mpi.simulation.report import announce, conclude
from coca_mpi.simulation.resources import check_disk, check_memory, disk_space
from coca_mpi.simulation.scola.fields import prepare_fields
from coca_mpi.simulation.scola.layout import ScolaTiles
from coca_mpi.simulation.scola.stitching import stitch
from coca_mpi.simulation.scola.tiles import run_tiles
from coca_mpi.simulation.setup import prepare
from coca_mpi.simulation.start import predictor_for
from coca_mpi.simulation.warm_up import warm_up

log = logging.getLogger(__name__)


def _open_folder(job: Job, overwrite: bool, resume: bool) -> str:
    """The last checks, and only then anything that removes files. Returns the run's state."""
    setup = job.setup

    def on_leader() -> str:
        state = folder.inspect(setup.record, overwrite, resume)
        if setup.config.tiling.mode == "scola":
            prepare_folder(work_folder(setup.config).parent)
        if state == "new":
            check_disk(setup, disk_space(setup).results - folder.size_of_output(setup.config))
        folder.begin(setup.record, state)
        return state

    return job.team.on_leader(on_leader)


def _finish(job: Job, products: Products, keep_tiles: bool = False) -> Result:
    report = conclude(job, products)
    if job.write:
        job.team.on_leader(lambda: write_json("run record", job.folder / folder.REPORT, report))
        job.team.on_leader(lambda: folder.tidy(job.setup.config, keep_tiles))
    return Result(products.snapshots, report, products.lightcone)


def _run_scola(job: Job) -> Products:
    team, config = job.team, job.setup.config

    def make_folder() -> Path:
        path = (
            work_folder(config)
            if job.write
            else Path(config.tiling.scratch or tempfile.gettempdir())
        )
        prepare_folder(path)
        return path if job.write else Path(tempfile.mkdtemp(prefix="coca_mpi_", dir=path))

    work = team.on_leader(make_folder)
    try:
        if team.any(not work.is_dir()):
            raise InputError(f"some ranks cannot see {work}: put tiling.scratch on a shared disk")
        prepare_fields(job, work)
        run_tiles(job, work, range(ScolaTiles(config).count))
        return stitch(job, work)
    finally:
        if team.leads and not job.write:
            remove(work)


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
        if config.tiling.mode == "scola":
            return _finish(job, _run_scola(job))
        return _finish(job, run_global(job, resuming=state == "unfinished"))


def _already_finished(job: Job) -> Result:
    team = job.team
    team.on_leader(lambda: folder.tidy(job.setup.config, keep_tiles=True))
    if team.leads:
        log.info("the run in %s has already finished", job.folder)
    return Result(
        report=team.on_leader(lambda: json.loads((job.folder / folder.REPORT).read_text()))
    )


def _scola_job(team: Team, config: Config, resume: bool, clock: Clock, signals: list[int]) -> Job:
    if config.tiling.mode != "scola":
        raise InputError('this command is for sCOLA: set tiling.mode = "scola"')
    setup = prepare(team, config, resumed=[config.output.directory] if resume else [])
    return Job(team, setup, None, clock, True, False, signals)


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
        run_tiles(job, _prepared_folder(job), numbers)


def stitch_step(team: Team, config: Config, clock: Clock) -> None:
    """The third. Outputs that an earlier attempt completed are kept. Collective."""
    with folder.owned(team, config):
        job = _scola_job(team, config, True, clock, [])
        work = _prepared_folder(job)
        if _open_folder(job, overwrite=False, resume=True) != "finished":
            _finish(job, stitch(job, work), keep_tiles=True)
    if team.leads:
        log.info("the outputs are complete, and %s may be deleted", work)
