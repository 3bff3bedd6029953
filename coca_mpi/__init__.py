"""Cosmological simulations in a neural frame of reference (COCA), under MPI."""

import importlib
from typing import TYPE_CHECKING

from coca_mpi.errors import InputError, RunError
from coca_mpi.version import __version__

if TYPE_CHECKING:
    from coca_mpi.gradients.differentiate import differentiate, rows
    from coca_mpi.gradients.gradient import Gradient
    from coca_mpi.gradients.jax_function import jax_simulate
    from coca_mpi.gradients.torch_function import torch_simulate
    from coca_mpi.output.results import Result, Snapshot
    from coca_mpi.simulation.api import load, simulate
    from coca_mpi.simulation.observing import observe
    from coca_mpi.simulation.populating import populate

__all__ = [
    "Gradient",
    "InputError",
    "Result",
    "RunError",
    "Snapshot",
    "__version__",
    "differentiate",
    "jax_simulate",
    "load",
    "observe",
    "populate",
    "rows",
    "simulate",
    "torch_simulate",
]

# The module of each name that is loaded on first use, so that the commands can size thread pools
# before NumPy starts them.
_MODULES = {
    "Gradient": "gradients.gradient",
    "Result": "output.results",
    "Snapshot": "output.results",
    "differentiate": "gradients.differentiate",
    "jax_simulate": "gradients.jax_function",
    "load": "simulation.api",
    "observe": "simulation.observing",
    "populate": "simulation.populating",
    "rows": "gradients.differentiate",
    "simulate": "simulation.api",
    "torch_simulate": "gradients.torch_function",
}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"coca_mpi.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
