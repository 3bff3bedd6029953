"""Vector code takes other forms on other processors, which numba can be told to compile for."""

import os
import platform
import subprocess
import sys

import pytest
from helpers import MPIRUN, ROOT

from coca_mpi.kernels.vectors import WIDTH, has_feature

AGAINST_DIRECT_SUMS = [
    "test_pair_forces.py::test_the_pair_sum_is_the_direct_sum",
    "test_pair_forces.py::test_a_clump_with_more_neighbours_than_one_list_holds",
    "test_orbits.py::test_neighbour_sums_and_their_derivative_are_those_of_a_direct_sum",
    "test_orbits.py::test_compiled_vectors_have_numpys_logarithm_and_tanh",
]


@pytest.mark.skipif(platform.machine() != "x86_64", reason="these are x86 processors")
@pytest.mark.parametrize(("name", "features"), [("haswell", "+avx,+avx2,+fma"), ("generic", "")])
def test_pairs_and_orbits_are_right_on_narrower_processors(name, features):
    script = (
        "import sys, pytest; from coca_mpi.kernels.vectors import WIDTH; assert WIDTH == 8; "
        "sys.exit(pytest.main(['-q', '-p', 'no:cacheprovider', *sys.argv[1:]]))"
    )
    processor = {"NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": features}
    if name == "haswell" and WIDTH == 8 and has_feature("avx2") and has_feature("fma"):
        processor = {}  # this one takes the same forms, and its kernels are already compiled
    done = subprocess.run(
        [sys.executable, "-c", script, *AGAINST_DIRECT_SUMS],
        cwd=ROOT / "tests",
        env=os.environ | processor,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0 and "5 passed" in done.stdout, done.stdout + done.stderr


# One rank has a halo, and lends half of its pairs to the other.
LENDS_PAIRS = """
import numpy as np
from coca_mpi.gravity.interactions import PairForce
from coca_mpi.gravity.sharing import shared_sums
from coca_mpi.gravity.sorting import sort_ghosts
from coca_mpi.gravity.split import PairLaw
from coca_mpi.parallel.communicator import Communicator, joined

law = PairLaw(1.9, 0.1)
with joined() as comm:
    for lender in (0, 1):
        count = 3001 if comm.rank == lender else 10
        points = np.random.default_rng(0).normal(5, 2.5, (count, 3)).astype("f")
        given = sort_ghosts(points, (11, 10, 9), law.cutoff)
        alone, shared = np.zeros((2, count, 3), "f")
        before = shared_sums(Communicator(), given, PairForce(law.packed), alone)
        after = shared_sums(comm, given, PairForce(law.packed), shared)
        assert (after < before) == (comm.rank == lender)
        np.testing.assert_allclose(shared, alone, atol=1e-5 * np.abs(alone).max())
"""


@pytest.mark.skipif(platform.machine() != "x86_64", reason="these are x86 processors")
def test_unlike_processors_share_their_pairs():
    program = [sys.executable, "-c", LENDS_PAIRS]
    generic = ["env", "NUMBA_CPU_NAME=generic", "NUMBA_CPU_FEATURES="]
    line = [MPIRUN, "-n", "1", *program, ":", "-n", "1", *generic, *program]
    done = subprocess.run(line, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr
