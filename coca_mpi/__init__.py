"""Cosmological simulations in a neural frame of reference (COCA), under MPI."""

import importlib
from typing import TYPE_CHECKING, Any

from coca_mpi.errors import InputError, RunError
from coca_mpi.version import __version__

if TYPE_CHECKING:
    from coca_mpi.output.results import Result, Snapshot
    from coca_mpi.simulation.api import simulate

__all__ = ["InputError", "Result", "RunError", "Snapshot", "__version__", "simulate"]

# Loaded on first use, so that the commands can size thread pools before NumPy starts them.
_HOMES = {"simulate": "simulation.api", "Result": "output.results", "Snapshot": "output.results"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"coca_mpi.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
