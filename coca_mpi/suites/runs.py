"""Many runs in one command, shared among groups of ranks."""

import logging
import operator
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from pathlib import Path

from coca_mpi.config.schema import Config
from coca_mpi.config.syntax import JsonDict
from coca_mpi.errors import InputError, RunError, SharedError, Stopped
from coca_mpi.io.ownership import owning
from coca_mpi.output.clock import Clock
from coca_mpi.output.folder import SUMMARY
from coca_mpi.output.progress import progress, quiet
from coca_mpi.output.stopping import Deadline
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.simulation.driver import run
from coca_mpi.simulation.sharing import has_simulation, run_from
from coca_mpi.suites.checks import SuitePlan, check_suite
from coca_mpi.suites.folder import SuiteFolder
from coca_mpi.suites.gathering import warn_of_uneven_summaries
from coca_mpi.suites.stored import LIST
from coca_mpi.suites.suite import Suite
from coca_mpi.suites.summary import Summary, record_in

log = logging.getLogger(__name__)
MOST_WARNINGS = 20  # that one group logs; all are in the runs' reports

# The index of a simulation, and some of the runs that share it.
_Task = tuple[int, Sequence[int]]


@dataclass
class _Worker:
    """Does one group's runs. Its methods are collective on the group.

    simulations: the runs that share each simulation.
    simulated, errors: what this group has done, by the run's number.
    holders: for each simulation that has been looked for, the run whose folder holds it, or None.
    """

    group: Communicator
    suite: Suite
    simulations: Sequence[Sequence[int]]
    plan: SuitePlan
    summary: Summary | None
    started: float
    overwrite: bool
    resume: bool
    signals: list[int]
    simulated: set[int] = field(default_factory=set)
    errors: dict[int, str] = field(default_factory=dict)
    holders: dict[int, int | None] = field(default_factory=dict)
    warned: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        self._deadline = Deadline(self.suite.row_config(0), Clock(self.started), self.signals)
        self._has_begun = False

    def _needs_snapshots(self, config: Config) -> bool:
        return self.summary is not None and self.summary.needs_snapshots(config)

    def _find_holder(self, simulation: int) -> int | None:
        """Return a run of an earlier job that still holds a simulation's files. Not collective."""
        for number in self.simulations[simulation]:
            if number in self.plan.finished:
                config = self.suite.run_config(number)
                if has_simulation(config, self._needs_snapshots(config)):
                    return number
        return None

    def _make_run(self, simulation: int, number: int, config: Config, resume: bool) -> None:
        """Make a run's files: from the simulation of another run if possible, or else anew."""
        self.simulated.discard(number)
        self.plan.finished.discard(number)
        clock = Clock(job_started=self.started)
        snapshots = self._needs_snapshots(config)
        holder = self.holders[simulation]
        report = None
        if holder not in (None, number):
            source = Path(config.output.directory).with_name(self.suite.folder_name(holder))
            report = run_from(self.group, config, source, self.overwrite, resume, snapshots, clock)
        if report is None:
            report = run(
                self.group,
                config,
                write=True,
                keep=False,
                overwrite=self.overwrite,
                resume=resume,
                clock=clock,
                signals=self.signals,
                snapshots=snapshots,
            ).report
            self.holders[simulation] = number
        self.simulated.add(number)
        self._warn(number, report)

    def _warn(self, number: int, report: JsonDict) -> None:
        for warning in report["warnings"] if self.group.is_root else ():
            if warning not in self.warned and len(self.warned) < MOST_WARNINGS:
                self.warned.add(warning)
                log.warning("%s: %s", self.suite.label(number), warning)

    def _attempt(self, simulation: int, number: int) -> None:
        """Make and summarise one run, or record why that failed."""
        label = self.suite.label(number)
        model = self.plan.models[self.suite.row_of(number)]
        config = self.suite.run_config(number).changed("emulator", model=model)
        make_run = partial(self._make_run, simulation, number, config)
        began = time.monotonic()
        try:
            with quiet("sky"):  # the check of the rows has said how their tables are read
                if number not in self.plan.finished:
                    make_run(resume=self.resume)
                if self.summary:
                    self.summary.make(self.group, config, partial(make_run, resume=True))
        except Exception as error:
            # Any other error may have left the group's other ranks waiting.
            expected = isinstance(error, SharedError)
            if isinstance(error, Stopped) or not (expected or self.group.size == 1):
                raise
            self.errors[number] = str(error) if expected else repr(error)
            if self.group.is_root:
                log.warning("%s failed: %s", label, self.errors[number])
            return
        if self.group.is_root:
            log.info("%s: done in %.2f s", label, time.monotonic() - began)

    def _discard_files(self, number: int | None) -> None:
        if self.summary and number is not None and number not in self.errors:
            config = self.suite.run_config(number)
            self.group.on_root(partial(self.summary.discard_files, self.group.alone(), config))

    def _work_on(self, simulation: int, number: int) -> None:
        reason = self.group.first(self._deadline.reason(units=1)) if self._has_begun else None
        if reason:
            raise Stopped(f"stopped {reason}; go on with --resume")
        self._has_begun = True
        if simulation not in self.holders:
            self.holders[simulation] = self.group.on_root(partial(self._find_holder, simulation))
        self._attempt(simulation, number)
        if number != self.holders[simulation]:
            self._discard_files(number)

    def work_through(self, tasks: Sequence[_Task], shown: bool, shared: bool) -> Stopped | None:
        """Do the tasks, and return what stopped them, if anything.

        The progress is `shown` or not. If other groups have `shared` simulations, their files stay.
        """
        total = sum(len(numbers) for _, numbers in tasks)
        done = 0
        with progress(total, "run", shown and self.group.is_root) as show:
            for simulation, numbers in tasks:
                for number in numbers:
                    try:
                        self._work_on(simulation, number)
                    except Stopped as stop:
                        return stop
                    done += 1
                    show(done, "")
                if not shared:
                    self._discard_files(self.holders[simulation])
        return None


