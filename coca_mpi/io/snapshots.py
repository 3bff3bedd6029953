"""Reads the dark matter of HDF5 snapshots: ours, GADGET's, SWIFT's, monofonIC's and Quijote's."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import h5py
import hdf5plugin  # noqa: F401  (registers Blosc and other filters with HDF5)
import numpy as np

from coca_mpi.errors import InputError
from coca_mpi.io.files import open_hdf5
from coca_mpi.io.formats import check_version
from coca_mpi.io.snapshot_headers import SnapshotHeader, read_header, stated
from coca_mpi.parallel.regions import split
from coca_mpi.parallel.team import Team

log = logging.getLogger(__name__)


class StoredParticles(NamedTuple):
    """Positions (n, 3) float64 in [0, size) Mpc/h, peculiar velocities (n, 3) float32 in km/s,
    and IDs (n,) uint64. Velocities and IDs are None if the snapshot has none."""

    positions: np.ndarray
    velocities: np.ndarray | None
    ids: np.ndarray | None


@contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    with open_hdf5(path) as file:
        try:
            yield file
        except InputError:
            raise
        except (OSError, LookupError, TypeError, ValueError, ArithmeticError) as error:
            raise InputError(f"cannot read {path} as a GADGET or SWIFT snapshot: {error}") from None


def _files(name: str) -> list[Path]:
    endings = ("", ".hdf5", ".0.hdf5", ".h5", ".0.h5")
    options = [name + ending for ending in endings] + [re.sub(r"(\.\w+)$", r".0\1", name)]
    named = next((path for path in map(Path, options) if path.is_file()), Path(name))
    with _opened(named) as file:
        count = int(stated(file, "NumFilesPerSnapshot") or 1)
    if count <= 1:
        return [named]
    parts = re.fullmatch(r"(.*)\.\d+(\.\w+)?", named.name)
    if not parts:
        raise InputError(f"{named} is one of {count} files, but is not named like snap.0.hdf5")
    return [named.with_name(f"{parts[1]}.{number}{parts[2] or ''}") for number in range(count)]


def _survey(path: Path) -> tuple[int, set[str]]:
    """How many dark matter particles a file holds, and the names of their datasets."""
    with _opened(path) as file:
        if "coca_mpi" in file:
            check_version("snapshot", file["coca_mpi"].attrs.get("format_version"), path)
        group = file.get("PartType1", {})
        if "ScaleFactor" in group:
            raise InputError(f"{path} is a light-cone, not a periodic box at one time")
        if not len(group):
            return 0, set()
        if group["Coordinates"].is_virtual:
            raise InputError(f"{path} only points to other files: name the first, NAME.0.hdf5")
        count = len(group["Coordinates"])
        shapes = {"Coordinates": (count, 3), "Velocities": (count, 3), "ParticleIDs": (count,)}
        for name, shape in shapes.items():
            if name in group and group[name].shape != shape:
                raise InputError(f"{name} in {path} has the shape {group[name].shape}, not {shape}")
        return count, set(group)


@dataclass(frozen=True)
class StoredSnapshot:
    """A periodic box of particles of one mass, of which `files` hold `counts`.

    Stored values times `length_unit` are Mpc/h, and times `velocity_unit` peculiar km/s.
    """

    header: SnapshotHeader
    files: list[Path]
    counts: list[int]
    datasets: set[str]
    length_unit: float
    velocity_unit: float
    ours: bool

    @classmethod
    def open(cls, name: str) -> "StoredSnapshot":
        """`name` is any one of its files, or their common stem. Reads no particles."""
        files = _files(name)
        counts, names = zip(*map(_survey, files), strict=True)
        if not sum(counts):
            raise InputError(f"{files[0]} is not a snapshot with particles in /PartType1")
        datasets = set.intersection(*(held for n, held in zip(counts, names, strict=True) if n))
        first = files[np.flatnonzero(counts)[0]]
        with _opened(first) as file:
            attributes = file["Header"].attrs
            mass = attributes.get("MassTable", [0, 0])[1]
            if not mass and "Masses" in datasets:
                mass = file["PartType1/Masses"][0]
            header, length, speed = read_header(file, first, float(mass))
            if np.count_nonzero(attributes["NumPart_Total"]) > 1:
                log.warning("%s has several types of particle: only PartType1 is read", first)
            ours = "coca_mpi" in file
        if sum(counts) != header.count:
            raise InputError(
                f"{first} states {header.count} particles, but its files hold {sum(counts)}"
            )
        return cls(header, files, list(counts), datasets, length, speed, ours)

    @property
    def side(self) -> int:
        """The whole number nearest to the cube root of the count."""
        return round(self.header.count ** (1 / 3))

    def read(self, team: Team, positions_only: bool = False) -> StoredParticles:
        """This rank's even share of the rows, in the files' order. Collective."""
        start, stop = split(self.header.count, team.size)[team.rank]
        wanted = set() if positions_only else self.datasets
        velocities = ids = None
        with team.together():
            if "Masses" in self.datasets and stop > start:
                masses = self._rows("Masses", start, np.empty(stop - start, np.float32))
                if not np.allclose(masses, self._rows("Masses", 0, np.empty(1)), 1e-4, 0):
                    raise InputError(f"the particles of {self.files[0]} differ in mass")
            positions = self._rows("Coordinates", start, np.empty((stop - start, 3)))
            positions *= self.length_unit
            positions %= self.header.size
            positions[positions >= self.header.size] = 0  # a tiny negative rounds up to the size
            if "Velocities" in wanted:
                velocities = self._rows("Velocities", start, np.empty(positions.shape, np.float32))
                velocities *= self.velocity_unit
            if "ParticleIDs" in wanted:
                ids = self._rows("ParticleIDs", start, np.empty(stop - start, np.uint64))
        return StoredParticles(positions, velocities, ids)

    def _rows(self, name: str, start: int, values: np.ndarray) -> np.ndarray:
        """Fill `values` from the row `start` of all the files' run of particles."""
        first = 0
        for path, count in zip(self.files, self.counts, strict=True):
            lo, hi = max(start, first), min(start + len(values), first + count)
            if hi > lo:
                part = values[lo - start : hi - start]
                with _opened(path) as file:
                    part[...] = file["PartType1"][name][lo - first : hi - first]
                if not np.isfinite(part).all():
                    raise InputError(f"{name} in {path} holds NaN or infinity")
            first += count
        return values
