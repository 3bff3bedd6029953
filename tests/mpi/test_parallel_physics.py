import numpy as np
import pytest
from helpers import alone_for_all, settings
from mpi4py import MPI

import coca_mpi

pytestmark = pytest.mark.mpi
SCOLA = {"mode": "scola", "tile": 14, "buffer": 6, "boundary": "second-order"}


@pytest.mark.parametrize(
    "sections",
    [
        {"initial": {"f_nl": 3000}},
        {"initial": {"f_nl": 3000}, "tiling": SCOLA},
        {"cosmology": {"m_nu": 1.0}},
        {"cosmology": {"m_nu": 1.0}, "initial": {"f_nl": 3000}, "tiling": SCOLA},
    ],
    ids=["f_nl", "f_nl in sCOLA", "neutrinos", "both in sCOLA"],
)
def test_ranks_change_nothing(sections):
    config = settings(14, time={"steps": 3}, **sections)
    mine = coca_mpi.simulate(config)
    whole = alone_for_all(config)
    expected = whole.displacements[np.argsort(whole.ids)][mine.ids - 1]
    np.testing.assert_allclose(mine.displacements, expected, atol=2e-4)


def test_nor_do_they_change_the_gradient_with_f_nl():
    config = settings(10, box={"size": 300}, time={"steps": 2}, initial={"f_nl": 3000})
    noise, mine = np.random.default_rng(0).standard_normal((10, 10, 10)), coca_mpi.rows(config)
    density, pullback = coca_mpi.differentiate(config, noise[mine])
    whole, pull_whole = coca_mpi.differentiate(config, noise, MPI.COMM_SELF)
    found, expected = pullback(density), pull_whole(whole)
    np.testing.assert_allclose(found.white_noise, expected.white_noise[mine], atol=1e-4)
    assert found.f_nl == pytest.approx(expected.f_nl, rel=1e-3)
