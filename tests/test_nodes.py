"""Ranks that MPI sees as several nodes, and the lattice cut along all three axes."""

import json
import subprocess
import sys

import h5py
import numpy as np
import pytest
from helpers import MPIRUN, alone, command, options, periodic, read_particles, rms, settings

N_BODY = settings(
    14,
    "coca",
    box={"size": 56},
    time={"forces": 5},
    gravity={"short_range": True},
    emulator={"precision": "int16"},
    haloes={"find": True, "min_particles": 5},
    output={"pictures": False},
)


@pytest.fixture(autouse=True)
def three_nodes(monkeypatch):
    """MPICH then sends between them through its network layer."""
    monkeypatch.setenv("MPIR_CVAR_NUM_CLIQUES", "3")


# Left to themselves, eight ranks cut a small lattice along one or two axes.
ON_EACH_RANK = """
import json, os, sys
from coca_mpi.cli.process import collect_seldom

collect_seldom()
import numpy as np
from mpi4py import MPI
from coca_mpi.parallel import regions

regions.rank_grid = lambda side, ranks: {1: (1, 1, 1), 8: (2, 2, 2)}[ranks]
from coca_mpi import simulate

assert MPI.COMM_WORLD.Split_type(MPI.COMM_TYPE_SHARED).size <= 3
del os.environ["MPI_LOCALRANKID"]  # the launcher knows of one node
result = simulate(json.loads(sys.argv[1]))
np.savez(str(MPI.COMM_WORLD.rank), ids=result.ids, moved=result.displacements, v=result.velocities)
"""


def test_a_grid_of_eight_ranks_gives_the_particles_of_one(tmp_path):
    expected = alone(N_BODY)
    line = [MPIRUN, "-n", "8", sys.executable, "-m", "mpi4py", "-c", ON_EACH_RANK]
    subprocess.run([*line, json.dumps(N_BODY)], cwd=tmp_path, check=True, timeout=300)
    ranks = [np.load(tmp_path / f"{rank}.npz") for rank in range(8)]
    for rank in ranks:
        sites = np.unravel_index(rank["ids"].astype(int) - 1, (14, 14, 14))
        assert np.ptp(sites, axis=1).tolist() == [6, 6, 6]
    ids, moved, v = (np.concatenate([rank[key] for rank in ranks]) for key in ("ids", "moved", "v"))
    ours, theirs = np.argsort(ids), np.argsort(expected.ids)
    np.testing.assert_array_equal(ids[ours], expected.ids[theirs])
    for found, wanted in ((moved, expected.displacements), (v, expected.velocities)):
        assert np.abs(found[ours] - wanted[theirs]).max() < 1e-3 * rms(wanted)


def assert_as_alone(folder, config):
    expected, found = alone(config), read_particles(folder)
    positions = expected.positions[np.argsort(expected.ids)]
    assert np.abs(periodic(found["Coordinates"] / 1000 - positions, 56)).max() < 0.01
    with h5py.File(folder / "haloes_000.0.hdf5") as file:
        assert file["Group/GroupLen"][:].tolist() == expected.haloes.lengths.tolist() != []


def test_scola_across_nodes(tmp_path):
    config = N_BODY | {"tiling": {"mode": "scola", "tile": 28, "buffer": 12}}
    command(*options(config), ranks=4, cwd=tmp_path)
    assert_as_alone(tmp_path / "output", config)


def test_a_suite_whose_runs_span_nodes(tmp_path):
    command(*options(N_BODY), "--seeds", "1-3", "--groups", 2, ranks=4, cwd=tmp_path)
    for seed, folder in zip((1, 2, 3), sorted(tmp_path.glob("output/seed_*")), strict=True):
        assert_as_alone(folder, N_BODY | {"initial": {"seed": seed}})
