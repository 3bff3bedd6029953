"""The commands `prepare`, `tiles` and `stitch`, which split an sCOLA run into separate jobs."""

from argparse import Namespace

from coca_mpi.cli.configs import config_of
from coca_mpi.cli.signals import stop_signals
from coca_mpi.errors import InputError
from coca_mpi.modes.scola.layout import ScolaTiles
from coca_mpi.output.clock import Clock
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.simulation import driver


def execute(comm: Communicator, arguments: Namespace) -> None:
    config = config_of(comm, arguments)
    clock = Clock(arguments.started)
    if arguments.command == "prepare":
        signals = stop_signals(terminate_too=True)
        driver.prepare_step(comm, config, arguments.overwrite, arguments.resume, clock, signals)
    elif arguments.command == "stitch":
        driver.stitch_step(comm, config, clock)
    else:
        count = ScolaTiles(config).count
        part, parts = arguments.part
        numbers = arguments.select or range(count)
        if max(numbers) >= count:
            raise InputError(f"--select names tile {max(numbers)}, but the last is {count - 1}")
        driver.tiles_step(
            comm, config, numbers[part::parts], clock, stop_signals(terminate_too=True)
        )
