"""Cosmological simulations in a neural frame of reference (COCA), under MPI."""

import importlib
from typing import TYPE_CHECKING, Any

from coca_mpi.errors import InputError, RunError
from coca_mpi.version import __version__

if TYPE_CHECKING:
    from coca_mpi.jax_function import jax_simulate
    from coca_mpi.output.results import Result, Snapshot
    from coca_mpi.simulation.api import simulate
    from coca_mpi.simulation.gradients import Gradient, differentiate, rows
    from coca_mpi.torch_function import torch_simulate

__all__ = [
    "Gradient", "InputError", "Result", "RunError", "Snapshot", "__version__", "differentiate",
    "jax_simulate", "rows", "simulate", "torch_simulate",
]  # fmt: skip

# Loaded on first use, so that the commands can size thread pools before NumPy starts them.
_HOMES = {
    "jax_simulate": "jax_function",
    "simulate": "simulation.api",
    "torch_simulate": "torch_function",
    **dict.fromkeys(("Result", "Snapshot"), "output.results"),
    **dict.fromkeys(("Gradient", "differentiate", "rows"), "simulation.gradients"),
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"coca_mpi.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
