from pathlib import Path

import pytest
from mpi4py import MPI

from coca_mpi.parallel.communicator import Communicator


@pytest.fixture
def comm():
    """With rounds so small that every exchange takes several."""
    return Communicator(MPI.COMM_WORLD, round_bytes=600)


@pytest.fixture
def folder(comm, tmp_path_factory):
    """One new folder for all the ranks."""
    return Path(comm.bcast(str(tmp_path_factory.mktemp("ranks")) if comm.is_root else None))
