"""The lattice cut along all three axes, which takes more ranks than the tests in mpi/ have."""

import json
import subprocess
import sys

import numpy as np
from helpers import MPIRUN, alone, rms, settings

# Left to themselves, eight ranks cut a small lattice along one or two axes.
ON_EACH_RANK = """
import json, sys
import numpy as np
from mpi4py import MPI
from coca_mpi.parallel import regions

regions.rank_grid = lambda side, ranks: {1: (1, 1, 1), 8: (2, 2, 2)}[ranks]
from coca_mpi import simulate

result = simulate(json.loads(sys.argv[1]))
np.savez(str(MPI.COMM_WORLD.rank), ids=result.ids, moved=result.displacements, v=result.velocities)
"""


def test_a_grid_of_eight_ranks_gives_the_particles_of_one(tmp_path):
    config = settings(
        14, "coca", box={"size": 56}, time={"forces": 5}, gravity={"short_range": True},
        emulator={"precision": "int16"},
    )  # fmt: skip
    expected = alone(config)
    line = [MPIRUN, "-n", "8", sys.executable, "-m", "mpi4py", "-c", ON_EACH_RANK]
    subprocess.run([*line, json.dumps(config)], cwd=tmp_path, check=True, timeout=300)
    ranks = [np.load(tmp_path / f"{rank}.npz") for rank in range(8)]
    for rank in ranks:
        sites = np.unravel_index(rank["ids"].astype(int) - 1, (14, 14, 14))
        assert np.ptp(sites, axis=1).tolist() == [6, 6, 6]
    ids, moved, v = (np.concatenate([rank[key] for rank in ranks]) for key in ("ids", "moved", "v"))
    ours, theirs = np.argsort(ids), np.argsort(expected.ids)
    np.testing.assert_array_equal(ids[ours], expected.ids[theirs])
    for found, wanted in ((moved, expected.displacements), (v, expected.velocities)):
        assert np.abs(found[ours] - wanted[theirs]).max() < 1e-3 * rms(wanted)
