"""Reads the dark matter of HDF5 snapshots: ours, and others in GADGET's or SWIFT's layout."""

import logging
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import h5py
import hdf5plugin  # noqa: F401  (registers Blosc and other filters with HDF5)
import numpy as np

from coca_mpi.config.syntax import JsonDict
from coca_mpi.errors import InputError
from coca_mpi.io.file_kinds import other_snapshot_format, refuse_other_format
from coca_mpi.io.files import open_hdf5
from coca_mpi.io.formats import check_version, read_stamp
from coca_mpi.io.snapshot_headers import SnapshotHeader, read_header, stated
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.regions import Share, split

log = logging.getLogger(__name__)
_ALIASES = {"Velocity": "Velocities", "Mass": "Masses"}  # of EAGLE, OWLS and BAHAMAS
# Bytes for a particle: as `read` returns it, and what reading takes besides for a moment.
PARTICLE_BYTES = 44
READING_BYTES = 27
_BINS = 64  # along the box's side, to see how the particles fill it
_REACH = 3  # boxes on each side of the origin that those bins cover
_MOST_OUTSIDE = 0.2  # of the particles: unwrapped positions leave a few beyond each face


class StoredParticles(NamedTuple):
    """One rank's particles. Velocities and IDs are None if the snapshot has none."""

    positions: np.ndarray  # (n, 3) float64, in [0, size) Mpc/h
    velocities: np.ndarray | None  # (n, 3) float32, peculiar, in km/s
    ids: np.ndarray | None  # (n,) uint64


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
    """Return all of a snapshot's files, given any one of them or their common stem."""
    endings = ("", ".hdf5", ".0.hdf5", ".h5", ".0.h5", ".0")
    options = [name + ending for ending in endings] + [re.sub(r"(\.\w+)$", r".0\1", name)]
    named = next((path for path in map(Path, options) if path.is_file()), Path(name))
    refuse_other_format("snapshot", named)
    if kind := other_snapshot_format(named):
        raise InputError(
            f"{named} is in {kind}. Only HDF5 in GADGET's or SWIFT's layout is read: convert it"
        )
    if named.is_dir():
        raise InputError(f"{named} is a folder: name one of the snapshot's HDF5 files")
    with _opened(named) as file:
        count = int(stated(file, "NumFilesPerSnapshot") or 1)
    if count <= 1:
        return [named]
    parts = re.fullmatch(r"(.*)\.\d+(\.\w+)?", named.name)
    if not parts:
        raise InputError(f"{named} is one of {count} files, but is not named like snap.0.hdf5")
    files = []
    for number in range(count):
        files.append(named.with_name(f"{parts[1]}.{number}{parts[2] or ''}"))
        if not files[-1].is_file():
            raise InputError(f"{named} is one of {count} files, of which {files[-1]} is missing")
    if named not in files:
        raise InputError(f"{named} is one of {count} files, which must be numbered from 0")
    return files


def _datasets(file: h5py.File) -> dict[str, h5py.Dataset]:
    """Return the dark matter's datasets, by GADGET's names."""
    group = file.get("PartType1", {})
    aliased = {usual: group[name] for name, usual in _ALIASES.items() if name in group}
    return aliased | {name: group[name] for name in group}


def _check_one_snapshot(files: list[Path]) -> None:
    """Refuse files of two outputs, which can hold the right number of particles between them."""
    first: dict[str, float] = {}
    for path in files:
        with _opened(path) as file:
            for name in ("Time", "Redshift", "BoxSize", "Omega0", "HubbleParam"):
                value = stated(file, name)
                if value is None:
                    continue
                first.setdefault(name, value)
                if not np.isclose(value, first[name], equal_nan=True):
                    raise InputError(
                        f"{path} is from another snapshot than {files[0]}: "
                        f"its {name} is {value:g}, not {first[name]:g}"
                    )


