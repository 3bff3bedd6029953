"""The `run` command: starts one simulation, or a suite of them."""

from argparse import Namespace

from coca_mpi.cli.configs import config_of, suite_of, summary_of
from coca_mpi.cli.signals import stop_signals
from coca_mpi.parallel.communicator import Communicator


def execute(comm: Communicator, arguments: Namespace) -> None:
    suite = suite_of(comm, arguments)
    config = comm.on_root(lambda: suite.row_config(0)) if suite else config_of(comm, arguments)
    checkpointing = bool(config.checkpoint.every or config.checkpoint.wall_time)
    signals = stop_signals(terminate_too=checkpointing or arguments.resume)
    options = {"overwrite": arguments.overwrite, "resume": arguments.resume, "signals": signals}
    # These imports take long, so they wait until the config is checked and signals are caught.
    summary = summary_of(comm, arguments)
    if suite:
        from coca_mpi.suites.runs import run_suite

        groups = arguments.groups or 1
        run_suite(
            comm, suite, groups, arguments.part, arguments.started, summary=summary, **options
        )
    elif summary:
        from coca_mpi.suites.runs import run_and_summarise

        run_and_summarise(comm, config, summary, arguments.started, **options)
    else:
        from coca_mpi.output.clock import Clock
        from coca_mpi.simulation.driver import run

        run(comm, config, write=True, keep=False, clock=Clock(arguments.started), **options)
