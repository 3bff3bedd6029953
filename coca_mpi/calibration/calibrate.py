"""The last part of `train`, once the network's weights no longer change."""

from dataclasses import replace

from coca_mpi.calibration.cases import with_cases
from coca_mpi.calibration.gauge_fit import fit_gauge
from coca_mpi.calibration.gauge_runs import observe
from coca_mpi.emulator.model import Model
from coca_mpi.parallel.team import Team
from coca_mpi.training.recipe import Recipe


def calibrate(team: Team, recipe: Recipe, model: Model) -> Model:
    """The model with its cases and its gauge, if the recipe asks for them. Collective."""
    if not recipe.calibration.seeds or recipe.network.target != "momentum":
        return model
    model = with_cases(team, recipe, model)
    runs = observe(team, recipe, model)
    return replace(model, gauge=team.on_leader(lambda: fit_gauge(runs)))
