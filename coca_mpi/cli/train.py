"""`train`."""

from argparse import Namespace

from coca_mpi.parallel.communicator import Communicator
from coca_mpi.research.training.recipe import load_recipe


def execute(comm: Communicator, arguments: Namespace) -> None:
    recipe = comm.on_root(lambda: load_recipe(arguments.config, arguments.overrides))
    from coca_mpi.research.calibration.calibrate import calibrate
    from coca_mpi.research.training.loop import train

    train(comm, recipe, calibrate, arguments.resume, arguments.overwrite)
