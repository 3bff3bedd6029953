"""`galaxies` and `lensing`."""

from argparse import Namespace

from coca_mpi.parallel.communicator import Communicator
from coca_mpi.simulation.afterwards import fill_again, lens_again


def execute(comm: Communicator, arguments: Namespace) -> None:
    folder = arguments.folder
    target = (arguments.output.absolute(), arguments.overwrite)
    if arguments.command == "galaxies":
        fill_again(comm, folder, arguments.config, arguments.overrides, *target)
    else:
        lens_again(comm, folder, arguments.sources, arguments.beyond, *target)