def _contents(path: Path) -> tuple[int, set[str]]:
    """Return how many dark matter particles a file holds, and the names of their datasets."""
    with _opened(path) as file:
        if "coca_mpi" in file:
            check_version("snapshot", file["coca_mpi"].attrs.get("format_version"), path)
        group = _datasets(file)
        if "Group" in file and "PartType1" not in file:
            raise InputError(f"{path} is a halo catalogue, not a snapshot")
        if "ScaleFactor" in group:
            raise InputError(f"{path} is a light-cone, not a periodic box at one time")
        if not len(group):
            return 0, set()
        if "Coordinates" not in group:
            raise InputError(f"{path} has no Coordinates in /PartType1, only {', '.join(group)}")
        if group["Coordinates"].is_virtual:
            raise InputError(f"{path} only points to other files: name the first, NAME.0.hdf5")
        count = len(group["Coordinates"])
        shapes = {"Coordinates": (count, 3), "Velocities": (count, 3), "ParticleIDs": (count,)}
        for name, shape in shapes.items():
            if name in group and group[name].shape != shape:
                raise InputError(f"{name} in {path} has the shape {group[name].shape}, not {shape}")
        return count, set(group)


def _read_rows(
    files: list[Path], counts: list[int], name: str, start: int, values: np.ndarray
) -> np.ndarray:
    """Fill and return `values` from a dataset, from row `start` of all the files together."""
    first = 0
    for path, count in zip(files, counts, strict=True):
        lo = max(start, first)
        hi = min(start + len(values), first + count)
        if hi > lo:
            part = values[lo - start : hi - start]
            with _opened(path) as file:
                part[...] = _datasets(file)[name][lo - first : hi - first]
            if not np.isfinite(part).all():
                raise InputError(f"{name} in {path} holds NaN or infinity")
        first += count
    return values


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
        """Read and check only the headers. `name` is any one of the files, or their common stem."""
        files = _files(name)
        contents = [_contents(path) for path in files]
        counts = [count for count, _ in contents]
        if not sum(counts):
            raise InputError(f"{files[0]} is not a snapshot with particles in /PartType1")
        _check_one_snapshot(files)
        datasets = set.intersection(*(names for count, names in contents if count))
        first = files[np.flatnonzero(counts)[0]]
        with _opened(first) as file:
            header, length, speed = read_header(file, first, _datasets(file))
            if np.count_nonzero(file["Header"].attrs["NumPart_Total"]) > 1:
                log.warning("%s has several types of particle: only PartType1 is read", first)
            ours = "coca_mpi" in file
        if sum(counts) != header.count:
            raise InputError(
                f"{first} states {header.count} particles, but its files hold {sum(counts)}"
            )
        return cls(header, files, counts, datasets, length, speed, ours)

    @property
    def side(self) -> int:
        """The whole number nearest to the cube root of the count."""
        return round(self.header.count ** (1 / 3))

    def share(self, comm: Communicator) -> int:
        """Return the most particles that a rank reads."""
        return math.ceil(self.header.count / comm.size)

    def read(self, comm: Communicator, positions_only: bool = False) -> StoredParticles:
        """Return this rank's even share of the particles, in the files' order. Collective."""
        start, stop = split(self.header.count, comm.size)[comm.rank]
        wanted = set() if positions_only else self.datasets
        velocities = ids = None
        with comm.sharing_errors():
            if "Masses" in self.datasets and stop > start:
                masses = self._rows("Masses", start, np.empty(stop - start, np.float32))
                if not np.allclose(masses, self._rows("Masses", 0, np.empty(1)), 1e-4, 0):
                    raise InputError(f"the particles of {self.files[0]} differ in mass")
            positions = self._rows("Coordinates", start, np.empty((stop - start, 3)))
            positions *= self.length_unit
            edges = -_REACH * self.header.size, _REACH * self.header.size
            profiles = [np.histogram(x, 2 * _REACH * _BINS, edges)[0] for x in positions.T]
            positions %= self.header.size
            positions[positions >= self.header.size] = 0  # a tiny negative rounds up to the size
            if "Velocities" in wanted:
                velocities = self._rows("Velocities", start, np.empty(positions.shape, np.float32))
                velocities *= self.velocity_unit
            if "ParticleIDs" in wanted:
                ids = self._rows("ParticleIDs", start, np.empty(stop - start, np.uint64))
        if not self.ours:
            self._check_filling(comm.sum(profiles))
        return StoredParticles(positions, velocities, ids)

    def _check_filling(self, profiles: np.ndarray) -> None:
        """Refuse particles that do not fill the box, given counts along each axis, (3, bins)."""
        path = self.files[0]
        count = self.header.count
        # A lattice leaves gaps of one spacing, and no void empties a whole slab of the box.
        widest = max(0.1, 3 / count ** (1 / 3))
        for axis, profile in zip("xyz", profiles, strict=True):
            inside = np.convolve(profile, np.ones(_BINS)).max() / count
            if inside < 1 - _MOST_OUTSIDE:
                raise InputError(
                    f"{1 - inside:.0%} of the particles of {path} lie outside its box along "
                    f"{axis}: give Coordinates and BoxSize in one unit"
                )
            filled = np.flatnonzero(profile.reshape(-1, _BINS).sum(axis=0))
            gap = (np.diff(filled, append=filled[0] + _BINS).max() - 1) / _BINS
            if gap > widest:
                raise InputError(
                    f"the particles of {path} leave {gap:.0%} of its box empty along {axis}. "
                    "A zoom or a cut-out cannot be measured; if it is a whole box, give "
                    "Coordinates and BoxSize in one comoving unit"
                )

    def _rows(self, name: str, start: int, values: np.ndarray) -> np.ndarray:
        return _read_rows(self.files, self.counts, name, start, values)


