"""The commands `galaxies` and `lensing`, which work on a finished run."""

from argparse import Namespace

from coca_mpi.parallel.communicator import Communicator
from coca_mpi.simulation.afterwards import fill_again, lens_again


def execute(comm: Communicator, arguments: Namespace) -> None:
    folder = arguments.folder
    output = arguments.output.absolute()
    if arguments.command == "galaxies":
        fill_again(comm, folder, arguments.config, arguments.overrides, output, arguments.overwrite)
    else:
        lens_again(comm, folder, arguments.sources, arguments.beyond, output, arguments.overwrite)
