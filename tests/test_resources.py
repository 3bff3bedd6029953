import resource

import psutil
import pytest

from coca_mpi.errors import InputError
from coca_mpi.parallel.team import Team
from coca_mpi.simulation import resources


@pytest.fixture(params=[(resource.RLIMIT_AS, "vms", "-v"), (resource.RLIMIT_DATA, "data", "-d")])
def ulimit(request):
    """Leaves this process 1 GB more than it has mapped, and gives the limit's name."""
    kind, field, flag = request.param
    before = resource.getrlimit(kind)
    mapped = getattr(psutil.Process().memory_info(), field)
    resource.setrlimit(kind, (mapped + (1 << 30), before[1]))
    yield f"ulimit {flag}"
    resource.setrlimit(kind, before)


def test_work_beyond_a_process_limit_is_refused_by_its_name(ulimit):
    assert 1 << 29 < resources.free_memory() <= 1 << 30
    resources.require_memory(Team(), 1 << 28, "a little", "do less")
    with pytest.raises(InputError, match=f"a lot needs about 1.5 GB .*{ulimit}.*, or do less"):
        resources.require_memory(Team(), 3 << 29, "a lot", "do less")


def test_work_beyond_the_nodes_memory_is_refused():
    with pytest.raises(InputError, match=r"900 TB of memory on each rank, .* is free: do less"):
        resources.require_memory(Team(), 900 << 40, "a lot", "do less")
