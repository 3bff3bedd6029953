"""The `info` command: prints versions, devices and the shipped models."""

import platform
from argparse import Namespace
from importlib import metadata

from coca_mpi.emulator.catalogue import shipped_models
from coca_mpi.emulator.devices import choose_device
from coca_mpi.emulator.model_file import load_model
from coca_mpi.mesh.fft_engines import best_engine
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.launcher import mpi_library, usable_cores
from coca_mpi.version import __version__

_PACKAGES = (
    "numpy",
    "scipy",
    "numba",
    "torch",
    "h5py",
    "mpi4py",
    "mpi4py-fft",
    "camb",
    "healpy",
    "ducc0",
)


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def execute(comm: Communicator, arguments: Namespace) -> None:
    device = choose_device("auto", "auto", *comm.local_rank())
    devices = comm.allreduce({f"{device.name} ({device.precision})"}, set.union)
    if not comm.is_root:
        return
    lines = {
        "coca_mpi": __version__,
        "python": platform.python_version(),
        **{package: _version(package) for package in _PACKAGES},
        "MPI library": mpi_library(),
        "ranks": f"{comm.size}, with {usable_cores()} cores visible to the first",
        "FFT engine": best_engine(),
        "devices": ", ".join(sorted(devices)),
    }
    for name, path in shipped_models().items():
        model = load_model(path)
        domain = model.domain
        lines[f"model {name}"] = (
            f"{sum(values.size for values in model.weights.values()):,} weights; "
            f"mesh factor {domain.mesh_factor:g}, {domain.kernel} kernel, "
            "cells {:g} to {:g} Mpc/h, omega_m {:g} to {:g}".format(*domain.cell, *domain.omega_m)
        )
    width = max(map(len, lines))
    print("\n".join(f"{label:<{width}}  {text}" for label, text in lines.items()))
