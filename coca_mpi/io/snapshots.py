"""Reads a snapshot back onto the lattice that its IDs describe."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from coca_mpi.errors import InputError
from coca_mpi.io.files import open_hdf5
from coca_mpi.io.formats import check_version
from coca_mpi.io.gadget import file_names
from coca_mpi.parallel.regions import Region

_BATCH = 1 << 20


@dataclass(frozen=True)
class StoredSnapshot:
    """`side`³ particles in `size` Mpc/h at the scale factor `a`."""

    files: list[Path]
    side: int
    size: float
    a: float

    @classmethod
    def open(cls, name: str) -> "StoredSnapshot":
        """`name` is any one of its files, or their common stem."""
        stem = Path(re.sub(r"(\.\d+)?\.hdf5$", "", name))
        options = [Path(name), *file_names(stem, 1), file_names(stem, 2)[0]]
        first = next((path for path in options if path.is_file()), Path(name))
        with open_hdf5(first) as file:
            if "coca_mpi" in file:
                check_version("snapshot", file["coca_mpi"].attrs.get("format_version"), first)
            try:
                header = file["Header"].attrs
                high = header.get("NumPart_Total_HighWord", [0, 0])[1]
                total = int(header["NumPart_Total"][1]) + (int(high) << 32)
                count, size, a = (header[key] for key in ("NumFilesPerSnapshot", "BoxSize", "Time"))
                cone = "ScaleFactor" in file["PartType1"]
            except KeyError as error:
                raise InputError(f"{first} is not a Gadget snapshot: {error}") from None
        side = round(total ** (1 / 3))
        if side**3 != total or not total or cone:
            raise InputError(f"{first} is a subsample or a light-cone, not a whole lattice")
        files = file_names(stem, int(count)) if count > 1 else [first]
        return cls(files, side, float(size) / 1000, float(a))

    def read(self, block: Region) -> tuple[np.ndarray, np.ndarray]:
        """Displacements in lattice cells and peculiar velocities in km/s, each (3, particles)."""
        x, v = np.full((2, 3, block.size), np.nan, np.float32)
        for path in self.files if block.size else ():
            with open_hdf5(path) as file:
                particles = file["PartType1"]
                for start in range(0, len(particles["ParticleIDs"]), _BATCH):
                    part = slice(start, start + _BATCH)
                    index = particles["ParticleIDs"][part].astype(np.int64) - 1
                    q = np.stack(
                        [index // self.side**2, index // self.side % self.side, index % self.side],
                        1,
                    )
                    mine = np.all((q >= block.lo) & (q < block.hi), axis=1)
                    if not mine.any():
                        continue
                    place = np.ravel_multi_index(tuple((q[mine] - block.lo).T), block.shape)
                    cells = (
                        particles["Coordinates"][part][mine].astype(float)
                        * self.side
                        / (1000 * self.size)
                    )
                    x[:, place] = ((cells - q[mine] + self.side / 2) % self.side - self.side / 2).T
                    v[:, place] = particles["Velocities"][part][mine].T * np.sqrt(self.a)
        if not (np.isfinite(x).all() and np.isfinite(v).all()):
            raise InputError(
                f"{self.files[0]} lacks some IDs from 1 to {self.side**3}, or holds NaN"
            )
        return x, v
