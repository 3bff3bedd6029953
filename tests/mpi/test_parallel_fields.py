import numpy as np
import pytest
from given_fields import gaussian_field
from helpers import settings

from coca_mpi.checks.fields import check_field
from coca_mpi.config.schema import load_config
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.simulation.resolve import prepare

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("mode", ["global", "scola"])
@pytest.mark.parametrize("side", [2, 22])
def test_a_field_is_judged_alike_on_any_number_of_ranks(comm, folder, side, mode):
    path = folder / "half.npz"
    comm.on_root(lambda: np.savez_compressed(path, gaussian_field(side, 2.0 * side, 1) / 2))
    config = load_config(settings(side, initial={"field": path}, tiling={"mode": mode}))
    shared = prepare(comm, config)
    assert check_field(comm, config, shared.spectrum) == check_field(
        Communicator(), config, shared.spectrum
    )
    if side > 2:
        assert shared.field_sigma_8 == pytest.approx(0.405, rel=0.04)
