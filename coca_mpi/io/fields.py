"""A user's field on the lattice, from .npy, .npz or HDF5, read a few planes at a time."""

import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from coca_mpi.errors import InputError
from coca_mpi.io.files import file_and_dataset, open_hdf5
from coca_mpi.io.npz_member import CompressedCube, member_shapes, open_member

_BATCH_VALUES = 1 << 21


def _long_axes(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(length for length in shape if length != 1)


def _chosen(shapes: dict[str, tuple[int, ...]], path: Path, name: str | None) -> str:
    """The array that is named, or else the file's only cube."""
    if name and name.lstrip("/") in shapes:
        return name.lstrip("/")
    cubes = [key for key, shape in shapes.items() if len(_long_axes(shape)) == 3]
    if not name and len(cubes) == 1:
        return cubes[0]
    problem = f"has no dataset {name!r}" if name else "does not hold exactly one 3-D dataset"
    advice = f"; name one of {cubes[:8]}, as in {path.name}:/{cubes[0]}" if cubes else ""
    raise InputError(f"{path} {problem}{advice}")


def _dataset(file: h5py.File, path: Path, name: str | None) -> h5py.Dataset:
    if name and isinstance(file.get(name), h5py.Dataset):
        return file[name]
    shapes: dict[str, tuple[int, ...]] = {}
    file.visititems(lambda key, item: shapes.update({key: getattr(item, "shape", None) or ()}))
    return file[_chosen(shapes, path, name)]


def _planes(array: Any, start: int, stop: int) -> np.ndarray:
    if isinstance(array, CompressedCube):
        return array.planes(start, stop)
    spans = iter([slice(start, stop), slice(None), slice(None)])
    return array[tuple(0 if length == 1 else next(spans) for length in array.shape)]


@dataclass(frozen=True)
class LatticeField:
    """The array at `location`, which must be (side, side, side) but for any axes of length one.
    `key` is its config key."""

    key: str
    location: str
    side: int

    @contextmanager
    def _open(self) -> Iterator[Any]:
        path, name = file_and_dataset(self.location)
        if not path.is_file():
            raise InputError(f"{self.key}: there is no file {self.location}")
        try:
            with open(path, "rb") as file:
                magic = file.read(6)
            if magic == b"\x93NUMPY":
                yield np.load(path, mmap_mode="r", allow_pickle=False)
            elif magic.startswith(b"PK"):
                with open_member(path, _chosen(member_shapes(path), path, name)) as member:
                    yield member
            else:
                with open_hdf5(path) as hdf5:
                    yield _dataset(hdf5, path, name)
        except InputError as error:
            raise InputError(f"{self.key}: {error}") from None
        except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            raise InputError(f"{self.key}: cannot read {path}: {error}") from None

    def _batches(self, start: int, stop: int) -> Iterator[tuple[int, np.ndarray]]:
        """Small enough that no one read nears the 2 GiB at which a system call stops short."""
        with self._open() as array:
            if _long_axes(array.shape or ()) != (self.side,) * 3:
                raise InputError(
                    f"{self.location} has shape {array.shape}, but box.particles = {self.side} "
                    f"needs {(self.side,) * 3}"
                )
            if array.dtype.kind not in "fiu":
                raise InputError(f"{self.location} holds {array.dtype}, not real numbers")
            batch = max(1, _BATCH_VALUES // self.side**2)
            for first in range(start, stop, batch):
                stored = _planes(array, first, min(first + batch, stop))
                with np.errstate(over="ignore"):
                    planes = np.array(stored, np.float32, order="C")
                yield first, planes

    def read(self, start: int, stop: int) -> np.ndarray:
        """Planes start to stop, as float32."""
        out = np.empty((stop - start, self.side, self.side), np.float32)
        for first, planes in self._batches(start, stop):
            out[first - start : first - start + len(planes)] = planes
        return out

    def described(self, name: str) -> float | None:
        """A Simbelmynë file's "L0" or "time", which it may hold as an attribute or a dataset."""
        with self._open() as array:
            if not isinstance(array, h5py.Dataset):
                return None
            for holder in (array.file.attrs, array.file):
                if f"/info/scalars/{name}" in holder:
                    return float(np.ravel(holder[f"/info/scalars/{name}"])[0])
        return None

    def finite_batches(self, start: int, stop: int) -> Iterator[tuple[int, np.ndarray]]:
        """Planes start to stop, a few at a time with the first one's index. Refuses NaN."""
        for first, planes in self._batches(start, stop):
            if not np.isfinite(planes).all():
                i, j, k = np.argwhere(~np.isfinite(planes))[0]
                raise InputError(
                    f"{self.key}: {self.location} holds {planes[i, j, k]} at "
                    f"[{first + i}, {j}, {k}]; every value must be finite"
                )
            yield first, planes
