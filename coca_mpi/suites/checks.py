"""Checks all of a suite's runs before the first of them starts. Ranks share the rows."""

import operator
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import NamedTuple, TypeVar

from coca_mpi.assembly.setup import Setup
from coca_mpi.checks.disk import check_disk, file_sizes
from coca_mpi.checks.memory import check_memory
from coca_mpi.config.schema import DEFAULT_SIGMA_8, Config
from coca_mpi.cosmology.boltzmann import camb_parameters
from coca_mpi.cosmology.spectrum import LinearSpectrum, fitted_spectrum
from coca_mpi.errors import InputError
from coca_mpi.initial.linear_theory import background_of, needs_camb
from coca_mpi.initial.table_spectrum import table_spectrum
from coca_mpi.output import folder
from coca_mpi.output.progress import progress
from coca_mpi.output.record import RunRecord
from coca_mpi.output.snapshots import has_tables
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.regions import split
from coca_mpi.simulation.resolve import predictor_for, prepare
from coca_mpi.suites.suite import Suite
from coca_mpi.suites.summary import Summary

T = TypeVar("T")
_USUAL_A_S = 2.1e-9  # gives about the default σ8
_SILENT_ROWS = 200  # so few are checked in seconds


class SuitePlan(NamedTuple):
    """What the checks found out about a suite that may go ahead."""

    finished: set[int]  # the runs that need not be simulated again
    models: dict[int, str]  # by row
    forces: set[int]  # every number of forces that "auto" gave


class RunBytes(NamedTuple):
    """The disk space of one of a suite's runs."""

    first: float  # that stays, if it is the first run of its simulation
    later: float  # that stays, if it shares an earlier run's
    passing: float  # more, until it has its summary


def run_bytes(setup: Setup, summary: Summary | None) -> RunBytes:
    sizes = file_sizes(setup)
    written = sum(sizes.values())
    first = written
    later = sum(sizes.get(kind, 0) for kind in ("galaxies", "survey", "lensing", "tables"))
    if summary and summary.needs_snapshots(setup.config):
        with_particles = replace(setup, config=setup.config.changed("output", particles=True))
        written = sum(file_sizes(with_particles).values())
    if summary and summary.only:
        first = later = sizes["tables"]
    return RunBytes(first, later, written - first)


def _approximate_spectrum(config: Config) -> LinearSpectrum:
    """Return a quick substitute for a spectrum that CAMB would take a second to make."""
    c = config.cosmology
    camb_parameters(c)  # refuses what CAMB would refuse
    if config.initial.uses_table:
        return table_spectrum(config, background_of(config))
    sigma_8 = DEFAULT_SIGMA_8 * (c.a_s / _USUAL_A_S) ** 0.5 if c.a_s else c.sigma_8
    return fitted_spectrum(c.omega_m, c.omega_b, c.h, c.n_s, sigma_8)


def row_setup(comm: Communicator, suite: Suite, row: int, resumed: Sequence[str] = ()) -> Setup:
    """Return a setup that can check and size a row's runs, but not make one. Not collective."""
    config = suite.row_config(row)
    with suite.naming(row):
        if (config.initial.field or config.initial.white_noise) and suite.varies_phases:
            seeds = "--seeds" if suite.seeds else "a seed"
            raise InputError(
                f"{seeds} would change nothing, since the initial field comes from a file"
            )
        suite.check_seeds(row, config.initial)
        spectrum = _approximate_spectrum(config) if needs_camb(config) else None
        return prepare(comm.alone(), config, resumed=resumed, spectrum=spectrum)


def for_rows(
    comm: Communicator, suite: Suite, rows: Sequence[int], work: Callable[[int], T]
) -> dict[int, T]:
    """Read every row's config, and return `work` of this rank's share of the rows. Collective."""
    own_rows = rows[slice(*split(len(rows), comm.size)[comm.rank])]
    found = {}
    with comm.sharing_errors():
        for row in own_rows:
            suite.row_config(row)
    show_progress = comm.is_root and len(own_rows) > _SILENT_ROWS
    with comm.sharing_errors(), progress(len(own_rows), "check", show_progress) as show:
        for done, row in enumerate(own_rows, 1):
            found[row] = work(row)
            show(done, "")
    return found


def check_suite(
    comm: Communicator,
    suite: Suite,
    simulations: Sequence[Sequence[int]],
    groups: int,
    overwrite: bool,
    resume: bool,
    gathered: Collection[str],
    summary: Summary | None,
) -> SuitePlan:
    """Check the runs of these `simulations`, which so many `groups` of ranks share. Collective.

    A run that has lost a table is made again, unless suite.hdf5 has `gathered` it.
    """
    by_row: dict[int, list[int]] = {}
    first_runs = {runs[0] for runs in simulations}
    for run in sorted(chain(*simulations)):
        by_row.setdefault(suite.row_of(run), []).append(run)
    directory = suite.row_config(0).output.directory
    forces = set()

    def check(row: int) -> tuple[RunRecord, RunBytes]:
        resumed = [str(Path(directory, suite.folder_name(run))) for run in by_row[row] if resume]
        setup = row_setup(comm, suite, row, resumed)
        given = suite.row_config(row)
        with suite.naming(row):
            check_memory(comm.alone(), setup, keep=False, ranks=comm.size // groups)
        if given.time.forces == "auto":
            forces.add(setup.config.time.forces)
        config = setup.config
        if needs_camb(given):  # the true spectrum may lead "auto" to another number
            config = config.changed("time", forces=given.time.forces)
        return RunRecord(config, setup.checksums), run_bytes(setup, summary)

    rows = for_rows(comm, suite, list(by_row), check)
    finished = set()
    more_disk = 0.0
    passing = 0.0
    incomplete = set()
    with comm.sharing_errors():
        first = row_setup(comm, suite, next(iter(by_row)))
    predictor_for(comm, first)  # a device that cannot be used would fail every run
    with comm.sharing_errors():
        for row, (record, disk) in rows.items():
            for run in by_row[row]:
                config = suite.run_config(run, record.config)
                with suite.naming(row), folder.owned(comm.alone(), config):
                    state = folder.inspect(replace(record, config=config), overwrite, resume)
                    if state == "finished":
                        folder.tidy(config, keep_tiles=True)
                if state == "finished":
                    if suite.folder_name(run) in gathered or has_tables(config):
                        finished.add(run)
                    else:
                        incomplete.add(run)
                elif state == "new":
                    more_disk += disk.first if run in first_runs else disk.later
                    more_disk -= folder.size_of_output(config)
                    passing = max(passing, disk.passing)
    more_disk = float(comm.sum(more_disk)) + groups * comm.allreduce(passing, max)
    comm.on_root(lambda: check_disk(first, more_disk))
    with comm.sharing_errors():
        for run in incomplete:
            folder.reopen(Path(directory, suite.folder_name(run)))
    models = {row: record.config.emulator.model for row, (record, _) in rows.items()}
    return SuitePlan(
        comm.allreduce(finished, operator.or_),
        comm.allreduce(models, operator.or_),
        comm.allreduce(forces, operator.or_),
    )
