"""`run`."""

from argparse import Namespace

from coca_mpi.cli.configs import config_of, suite_of
from coca_mpi.cli.process import stop_signals
from coca_mpi.parallel.communicator import Communicator


def execute(comm: Communicator, arguments: Namespace) -> None:
    suite = suite_of(comm, arguments)
    config = comm.on_root(lambda: suite.row_config(0)) if suite else config_of(comm, arguments)
    checkpointing = bool(config.checkpoint.every or config.checkpoint.wall_time)
    signals = stop_signals(terminate_too=checkpointing or arguments.resume)
    options = {"overwrite": arguments.overwrite, "resume": arguments.resume, "signals": signals}
    if suite:
        from coca_mpi.suites.runs import run_suite

        run_suite(comm, suite, arguments.groups or 1, arguments.part, arguments.started, **options)
    else:
        from coca_mpi.output.clock import Clock
        from coca_mpi.simulation.driver import run

        run(comm, config, write=True, keep=False, clock=Clock(arguments.started), **options)
