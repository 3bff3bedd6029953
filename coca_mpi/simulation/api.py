"""The entry points for Python users."""

import os
import reprlib
from pathlib import Path
from typing import TYPE_CHECKING

from coca_mpi.config.reader import Source
from coca_mpi.config.schema import load_config
from coca_mpi.errors import InputError
from coca_mpi.output.context import Ranks
from coca_mpi.output.results import Result, context_of, set_context
from coca_mpi.parallel.communicator import joined
from coca_mpi.parallel.launcher import world
from coca_mpi.simulation.driver import run
from coca_mpi.simulation.loading import load_run

if TYPE_CHECKING:
    from coca_mpi.parallel.communicator import MPI


def simulate(
    config: Source = None,
    comm: "MPI.Intracomm | None" = None,
    *,
    write: bool = False,
    overwrite: bool = False,
) -> Result:
    """Run a simulation, and return this rank's particles.

    config: the path of a TOML file, or a dict of sections such as {"box": {"particles": 128}}.
    comm: an mpi4py communicator, by default the world. Every rank of it must make the call.
    write: also write the usual files to output.directory, replacing old ones only if `overwrite`.

    Bad input raises `InputError` on every rank. Any other exception on one of several ranks
    ends the job, since the others would wait for it forever.
    """
    mpi_comm = world() if comm is None else comm
    with joined(mpi_comm) as communicator:
        with communicator.sharing_errors():
            checked = load_config(config)
        result = run(communicator, checked, write=write, overwrite=overwrite)
        set_context(result, context_of(result).on(Ranks(communicator, mpi_comm)))
        return result


def load(folder: str | os.PathLike[str], comm: "MPI.Intracomm | None" = None) -> Result:
    """Return the result of the run that has finished in a folder, as `simulate` would.

    comm: an mpi4py communicator, by default the world. Every rank of it must make the call, and
        gets an even share of the particles, haloes and galaxies.

    Each part is read when it is first used, and for that a rank needs no other. A part that the
    run made but did not store raises `InputError`, as does any part once the folder has been
    rewritten.
    """
    mpi_comm = world() if comm is None else comm
    with joined(mpi_comm) as communicator:
        with communicator.sharing_errors():
            if not isinstance(folder, str | os.PathLike):
                raise InputError(f"load takes a run's folder, not {reprlib.repr(folder)}")
        return load_run(communicator, Path(folder), Ranks(communicator, mpi_comm))
