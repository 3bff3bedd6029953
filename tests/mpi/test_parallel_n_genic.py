"""tests/data/ngenic_noise.npz has N-GenIC's noise, and GSL's first ranlxd1 numbers, by seed."""

import numpy as np
import pytest
from helpers import ROOT

from coca_mpi.initial.n_genic import ranlux
from coca_mpi.initial.noise import Noise, gaussian_modes
from coca_mpi.mesh.fft import SlabFFT

pytestmark = pytest.mark.mpi
THEIRS = np.load(ROOT / "tests/data/ngenic_noise.npz")


def modes_of(noise, side, rows=None):
    amplitudes = np.minimum(np.arange(side**2, dtype="f"), 1)
    return gaussian_modes(noise, amplitudes, side, rows or (0, side))


@pytest.mark.parametrize("seed", [5, 181170])
def test_a_seed_gives_n_genics_noise(comm, seed):
    np.testing.assert_array_equal(ranlux(np.array([seed]), 8)[:, 0], THEIRS[f"uniform_{seed}"])
    fft = SlabFFT(comm, 16)
    ours = fft.backward(modes_of(Noise(seed, generator="n-genic"), 16, fft.rows)) / 16**1.5
    np.testing.assert_allclose(ours, THEIRS[f"noise_{seed}"][slice(*fft.rows)], atol=2e-6)


def test_long_modes_do_not_depend_on_the_lattice_and_pairs_keep_the_phases():
    small, large = (modes_of(Noise(0, generator="n-genic"), side) for side in (6, 34))
    shared = np.ix_(range(-2, 3), range(-2, 3), range(3))
    np.testing.assert_allclose(small[shared], large[shared], atol=1e-6)
    paired = modes_of(Noise(1, fixed=True, inverted=True, generator="n-genic"), 34)
    np.testing.assert_allclose(paired * np.abs(large), -large, atol=1e-5)
    assert np.count_nonzero(paired) == 33 * 33 * 17 - 1
