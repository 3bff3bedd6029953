"""A density grid in HDF5, in the layout that Simbelmynë uses for scalar fields."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from coca_mpi.io.formats import stamp_hdf5
from coca_mpi.io.shared_hdf5 import write_rows
from coca_mpi.parallel.communicator import Communicator


def write_grid(
    comm: Communicator, path: Path, slab: np.ndarray, size: float, a: float, config: dict[str, Any]
) -> None:
    """From each rank's float32 planes, for a box of `size` Mpc/h. Collective."""

    def describe(file: h5py.File) -> None:
        stamp_hdf5("grid", file, config)
        info = {"rank": np.int32(1), "time": a}
        for axis in range(3):
            info |= {f"L{axis}": size, f"corner{axis}": 0.0, f"N{axis}": np.int32(slab.shape[1])}
        file.attrs.update({f"/info/scalars/{name}": value for name, value in info.items()})

    write_rows(comm, path, {"scalars/field": slab}, describe)
