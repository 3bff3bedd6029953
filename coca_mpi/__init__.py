"""Cosmological simulations in a neural frame of reference (COCA), under MPI."""

import importlib
from typing import TYPE_CHECKING, Any

from coca_mpi.errors import InputError, RunError
from coca_mpi.version import __version__

if TYPE_CHECKING:
    from coca_mpi.gradients.differentiate import differentiate, rows
    from coca_mpi.gradients.gradient import Gradient
    from coca_mpi.gradients.jax_function import jax_simulate
    from coca_mpi.gradients.torch_function import torch_simulate
    from coca_mpi.output.results import Result, Snapshot
    from coca_mpi.simulation.api import simulate

__all__ = [
    "Gradient",
    "InputError",
    "Result",
    "RunError",
    "Snapshot",
    "__version__",
    "differentiate",
    "jax_simulate",
    "rows",
    "simulate",
    "torch_simulate",
]

# Loaded on first use, so that the commands can size thread pools before NumPy starts them.
_HOMES = {
    "jax_simulate": "gradients.jax_function",
    "simulate": "simulation.api",
    "torch_simulate": "gradients.torch_function",
    **dict.fromkeys(("Result", "Snapshot"), "output.results"),
    "Gradient": "gradients.gradient",
    **dict.fromkeys(("differentiate", "rows"), "gradients.differentiate"),
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"coca_mpi.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
