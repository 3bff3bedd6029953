"""Loads the config or the suite that a command line names."""

import logging
from argparse import Namespace
from typing import TYPE_CHECKING

from coca_mpi.config.schema import Config, Output, load_config
from coca_mpi.errors import InputError
from coca_mpi.parallel.communicator import Communicator

if TYPE_CHECKING:  # these take long to load, and a single run needs neither
    from coca_mpi.suites.suite import Suite
    from coca_mpi.suites.summary import Summary

log = logging.getLogger(__name__)


def config_of(comm: Communicator, arguments: Namespace) -> Config:
    """Load the config on the root alone, to spare the file system. Collective."""
    return comm.on_root(lambda: load_config(arguments.config, arguments.overrides))


def config_writing_to(folder: str, comm: Communicator, arguments: Namespace) -> Config:
    """Load the config, with `folder` as its output.directory if it gives none. Collective."""
    config = config_of(comm, arguments)
    unset = config.output.directory == Output.directory
    return config.changed("output", directory=folder) if unset else config


def _checked_suite(arguments: Namespace) -> "Suite":
    """Load a suite, check the columns of its table, and log how they were read."""
    from coca_mpi.suites.column_checks import compare_amplitudes, refuse_idle_columns
    from coca_mpi.suites.suite import load_suite

    suite = load_suite(
        arguments.config,
        arguments.overrides,
        arguments.parameters,
        arguments.columns,
        arguments.seeds,
        keep=arguments.other_columns == "keep",
    )
    table = suite.table
    if table is None:
        return suite
    refuse_idle_columns(suite)
    if table.unused_a_s:
        compare_amplitudes(suite)
    tell = log.info if arguments.command == "run" else log.warning  # `job` prints only its script
    for note in table.notes:
        tell("%s: %s", table.path, note)
    for warning in table.warnings:
        log.warning("%s: %s", table.path, warning)
    return suite


def suite_of(comm: Communicator, arguments: Namespace) -> "Suite | None":
    """Load the suite of --parameters or --seeds, or return None for a single run. Collective."""
    if arguments.columns and not arguments.parameters:
        raise InputError("--columns names the columns of --parameters, which is missing")
    if arguments.parameters or arguments.seeds:
        return comm.on_root(lambda: _checked_suite(arguments))
    for option in ("groups", "part"):
        if getattr(arguments, option, None):
            raise InputError(f"--{option} shares out the runs of --seeds or --parameters: give one")
    return None


def summary_of(comm: Communicator, arguments: Namespace) -> "Summary | None":
    """Read the file that --summary names, if there is that option. Collective."""
    only = arguments.summary_only
    replace = arguments.replace_summaries
    if arguments.summary is None:
        if only or replace:
            option = "--summary-only" if only else "--replace-summaries"
            raise InputError(f"{option} needs --summary FILE.py:FUNCTION")
        return None
    from coca_mpi.suites.summary import Summary

    return comm.on_root(lambda: Summary.named(arguments.summary, only, replace))
