"""`galaxies` and `lensing`."""

from argparse import Namespace

from coca_mpi.parallel.team import Team
from coca_mpi.simulation.afterwards import fill_again, lens_again


def execute(team: Team, arguments: Namespace) -> None:
    folder, target = arguments.folder, (arguments.output.absolute(), arguments.overwrite)
    if arguments.command == "galaxies":
        fill_again(team, folder, arguments.config, arguments.overrides, *target)
    else:
        lens_again(team, folder, arguments.sources, arguments.beyond, *target)
