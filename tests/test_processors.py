"""Vector code takes other forms on other processors, which numba can be told to compile for."""

import os
import platform
import subprocess
import sys

import pytest
from helpers import ROOT

AGAINST_DIRECT_SUMS = [
    "test_pair_forces.py::test_the_pair_sum_is_the_direct_sum",
    "test_pair_forces.py::test_a_clump_with_more_neighbours_than_one_list_holds",
    "test_orbits.py::test_crowding_and_its_derivative_are_those_of_a_direct_sum",
    "test_orbits.py::test_compiled_vectors_have_numpys_logarithm_and_tanh",
]


@pytest.mark.skipif(platform.machine() != "x86_64", reason="these are x86 processors")
@pytest.mark.parametrize(("name", "features"), [("haswell", "+avx,+avx2,+fma"), ("generic", "")])
def test_pairs_and_orbits_are_right_on_narrower_processors(name, features):
    script = (
        "import sys, pytest; from coca_mpi.kernels.vectors import WIDTH; assert WIDTH == 8; "
        "sys.exit(pytest.main(['-q', '-p', 'no:cacheprovider', *sys.argv[1:]]))"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, *AGAINST_DIRECT_SUMS], cwd=ROOT / "tests",
        env={**os.environ, "NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": features},
        capture_output=True, text=True, timeout=300,
    )  # fmt: skip
    assert done.returncode == 0 and "5 passed" in done.stdout, done.stdout + done.stderr
