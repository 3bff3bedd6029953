"""A density grid in HDF5, in the layout that Simbelmynë uses for scalar fields."""

import os
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from coca_mpi.io.files import partial_name, sync, writing
from coca_mpi.io.formats import stamp_hdf5
from coca_mpi.io.raw_hdf5 import Dataset, lay_out, write_at
from coca_mpi.parallel.team import Team

_DATASET = "scalars/field"


def write_grid(
    team: Team, path: Path, slab: np.ndarray, size: float, a: float, config: dict[str, Any]
) -> None:
    """Each rank's float32 planes in turn, for a box of `size` Mpc/h. Collective."""
    side, partial = slab.shape[1], partial_name(path)
    before = sum(team.allgather(slab.nbytes)[: team.rank])

    def describe(file: h5py.File) -> None:
        stamp_hdf5("grid", file, config)
        info = {"rank": np.int32(1), "time": a}
        for axis in range(3):
            info |= {f"L{axis}": size, f"corner{axis}": 0.0, f"N{axis}": np.int32(side)}
        file.attrs.update({f"/info/scalars/{name}": value for name, value in info.items()})

    def create() -> int:
        with writing(path):
            return lay_out(partial, {_DATASET: Dataset((side,) * 3, np.float32)}, describe)[
                _DATASET
            ]

    offset = team.on_leader(create)
    for turn in range(min(team.size, side)):
        with team.together(), writing(path):
            if turn == team.rank:
                with open(partial, "r+b") as file:
                    write_at(file, offset + before, slab)
                    sync(file)
    with team.together(), writing(path):
        if team.leads:
            os.replace(partial, path)