def _share_out(
    comm: Communicator, worker: _Worker, tasks: Sequence[_Task], index: int, groups: int
) -> Stopped | None:
    """Do the share of group `index`, and return what stopped any group. Collective.

    Each group takes whole simulations. If there are too few for that, each simulation's first run
    is made, and then all groups share its others.
    """
    shared = len(tasks) < groups
    own = tasks[index::groups]
    if shared:
        own = [(simulation, numbers[:1]) for simulation, numbers in own]
    stopped = worker.work_through(own, shown=index == 0, shared=shared)
    comm.sleeping_barrier()
    if (stopped := comm.first(stopped)) or not shared:
        return stopped
    worker.holders = comm.allreduce(worker.holders, operator.or_)
    rest = [(simulation, [number]) for simulation, numbers in tasks for number in numbers[1:]]
    stopped = worker.work_through(rest[index::groups], shown=index == 0, shared=True)
    comm.sleeping_barrier()
    return comm.first(stopped)


def _announce(suite: Suite, tasks: Sequence[_Task], finished: int, forces: set[int]) -> None:
    waiting = sum(len(numbers) for _, numbers in tasks)
    sharing = f" from {len(tasks)} simulations" if len(tasks) < waiting else ""
    already = f", and {finished} already finished" if finished else ""
    log.info("%d runs to do%s%s", waiting, sharing, already)
    if suite.table and not suite.varies_phases:
        log.info("the table has no column of seeds, so all runs have the same phases")
    if len(forces) > 1:
        log.warning(
            'time.forces is "auto", which gives these rows from %d to %d forces: set it, so that '
            "their errors vary smoothly with the parameters",
            min(forces),
            max(forces),
        )


def _conclude(
    suite_folder: SuiteFolder, simulated: set[int], errors: dict[int, str], summary: Summary | None
) -> dict[int, str]:
    """Write the suite's files, and return all errors, with those of summaries that do not fit."""
    entries = suite_folder.gather(simulated, errors)
    warn_of_uneven_summaries(entries, summary)
    finished = sum(entry.finished for entry in entries)
    warned = sum(bool(entry.report.get("warnings")) for entry in entries)
    log.info(
        "%d of %d runs are finished, %d with warnings: see %s", finished, len(entries), warned, LIST
    )
    return {number: entry.error for number, entry in enumerate(entries) if entry.error}