@dataclass(frozen=True)
class OwnParticles:
    """A snapshot, a subsample or a light-cone that a run wrote, to be read one column at a time.

    Each of its `files` holds one of the `counts`, and records one of the `configs`. Nothing here
    is collective.
    """

    files: list[Path]
    counts: list[int]
    configs: list[JsonDict]
    a: float
    on_cone: bool

    @classmethod
    def open(cls, first: Path) -> "OwnParticles":
        files = _files(str(first))
        configs = [read_stamp("snapshot", path) for path in files]
        _check_one_snapshot(files)
        counts = []
        for path in files:
            with _opened(path) as file:
                counts.append(len(file["PartType1/ParticleIDs"]))
        with _opened(first) as file:
            a = float(file["Header"].attrs["Time"])
            on_cone = "PartType1/ScaleFactor" in file
        return cls(files, counts, configs, a, on_cone)

    def _column(self, name: str, share: Share, dtype: type, *shape: int) -> np.ndarray:
        start, stop = share.of(sum(self.counts))
        values: np.ndarray = np.empty((stop - start, *shape), dtype)
        return _read_rows(self.files, self.counts, name, start, values)

    def ids(self, share: Share) -> np.ndarray:
        return self._column("ParticleIDs", share, np.uint64)

    def scale_factors(self, share: Share) -> np.ndarray:
        """Return when each particle crosses the light-cone, (n,) float32."""
        return self._column("ScaleFactor", share, np.float32)

    def positions(self, share: Share) -> np.ndarray:
        """Return the positions, (n, 3) float64, in Mpc/h."""
        positions = self._column("Coordinates", share, np.float64, 3)
        positions /= 1000
        return positions

    def velocities(self, share: Share) -> np.ndarray:
        """Return the peculiar velocities, (n, 3) float32, in km/s."""
        velocities = self._column("Velocities", share, np.float32, 3)
        velocities *= np.sqrt(self.scale_factors(share)[:, None] if self.on_cone else self.a)
        return velocities
