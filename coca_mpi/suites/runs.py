"""Many runs in one command, shared among groups of ranks."""

import logging
import operator
from collections.abc import Sequence
from dataclasses import dataclass, field

from coca_mpi.errors import InputError, RunError, SharedError, Stopped
from coca_mpi.io.ownership import owning
from coca_mpi.output.clock import Clock
from coca_mpi.output.progress import progress, quiet
from coca_mpi.output.stopping import Deadline
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.simulation.driver import run
from coca_mpi.suites.checks import check_suite
from coca_mpi.suites.files import LIST, write_suite_files
from coca_mpi.suites.folder import SuiteFolder
from coca_mpi.suites.suite import Suite

log = logging.getLogger(__name__)
_MOST_WARNINGS = 20  # that one group logs; all are in the runs' reports


@dataclass
class _Worker:
    """Does one group's runs. `errors` and `finished` are by the run's number."""

    group: Communicator
    suite: Suite
    models: dict[int, str]
    started: float
    overwrite: bool
    resume: bool
    signals: list[int]
    finished: set[int] = field(default_factory=set)
    errors: dict[int, str] = field(default_factory=dict)
    warned: set[str] = field(default_factory=set)

    def attempt(self, number: int) -> None:
        """Do one run, and record whether it finished or failed. Collective on the group."""
        label = self.suite.label(number)
        model = self.models[self.suite.row_of(number)]
        config = self.suite.run_config(number).changed("emulator", model=model)
        try:
            with quiet():
                report = run(
                    self.group,
                    config,
                    write=True,
                    keep=False,
                    overwrite=self.overwrite,
                    resume=self.resume,
                    clock=Clock(job_started=self.started),
                    signals=self.signals,
                ).report
        except Exception as error:
            # Any other error may have left the group's other ranks waiting.
            expected = isinstance(error, SharedError)
            if isinstance(error, Stopped) or not (expected or self.group.size == 1):
                raise
            self.errors[number] = str(error) if expected else repr(error)
            if self.group.is_root:
                log.warning("%s failed: %s", label, self.errors[number])
            return
        self.finished.add(number)
        if self.group.is_root:
            log.info("%s: done in %.2f s", label, report["seconds"]["total"])
            for warning in report["warnings"]:
                if warning not in self.warned and len(self.warned) < _MOST_WARNINGS:
                    self.warned.add(warning)
                    log.warning("%s: %s", label, warning)

    def work_through(self, waiting: Sequence[int], index: int, groups: int) -> None:
        """Do the share of group `index` of so many `groups`. Collective on the group.

        The progress bar takes the first group's pace for that of all.
        """
        deadline = Deadline(self.suite.row_config(0), Clock(self.started), self.signals)
        with progress(len(waiting), "run", index == 0 and self.group.is_root) as show:
            for done, number in enumerate(waiting[index::groups]):
                reason = self.group.first(deadline.reason(units=1)) if done else None
                if reason:
                    raise Stopped(f"stopped {reason}; go on with --resume")
                self.attempt(number)
                show(min((done + 1) * groups, len(waiting)), "")


def _announce(suite: Suite, waiting: int, finished: int, forces: set[int]) -> None:
    already = f", and {finished} already finished" if finished else ""
    log.info("%d runs to do%s", waiting, already)
    if suite.table and not suite.varies_phases:
        log.info("the table has no column of seeds, so all runs have the same phases")
    if len(forces) > 1:
        log.warning(
            'time.forces is "auto", which gives these rows from %d to %d forces: set it, so that '
            "their errors vary smoothly with the parameters",
            min(forces),
            max(forces),
        )


def run_suite(
    comm: Communicator,
    suite: Suite,
    groups: int,
    part: tuple[int, int] | None,
    started: float,
    *,
    overwrite: bool,
    resume: bool,
    signals: list[int],
) -> None:
    """Run a suite, with a folder for each run inside output.directory. Collective.

    The `part` (i, n) is every nth run from the ith. Parts may run at once, so none of them writes
    the suite's files.
    """
    if groups > comm.size:
        raise InputError(f"--groups {groups} needs as many ranks, and there are {comm.size}")
    runs = range(len(suite))[part[0] :: part[1]] if part else range(len(suite))
    if not runs:
        return
    suite_folder = comm.on_root(lambda: SuiteFolder(suite, runs, part))
    stopped = None
    with owning(comm, suite_folder.path, suite_folder.names):
        gathered = comm.on_root(lambda: suite_folder.check(overwrite, resume))
        plan = check_suite(comm, suite, runs, groups, overwrite, resume, gathered)
        if overwrite and not resume:
            comm.on_root(lambda: suite_folder.clear(comm.alone()))
        waiting = [number for number in runs if number not in plan.finished]
        if comm.is_root:
            _announce(suite, len(waiting), len(plan.finished), plan.forces)
        if suite_folder.writes_files and waiting:
            comm.on_root(lambda: write_suite_files(suite, plan.finished, {}))
        with comm.groups(groups) as (index, group):
            worker = _Worker(group, suite, plan.models, started, overwrite, resume, signals)
            try:
                worker.work_through(waiting, index, groups)
            except Stopped as stop:
                stopped = stop
        comm.sleeping_barrier()
        finished = plan.finished | comm.allreduce(worker.finished, operator.or_)
        errors = comm.allreduce(worker.errors, operator.or_)
        if suite_folder.writes_files:
            warned = comm.on_root(lambda: write_suite_files(suite, finished, errors))
            if comm.is_root:
                counts = len(finished), len(runs), warned
                log.info("%d of %d runs are finished, %d with warnings: see %s", *counts, LIST)
    if stopped := comm.first(stopped):
        raise stopped
    if errors:
        raise RunError(
            f"{len(errors)} of {len(runs)} runs failed, and --resume tries them again. The first "
            f"was {suite.label(min(errors))}: {errors[min(errors)]}"
        )
