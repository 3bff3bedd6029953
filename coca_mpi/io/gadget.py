"""Particle files in the Gadget HDF5 layout that yt, pynbody and Pylians read with no options.

Lengths are comoving kpc/h, masses 1e10 Msun/h, and velocities are peculiar, in km/s, over √a.
"""

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from coca_mpi.cosmology.background import CRITICAL_DENSITY
from coca_mpi.io.files import partial_name, sync, writing
from coca_mpi.io.formats import stamp_hdf5
from coca_mpi.io.raw_hdf5 import Dataset, lay_out, write_at
from coca_mpi.io.snapshot_headers import neutrino_attributes
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.regions import Region

_PER_FILE = 1 << 28  # particles that "auto" puts in one file
_MOST_PER_FILE = (1 << 31) - 1  # readers hold a file's count in 32 signed bits
_WRITERS_PER_FILE = 16
_UNITS = {
    "UnitLength_in_cm": 3.085678e21,
    "UnitMass_in_g": 1.989e43,
    "UnitVelocity_in_cm_per_s": 1e5,
    "UnitTime_in_s": 3.085678e16,
}


class Batch(NamedTuple):
    """Some particles: ids (n,), positions (n, 3) in Mpc/h, peculiar velocities (n, 3) in km/s,
    and on a light-cone each one's scale factor (n,)."""

    ids: np.ndarray
    positions: np.ndarray
    velocities: np.ndarray
    scale_factors: np.ndarray | None = None


@dataclass(frozen=True)
class Header:
    """`size` is in Mpc/h. `population` is how many particles share the box's cold matter.

    `omega_m` includes `omega_nu`, the massive neutrinos, which have no particles.
    """

    a: float
    size: float
    population: float
    omega_m: float
    omega_lambda: float
    h: float
    config: dict[str, Any]
    lightcone: bool = False
    omega_nu: float = 0.0

    @property
    def particle_mass(self) -> float:
        cold = self.omega_m - self.omega_nu
        return CRITICAL_DENSITY * cold * self.size**3 / (self.population or 1)

    def attributes(self, in_file: int, total: int, files: int) -> dict[str, Any]:
        def dark_matter(value: float, dtype: Any) -> np.ndarray:
            return np.array([0, value, 0, 0, 0, 0], dtype)

        return {
            "NumPart_ThisFile": dark_matter(in_file, np.uint32),
            "NumPart_Total": dark_matter(total & 0xFFFFFFFF, np.uint32),
            "NumPart_Total_HighWord": dark_matter(total >> 32, np.uint32),
            "MassTable": dark_matter(self.particle_mass, np.float64),
            "Time": self.a,
            "Redshift": 1 / self.a - 1,
            "BoxSize": 1000 * self.size,
            "Omega0": self.omega_m,
            "OmegaLambda": self.omega_lambda or 1e-30,  # yt takes an exact 0 for no cosmology
            "HubbleParam": self.h,
            "NumFilesPerSnapshot": np.int32(files),
            **neutrino_attributes(self.omega_m, self.omega_nu),
        }


def lattice_points(block: Region, start: int, stop: int) -> np.ndarray:
    """The lattice indices, (n, 3) int64, of the particles in rows start to stop of a block."""
    i, j = np.divmod(np.arange(start, stop), block.shape[1])
    points = np.empty((stop - start, block.shape[2], 3), np.int64)
    points[..., 0] = i[:, None] + block.lo[0]
    points[..., 1] = j[:, None] + block.lo[1]
    points[..., 2] = np.arange(block.lo[2], block.hi[2])
    return points.reshape(-1, 3)


def particle_ids(points: np.ndarray, side: int) -> np.ndarray:
    return (1 + (points[:, 0] * side + points[:, 1]) * side + points[:, 2]).astype(np.uint64)


def wrapped(values: np.ndarray, period: float) -> np.ndarray:
    """As float32 in [0, period). Rounding can land on the period itself, so that comes last."""
    result = (values - period * np.floor(values / period)).astype(np.float32)
    result[(result >= np.float64(period)) | (result >= np.float32(period)) | (result < 0)] = 0
    return result


def _columns(header: Header, batch: Batch) -> dict[str, np.ndarray]:
    lengths = 1000 * batch.positions.astype(np.float64, copy=False)
    if batch.scale_factors is None:
        coordinates = wrapped(lengths, 1000 * header.size)
        root = np.sqrt(header.a)
        extra = {}
    else:
        coordinates = lengths.astype(np.float32)
        root = np.sqrt(batch.scale_factors)[:, None]
        extra = {"ScaleFactor": batch.scale_factors.astype(np.float32)}
    return {
        "Coordinates": coordinates,
        "Velocities": (batch.velocities / root).astype(np.float32),
        "ParticleIDs": batch.ids.astype(np.uint64, copy=False),
        **extra,
    }


