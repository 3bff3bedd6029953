import numpy as np
import pytest

from coca_mpi.calibration.gauge_runs import observe
from coca_mpi.emulator.catalogue import find_model
from coca_mpi.parallel.team import Team
from coca_mpi.training.recipe import load_recipe

pytestmark = pytest.mark.mpi


def test_the_gauges_runs_do_not_depend_on_ranks(team):
    recipe = load_recipe({"calibration": {"gauge_seeds": 5, "particles": 8, "reference_steps": 4}})
    shared, whole = (observe(ranks, recipe, find_model("fast-2")) for ranks in (team, Team()))
    assert set(shared.universe) == set(range(5))
    for ours, theirs in zip(shared, whole, strict=True):
        np.testing.assert_array_equal(ours, theirs)
