import h5py
import numpy as np
import pytest
from halo_checks import SIZE, assert_identical, assert_right, clumpy
from helpers import settings

import coca_mpi
from coca_mpi.catalogues.friends import find_haloes
from coca_mpi.catalogues.haloes import Haloes
from coca_mpi.errors import InputError

pytestmark = pytest.mark.mpi


def gathered(comm, arrays):
    return {name: np.concatenate(comm.allgather(values)) for name, values in arrays.items()}


@pytest.mark.parametrize(
    ("count", "linking_length", "least"), [(2003, 0.2, 5), (997, 1.3, 2), (70, 0.2, 100)]
)
def test_the_catalogue_does_not_depend_on_ranks(comm, count, linking_length, least):
    particles, keys = clumpy(3, count), (SIZE, count, 1.0, linking_length, least)
    # Rank r has r batches, so the root of several has none.
    hosts = np.repeat(np.arange(comm.size), np.arange(comm.size) + (comm.size == 1))
    shares = np.array_split(np.arange(count), len(hosts))
    mine = [rows for rows, host in zip(shares, hosts, strict=True) if host == comm.rank]
    shared = find_haloes(comm, ([values[rows] for values in particles] for rows in mine), *keys)
    serial = find_haloes(comm.alone(), [particles], *keys)
    assert_identical(serial.columns(), gathered(comm, shared.columns()))
    assert_right(serial, particles, SIZE, linking_length, least)


def test_an_error_in_one_ranks_batches_reaches_all(comm):
    def batches():
        yield clumpy(0, 100)
        if comm.rank == comm.size - 1:
            raise InputError("unreadable")

    with pytest.raises(InputError, match="unreadable"):
        find_haloes(comm, batches(), SIZE, 100 * comm.size, 1.0)


@pytest.mark.parametrize("tiling", [{}, {"mode": "scola", "tile": 16.0, "buffer": 6.0}])
def test_a_run_writes_every_ranks_haloes(comm, folder, tiling):
    haloes = {"find": True, "linking_length": 0.4, "min_particles": 5}
    config = settings(14, haloes=haloes, output={"directory": str(folder)}, tiling=tiling)
    result = coca_mpi.simulate(config, comm.mpi_comm, write=True)
    found = Haloes(**gathered(comm, result.haloes.columns()))
    arrays = {name: getattr(result, name) for name in ("ids", "positions", "velocities")}
    assert_right(found, tuple(gathered(comm, arrays).values()), 28.0, 0.4, 5)
    with h5py.File(folder / "haloes_000.0.hdf5", locking=False) as file:
        assert len(found) > 10
        assert_identical({"GroupID": found.ids, "GroupPos": found.positions}, file["Group"])
