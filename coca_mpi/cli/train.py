"""`train`."""

from argparse import Namespace

from coca_mpi.parallel.team import Team
from coca_mpi.training.recipe import load_recipe


def execute(team: Team, arguments: Namespace) -> None:
    recipe = team.on_leader(lambda: load_recipe(arguments.config, arguments.overrides))
    from coca_mpi.calibration.calibrate import calibrate
    from coca_mpi.training.loop import train

    train(team, recipe, calibrate, arguments.resume, arguments.overwrite)
