from pathlib import Path

import pytest
from mpi4py import MPI

from coca_mpi.parallel.team import Team


@pytest.fixture
def team():
    """With rounds so small that every exchange takes several."""
    return Team(MPI.COMM_WORLD, round_bytes=600)


@pytest.fixture
def folder(team, tmp_path_factory):
    """One new folder for all the ranks."""
    return Path(team.bcast(str(tmp_path_factory.mktemp("ranks")) if team.leads else None))
