"""`run`."""

from argparse import Namespace

from coca_mpi.cli.configs import config_of
from coca_mpi.cli.process import stop_signals
from coca_mpi.errors import InputError
from coca_mpi.parallel.team import Team


def execute(team: Team, arguments: Namespace) -> None:
    config = config_of(team, arguments)
    if arguments.groups and not arguments.seeds:
        raise InputError("--groups shares out the seeds of --seeds, which is missing")
    checkpointing = bool(config.checkpoint.every or config.checkpoint.wall_time)
    signals = stop_signals(terminate_too=checkpointing or arguments.resume)
    from coca_mpi.output.clock import Clock
    from coca_mpi.simulation.driver import run
    from coca_mpi.simulation.ensemble import run_seeds

    options = {"overwrite": arguments.overwrite, "resume": arguments.resume, "signals": signals}
    if arguments.seeds:
        run_seeds(
            team, config, arguments.seeds, arguments.groups or 1, arguments.started, **options
        )
    else:
        run(team, config, write=True, keep=False, clock=Clock(arguments.started), **options)