def check_groups(comm: Communicator, groups: int) -> None:
    if groups > comm.size:
        raise InputError(f"--groups {groups} needs as many ranks, and there are {comm.size}")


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
    summary: Summary | None = None,
) -> None:
    """Run a suite, with a folder for each run inside output.directory. Collective.

    The `part` (i, n) is every nth simulation from the ith, with all the runs that share it. Parts
    may run at once, so none of them writes the suite's files.
    """
    check_groups(comm, groups)
    simulations = comm.on_root(suite.simulations)
    if part:
        simulations = simulations[part[0] :: part[1]]
    runs = sorted(chain(*simulations))
    if not runs:
        if comm.is_root:
            log.info("the other parts have all of the suite's simulations, so this has none")
        return
    suite_folder = comm.on_root(lambda: SuiteFolder(suite, runs, part, summary))
    with comm.groups(groups) as (index, group):
        with comm.sharing_errors():
            if summary and group.is_root:
                summary.load()
        with owning(comm, suite_folder.path, suite_folder.names):
            gathered = comm.on_root(lambda: suite_folder.check(overwrite, resume))
            plan = check_suite(
                comm, suite, simulations, groups, overwrite, resume, gathered, summary
            )
            if overwrite and not resume:
                comm.on_root(lambda: suite_folder.clear(comm.alone()))
            else:
                comm.on_root(suite_folder.make_way)
            done = comm.on_root(lambda: suite_folder.summarised(plan.finished))
            waiting = ([each for each in numbers if each not in done] for numbers in simulations)
            tasks = [(simulation, each) for simulation, each in enumerate(waiting) if each]
            if comm.is_root:
                _announce(suite, tasks, len(done), plan.forces)
            if suite.table and suite_folder.writes_files and tasks:
                comm.on_root(lambda: len(suite_folder.gather(plan.finished, {})))

            worker = _Worker(
                group, suite, simulations, plan, summary, started, overwrite, resume, signals
            )
            stopped = _share_out(comm, worker, tasks, index, groups)
            simulated = comm.allreduce(plan.finished, operator.and_)
            simulated |= comm.allreduce(worker.simulated, operator.or_)
            errors = comm.allreduce(worker.errors, operator.or_)
            if suite_folder.writes_files:
                errors = comm.on_root(partial(_conclude, suite_folder, simulated, errors, summary))
            if summary and not stopped:  # for shared simulations, and those of a killed job
                with comm.sharing_errors():
                    for number in sorted(simulated - errors.keys())[comm.rank :: comm.size]:
                        summary.discard_files(comm.alone(), suite.run_config(number))
    if stopped:
        raise stopped
    if errors:
        raise RunError(
            f"{len(errors)} of {len(runs)} runs failed, and --resume tries them again. The first "
            f"was {suite.label(min(errors))}: {errors[min(errors)]}"
        )


def run_and_summarise(
    comm: Communicator,
    config: Config,
    summary: Summary,
    started: float,
    *,
    overwrite: bool,
    resume: bool,
    signals: list[int],
) -> None:
    """Make one run in output.directory itself, and its summary. Collective."""
    directory = Path(config.output.directory)
    comm.on_root(summary.load)
    if resume and (record := comm.on_root(lambda: record_in(directory))):
        summary.refuse_others([record], directory)
    make_run = partial(
        run,
        comm,
        config,
        write=True,
        keep=False,
        overwrite=overwrite,
        signals=signals,
        snapshots=summary.needs_snapshots(config),
    )
    make_run(resume=resume, clock=Clock(started))
    record = comm.on_root(lambda: record_in(directory))
    if record is None or record.origin != summary.origin:
        summary.make(comm, config, lambda: make_run(resume=True, clock=Clock(job_started=started)))
        if comm.is_root:
            log.info("wrote the summary to %s", directory / SUMMARY)
    comm.on_root(lambda: summary.discard_files(comm.alone(), config))
