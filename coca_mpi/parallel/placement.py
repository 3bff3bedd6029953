"""Where this process stands among the job's ranks on its node, which share cores and GPUs."""

import os
import re
from typing import Any, NamedTuple


class Place(NamedTuple):
    """A rank's index among those on its node, and their number."""

    rank: int
    ranks: int


_MPIRUN_VARIABLES = (
    ("MPI_LOCALRANKID", "MPI_LOCALNRANKS"),
    ("OMPI_COMM_WORLD_LOCAL_RANK", "OMPI_COMM_WORLD_LOCAL_SIZE"),
)
_in_world: Place | None = None


def _from_mpirun() -> Place | None:
    for rank, ranks in _MPIRUN_VARIABLES:
        if rank in os.environ and ranks in os.environ:
            return Place(int(os.environ[rank]), int(os.environ[ranks]))
    return None


def _from_srun() -> Place | None:
    """Slurm writes the tasks on nodes of 4, 4, 4 and 3 as "4(x3),3"."""
    names = ("SLURM_LOCALID", "SLURM_NODEID", "SLURM_STEP_TASKS_PER_NODE")
    # An interactive Slurm shell has these variables, but has launched nothing.
    if "SLURM_PTY_PORT" in os.environ or not all(name in os.environ for name in names):
        return None
    rank, node, listed = (os.environ[name] for name in names)
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", listed)
    tasks = [int(count) for count, nodes in runs for _ in range(int(nodes or 1))]
    return Place(int(rank), tasks[int(node)])


def _among(mpi_comm: Any) -> Place:
    from mpi4py import MPI

    node = mpi_comm.Split_type(MPI.COMM_TYPE_SHARED)
    place = Place(node.Get_rank(), node.Get_size())
    node.Free()
    return place


def find_place(mpi_comm: Any) -> Place:
    """Ranks outside `comm` count too, so what the world once found holds for every later team.

    A part of the world that has never met the rest relies on the launcher. Collective.
    """
    global _in_world
    if known := _from_mpirun() or _in_world:
        return known
    if mpi_comm is None or mpi_comm.Get_size() == 1:
        return _from_srun() or Place(0, 1)
    from mpi4py import MPI

    if mpi_comm.Get_size() < MPI.COMM_WORLD.Get_size():
        return _from_srun() or _among(mpi_comm)
    _in_world = _among(mpi_comm)
    return _in_world


def usable_cores() -> int:
    """The cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