def _create(path: Path, header: Header, count: int, total: int, files: int) -> dict[str, int]:
    def scaling(a: float, h: float) -> dict[str, float]:
        return {"aexp-scale-exponent": a, "h-scale-exponent": h}

    datasets = {
        "PartType1/Coordinates": Dataset((count, 3), np.float32, scaling(1.0, -1.0)),
        "PartType1/Velocities": Dataset((count, 3), np.float32, scaling(0.5, 0.0)),
        "PartType1/ParticleIDs": Dataset((count,), np.uint64),
    }
    if header.lightcone:
        datasets["PartType1/ScaleFactor"] = Dataset((count,), np.float32)

    def describe(file: h5py.File) -> None:
        file.create_group("Header").attrs.update(header.attributes(count, total, files))
        file.create_group("Units").attrs.update(_UNITS)
        stamp_hdf5("snapshot", file, header.config)

    return lay_out(path, datasets, describe)


def file_edges(counts: list[int], files: int | str) -> list[int]:
    """Where each file starts and ends in the run of all ranks' particles."""
    total = sum(counts)
    if isinstance(files, str):
        files = max(-(-total // _PER_FILE), -(-len(counts) // _WRITERS_PER_FILE))
    files = max(files, -(-total // _MOST_PER_FILE))
    return [total * number // files for number in range(files + 1)]


def file_names(stem: Path, files: int) -> list[Path]:
    suffixes = [f".{number}" for number in range(files)] if files > 1 else [""]
    return [stem.with_name(f"{stem.name}{suffix}.hdf5") for suffix in suffixes]


def _pieces(
    batches: Iterable[Batch], header: Header, first: int, edges: list[int]
) -> Iterator[tuple[int, int, dict[str, np.ndarray]]]:
    """Columns cut at the files' edges: the file's number, the row in it, and the values."""
    for batch in batches:
        columns = _columns(header, batch)
        done = 0
        while done < len(batch.ids):
            number = int(np.searchsorted(edges, first, "right")) - 1
            take = min(len(batch.ids) - done, edges[number + 1] - first)
            part = {name: values[done : done + take] for name, values in columns.items()}
            yield number, first - edges[number], part
            first = first + take
            done = done + take


def write_particles(
    comm: Communicator,
    stem: Path,
    header: Header,
    count: int,
    batches: Iterable[Batch],
    files: int | str = "auto",
) -> None:
    """Write each rank's `count` particles, in rank order, to stem.hdf5 or stem.N.hdf5. Collective.

    Ranks that share a file take turns. The first file gets its name last, so if it is there,
    all are.
    """
    counts = comm.allgather(count)
    edges = file_edges(counts, files)
    names = file_names(stem, len(edges) - 1)
    starts = np.cumsum([0, *counts]).tolist()
    turns = _turns(starts, edges)

    def create() -> list[dict[str, int]]:
        with writing(names[0]):
            return [
                _create(partial_name(name), header, hi - lo, edges[-1], len(names))
                for name, lo, hi in zip(names, edges, edges[1:], strict=False)
            ]

    def fill() -> None:
        touched = set()
        for number, row, columns in _pieces(batches, header, starts[comm.rank], edges):
            touched.add(number)
            with open(partial_name(names[number]), "r+b") as file:
                for name, values in columns.items():
                    offset = offsets[number][f"PartType1/{name}"] + row * values[:1].nbytes
                    write_at(file, offset, values)
        for number in touched:
            with open(partial_name(names[number]), "r+b") as file:
                sync(file)

    def publish() -> None:
        with writing(names[0]):
            for name in reversed(names):
                os.replace(partial_name(name), name)

    try:
        offsets = comm.on_root(create)
        for turn in range(max(turns) + 1):
            with comm.sharing_errors(), writing(names[0]):
                if turn == turns[comm.rank]:
                    fill()
        comm.on_root(publish)
    finally:
        for name in names if comm.is_root else ():
            with suppress(OSError):
                partial_name(name).unlink(missing_ok=True)


def _turns(starts: list[int], edges: list[int]) -> list[int]:
    """For each rank, the earliest turn at which no other rank has one of its files open."""
    taken: dict[int, set[int]] = {}
    turns = []
    for lo, hi in pairwise(starts):
        first, last = np.searchsorted(edges, [lo, hi - 1], "right")
        mine = [taken.setdefault(number, set()) for number in range(first, last + 1) if hi > lo]
        busy = set().union(*mine)
        turns.append(min(set(range(len(busy) + 1)) - busy))
        for file in mine:
            file.add(turns[-1])
    return turns
