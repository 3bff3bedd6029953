"""The command line. `arguments.COMMANDS` names the function that carries out each command."""

from coca_mpi.cli.entry import main

__all__ = ["main"]
