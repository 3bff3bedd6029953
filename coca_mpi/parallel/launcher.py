"""What launched this process: the MPI library, the launcher, and the ranks that share its node."""

from __future__ import annotations

import os
import re
import sys
from typing import TYPE_CHECKING, NamedTuple

from coca_mpi.errors import InputError

if TYPE_CHECKING:
    from mpi4py import MPI

# Each kind of launcher sets two variables: how many ranks it started, and which one this is.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("MPI_LOCALNRANKS", "MPI_LOCALRANKID"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
# MPICH's and Open MPI's mpirun also give the rank within the node, and the node's rank count.
_MPIRUN_VARIABLES = (
    ("MPI_LOCALRANKID", "MPI_LOCALNRANKS"),
    ("OMPI_COMM_WORLD_LOCAL_RANK", "OMPI_COMM_WORLD_LOCAL_SIZE"),
)
_local_rank_in_world: LocalRank | None = None


class LocalRank(NamedTuple):
    """A rank's index among the ranks on its node, which share cores and GPUs, and their number."""

    rank: int
    ranks: int


def mpi_library() -> str:
    """Return the name and version of the MPI library that mpi4py uses."""
    from mpi4py import MPI

    return " ".join(MPI.Get_library_version().strip("\0").splitlines()[0].split())


def _launch() -> tuple[str, int, int]:
    """Return the variable that the launcher set, its rank count, and this process's rank."""
    for size, rank in _LAUNCHERS:
        # An interactive Slurm shell has a task count, but has launched nothing.
        interactive = size.startswith("SLURM") and "SLURM_PTY_PORT" in os.environ
        if os.environ.get(size, "").isdigit() and not interactive:
            return size, int(os.environ[size]), int(os.environ.get(rank, "0"))
    return "", 1, 0


def launched_first() -> bool:
    """Return whether the launcher calls this process its rank 0, whatever MPI says."""
    return _launch()[2] == 0


def _mismatch(symptom: str) -> InputError:
    return InputError(
        f"{symptom}: it does not belong to mpi4py's library ({mpi_library()}). Use the mpirun next "
        "to this Python, or point mpi4py at the launcher's MPI as docs/clusters.md describes"
    )


def _start_under_pmix() -> None:
    """Start MPI, after checking its build: an MPICH without PMIx would abort as it starts."""
    import mpi4py

    mpi4py.rc(initialize=False, finalize=True)
    from mpi4py import MPI

    build = MPI.Get_library_version()
    if build.startswith("MPICH Version") and "pmix" not in build.lower():
        if "MPI_LOCALNRANKS" not in os.environ:
            raise _mismatch("the launcher speaks PMIx")
        # MPICH's own mpirun started this rank, through an srun whose variables it passed on.
        for name in list(os.environ):
            if name.startswith("PMIX_"):
                del os.environ[name]
    if not MPI.Is_initialized():
        MPI.Init_thread()


def world() -> MPI.Comm:
    """Return MPI's world communicator, provided that it holds every process that was launched.

    Under another MPI's launcher each process is a world of its own, and all write the same files.
    """
    if "PMIX_RANK" in os.environ and "mpi4py.MPI" not in sys.modules:
        _start_under_pmix()
    from mpi4py import MPI

    variable, launched, _ = _launch()
    if MPI.COMM_WORLD.Get_size() < launched:
        raise _mismatch(
            f"the launcher started {launched} processes ({variable}), but MPI sees "
            f"{MPI.COMM_WORLD.Get_size()}"
        )
    return MPI.COMM_WORLD


def _from_mpirun() -> LocalRank | None:
    for rank, ranks in _MPIRUN_VARIABLES:
        if rank in os.environ and ranks in os.environ:
            return LocalRank(int(os.environ[rank]), int(os.environ[ranks]))
    return None


def _from_srun() -> LocalRank | None:
    names = ("SLURM_LOCALID", "SLURM_NODEID", "SLURM_STEP_TASKS_PER_NODE")
    # An interactive Slurm shell has these variables, but has launched nothing.
    if "SLURM_PTY_PORT" in os.environ or not all(name in os.environ for name in names):
        return None
    rank, node, listed = (os.environ[name] for name in names)
    # Slurm lists nodes with 4, 4, 4 and 3 tasks as "4(x3),3".
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", listed)
    tasks = [int(count) for count, nodes in runs for _ in range(int(nodes or 1))]
    return LocalRank(int(rank), tasks[int(node)])


def _from_mpi(mpi_comm: MPI.Comm) -> LocalRank:
    from mpi4py import MPI

    node = mpi_comm.Split_type(MPI.COMM_TYPE_SHARED)
    local = LocalRank(node.Get_rank(), node.Get_size())
    node.Free()
    return local


def find_local_rank(mpi_comm: MPI.Comm | None) -> LocalRank:
    """Find this rank's index among all of the job's ranks on its node. Collective.

    Ranks outside `mpi_comm` count too, so the answer for the world is kept for every later
    communicator. A subset of the world that has never met the rest relies on the launcher.
    """
    global _local_rank_in_world
    if known := _from_mpirun() or _local_rank_in_world:
        return known
    if mpi_comm is None or mpi_comm.Get_size() == 1:
        return _from_srun() or LocalRank(0, 1)
    from mpi4py import MPI

    if mpi_comm.Get_size() < MPI.COMM_WORLD.Get_size():
        return _from_srun() or _from_mpi(mpi_comm)
    _local_rank_in_world = _from_mpi(mpi_comm)
    return _local_rank_in_world


def usable_cores() -> int:
    """Count the cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
