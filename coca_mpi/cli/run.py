"""`run`."""

from argparse import Namespace

from coca_mpi.cli.configs import config_of, suite_of
from coca_mpi.cli.process import stop_signals
from coca_mpi.parallel.team import Team


def execute(team: Team, arguments: Namespace) -> None:
    suite = suite_of(team, arguments)
    config = team.on_leader(lambda: suite.row_config(0)) if suite else config_of(team, arguments)
    checkpointing = bool(config.checkpoint.every or config.checkpoint.wall_time)
    signals = stop_signals(terminate_too=checkpointing or arguments.resume)
    options = {"overwrite": arguments.overwrite, "resume": arguments.resume, "signals": signals}
    if suite:
        from coca_mpi.suites.runs import run_suite

        run_suite(team, suite, arguments.groups or 1, arguments.part, arguments.started, **options)
    else:
        from coca_mpi.output.clock import Clock
        from coca_mpi.simulation.driver import run

        run(team, config, write=True, keep=False, clock=Clock(arguments.started), **options)
