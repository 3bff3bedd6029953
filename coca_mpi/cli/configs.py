"""The config that a command line names."""

import logging
from argparse import Namespace

from coca_mpi.config.schema import Config, Output, load_config
from coca_mpi.errors import InputError
from coca_mpi.parallel.team import Team
from coca_mpi.suites.suite import Suite, load_suite

log = logging.getLogger(__name__)


def config_of(team: Team, arguments: Namespace) -> Config:
    """Read by the leader alone, to spare the file system. Collective."""
    return team.on_leader(lambda: load_config(arguments.config, arguments.overrides))


def config_writing_to(folder: str, team: Team, arguments: Namespace) -> Config:
    """For a command whose output goes to `folder` unless output.directory is given."""
    config = config_of(team, arguments)
    unset = config.output.directory == Output.directory
    return config.changed("output", directory=folder) if unset else config


def _checked_suite(arguments: Namespace) -> Suite:
    """Says how its table was read."""
    from coca_mpi.suites.column_checks import compare_amplitudes, refuse_idle_columns

    suite = load_suite(
        arguments.config, arguments.overrides, arguments.parameters, arguments.columns,
        arguments.seeds, keep=arguments.other_columns == "keep",
    )  # fmt: skip
    if (table := suite.table) is None:
        return suite
    refuse_idle_columns(suite)
    if table.unused_a_s:
        compare_amplitudes(suite)
    tell = log.info if arguments.command == "run" else log.warning  # `job` prints only its script
    for note in table.notes:
        tell("%s: %s", table.path, note)
    for doubt in table.doubts:
        log.warning("%s: %s", table.path, doubt)
    return suite


def suite_of(team: Team, arguments: Namespace) -> Suite | None:
    """None for a single run. Collective."""
    if arguments.columns and not arguments.parameters:
        raise InputError("--columns names the columns of --parameters, which is missing")
    if arguments.parameters or arguments.seeds:
        return team.on_leader(lambda: _checked_suite(arguments))
    for option in ("groups", "part"):
        if getattr(arguments, option, None):
            raise InputError(f"--{option} shares out the runs of --seeds or --parameters: give one")
    return None
