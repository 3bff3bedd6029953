"""The MPI library, and whether the launcher belongs to it."""

import os
import sys
from typing import Any

from coca_mpi.errors import InputError

# For each kind of launcher: how many ranks it started, and which one this is.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("MPI_LOCALNRANKS", "MPI_LOCALRANKID"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)


def mpi_library() -> str:
    from mpi4py import MPI

    return " ".join(MPI.Get_library_version().strip("\0").splitlines()[0].split())


def _launch() -> tuple[str, int, int]:
    """The variable that the launcher set, its rank count, and this process's rank."""
    for size, rank in _LAUNCHERS:
        # An interactive Slurm shell has a task count, but has launched nothing.
        interactive = size.startswith("SLURM") and "SLURM_PTY_PORT" in os.environ
        if os.environ.get(size, "").isdigit() and not interactive:
            return size, int(os.environ[size]), int(os.environ.get(rank, "0"))
    return "", 1, 0


def launched_first() -> bool:
    """Whether the launcher calls this process its rank 0, whatever MPI says."""
    return _launch()[2] == 0


def _mismatch(sign: str) -> InputError:
    return InputError(
        f"{sign}: it does not belong to mpi4py's library ({mpi_library()}). Use the mpirun next "
        "to this Python, or point mpi4py at the launcher's MPI as docs/clusters.md describes"
    )


def _start_under_pmix() -> None:
    """An MPICH that was built without PMIx aborts as it starts, so it is asked beforehand."""
    import mpi4py

    mpi4py.rc(initialize=False, finalize=True)
    from mpi4py import MPI

    build = MPI.Get_library_version()
    if build.startswith("MPICH Version") and "pmix" not in build.lower():
        if "MPI_LOCALNRANKS" not in os.environ:
            raise _mismatch("the launcher speaks PMIx")
        # MPICH's own mpirun started this rank, through an srun whose variables it passed on.
        for name in [name for name in os.environ if name.startswith("PMIX_")]:
            del os.environ[name]
    if not MPI.Is_initialized():
        MPI.Init_thread()


def world() -> Any:
    """MPI's world communicator, provided that it holds every process that was launched.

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
