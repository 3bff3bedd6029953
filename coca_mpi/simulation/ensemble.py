"""Many seeds in one command, shared among groups of ranks."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from coca_mpi.config.schema import Config
from coca_mpi.errors import InputError, Stopped
from coca_mpi.output import folder
from coca_mpi.output.clock import Clock
from coca_mpi.output.progress import quiet
from coca_mpi.output.stopping import Deadline
from coca_mpi.parallel.team import Team
from coca_mpi.simulation.driver import run
from coca_mpi.simulation.report import warnings_for
from coca_mpi.simulation.resources import check_disk
from coca_mpi.simulation.setup import prepare

log = logging.getLogger(__name__)


def _for_seed(config: Config, seed: int) -> Config:
    directory = str(Path(config.output.directory, f"seed_{seed:04d}"))
    return config.changed("initial", seed=seed).changed("output", directory=directory)


def run_seeds(
    team: Team, config: Config, seeds: Sequence[int], groups: int, started: float, *,
    overwrite: bool, resume: bool, signals: list[int],
) -> None:  # fmt: skip
    """Each goes to a folder of its own inside output.directory. Collective."""
    if groups > team.size:
        raise InputError(f"--groups {groups} needs as many ranks, and there are {team.size}")
    if config.initial.field or config.initial.white_noise:
        raise InputError("--seeds would change nothing, since the initial field comes from a file")
    folders = [_for_seed(config, seed).output.directory for seed in seeds]
    setup = prepare(team, config, resumed=folders if resume else ())
    config = config.changed("emulator", model=setup.config.emulator.model)  # one for all seeds
    known = warnings_for(setup)

    def check_folders() -> None:
        setups = [replace(setup, config=_for_seed(setup.config, seed)) for seed in seeds]
        states = [folder.inspect(each.record, overwrite, resume) for each in setups]
        replaced = sum(folder.size_of_output(each.config) for each in setups)
        check_disk(setup, replaced * (not resume), runs=states.count("new"))
        for warning in known:
            log.warning("%s", warning)

    team.on_leader(check_folders)
    deadline = Deadline(config, Clock(started), signals)
    ran = False
    with team.groups(groups) as (index, group), team.together():
        for seed in seeds[index::groups]:
            if ran and (
                reason := next(filter(None, group.allgather(deadline.reason(units=1))), None)
            ):
                raise Stopped(f"stopped {reason}; go on with --resume")
            ran = not (
                resume
                and group.on_leader(
                    Path(_for_seed(config, seed).output.directory, folder.REPORT).exists
                )
            )
            with quiet():
                report = run(
                    group, _for_seed(config, seed), write=True, keep=False, overwrite=overwrite,
                    resume=resume, clock=Clock(job_started=started), signals=signals,
                ).report  # fmt: skip
            if group.leads:
                log.info("seed %d: done in %.2f s", seed, report["seconds"]["total"])
                for warning in report["warnings"][len(known) :]:
                    log.warning("seed %d: %s", seed, warning)
