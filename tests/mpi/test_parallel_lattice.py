import numpy as np
import pytest
from helpers import alone, settings

import coca_mpi

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("tiling", [{}, {"mode": "scola", "tile": 14, "buffer": 6}])
def test_ranks_do_not_change_a_corrected_lattice(tiling):
    config = settings(14, time={"steps": 3}, initial={"lattice_correction": True}, tiling=tiling)
    ours = coca_mpi.simulate(config)
    whole = alone(config)
    rows = np.argsort(whole.ids)[ours.ids - 1]
    np.testing.assert_allclose(ours.displacements, whole.displacements[rows], atol=2e-4)
    np.testing.assert_allclose(ours.velocities, whole.velocities[rows], atol=0.05)
