import numpy as np
import pytest
import torch

from coca_mpi import RunError
from coca_mpi.emulator.catalogue import find_model
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.research.calibration import calibrate
from coca_mpi.research.calibration.gauge_runs import observe
from coca_mpi.research.training.data_parallel import data_parallel
from coca_mpi.research.training.recipe import load_recipe

pytestmark = pytest.mark.mpi


def test_the_gauges_runs_do_not_depend_on_ranks(comm):
    recipe = load_recipe({"calibration": {"gauge_seeds": 5, "particles": 8, "reference_steps": 4}})
    shared, whole = (
        observe(ranks, recipe, find_model("fast-2")) for ranks in (comm, Communicator())
    )
    assert set(shared.universe) == set(range(5))
    for ours, theirs in zip(shared, whole, strict=True):
        np.testing.assert_array_equal(ours, theirs)


def test_ranks_average_gradients_with_no_file_or_server_even_after_a_failure(comm, monkeypatch):
    for name in ("FileStore", "TCPStore"):
        monkeypatch.delattr(torch.distributed, name)
    layer = torch.nn.Linear(3, 1, bias=False)
    with pytest.raises(RunError), data_parallel(comm, layer):
        raise RunError("the loss is no longer finite")
    with data_parallel(comm, layer) as shared:
        shared(torch.tensor([1.0, 2.0, 3.0]) * (comm.rank + 1)).sum().backward()
    mean = (comm.size + 1) / 2
    np.testing.assert_allclose(layer.weight.grad[0], [mean, 2 * mean, 3 * mean], rtol=1e-6)


def test_every_rank_has_a_seed_of_each_calibrated_setting(comm):
    options = {"seeds": comm.size, "particles": 8, "reference_steps": 4}
    recipe = load_recipe({"calibration": options})
    settings = calibrate._settings(recipe, find_model("fast-2"))
    assert len(calibrate._panel(comm, recipe, settings, 1)._universes) == 1
