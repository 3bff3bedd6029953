"""The config that a command line names."""

from argparse import Namespace

from coca_mpi.config.schema import Config, Output, load_config
from coca_mpi.config.suite import Suite, load_suite
from coca_mpi.errors import InputError
from coca_mpi.parallel.team import Team


def config_of(team: Team, arguments: Namespace) -> Config:
    """Read by the leader alone, to spare the file system. Collective."""
    return team.on_leader(lambda: load_config(arguments.config, arguments.overrides))


def config_writing_to(folder: str, team: Team, arguments: Namespace) -> Config:
    """For a command whose output goes to `folder` unless output.directory is given."""
    config = config_of(team, arguments)
    unset = config.output.directory == Output.directory
    return config.changed("output", directory=folder) if unset else config


def suite_of(team: Team, arguments: Namespace) -> Suite | None:
    """None for a single run. Collective."""
    given = arguments.parameters, arguments.columns, arguments.seeds
    if arguments.columns and not arguments.parameters:
        raise InputError("--columns names the columns of --parameters, which is missing")
    if any(given):
        return team.on_leader(lambda: load_suite(arguments.config, arguments.overrides, *given))
    for option in ("groups", "part"):
        if getattr(arguments, option, None):
            raise InputError(f"--{option} shares out the runs of --seeds or --parameters: give one")
    return None
