"""Reads a user's field from .npy, .npz or HDF5, a few planes at a time, and writes density grids.

Nothing is ever unpickled.
"""

import math
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, TypeAlias

import h5py
import numpy as np

from coca_mpi.config.syntax import JsonDict
from coca_mpi.errors import InputError
from coca_mpi.io.files import file_and_dataset, open_hdf5
from coca_mpi.io.formats import stamp_hdf5
from coca_mpi.io.parallel_hdf5 import write_rows
from coca_mpi.parallel.communicator import Communicator

_BATCH_VALUES = 1 << 21  # in one read
_LOCAL_HEADER = struct.Struct("<26xHH")  # of a zip member; it ends with two lengths to skip
_COMPRESSED_BYTES = 1 << 29  # each reader inflates from the start, which is slow past this


def _npy_header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """Read an array's shape, whether its order is Fortran's, and its type."""
    if np.lib.format.read_magic(stream) == (1, 0):
        return np.lib.format.read_array_header_1_0(stream)
    return np.lib.format.read_array_header_2_0(stream)


def _member_shapes(path: Path) -> dict[str, tuple[int, ...]]:
    shapes = {}
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as stream:
                    shapes[name.removesuffix(".npy")] = _npy_header(stream)[0]
    return shapes


class _CompressedCube:
    """A cube in an .npz file, with any further axes of length one, inflated a plane at a time."""

    def __init__(self, stream: IO[bytes]) -> None:
        self.shape, self._fortran, self.dtype = _npy_header(stream)
        self._stream = stream
        self._start = stream.tell()

    def planes(self, start: int, stop: int) -> np.ndarray:
        side = max(self.shape)
        size = side**2 * self.dtype.itemsize
        out = np.empty((stop - start, side, side), self.dtype)
        stored = range(side) if self._fortran else range(start, stop)
        self._stream.seek(self._start + stored.start * size)
        for index in stored:
            data = self._stream.read(size)
            if len(data) != size:
                raise EOFError("the array is cut short")
            plane = np.frombuffer(data, self.dtype).reshape(side, side)
            if self._fortran:
                out[:, :, index] = plane.T[start:stop]
            else:
                out[index - start] = plane
        return out


_StoredArray: TypeAlias = np.ndarray | h5py.Dataset | _CompressedCube


@contextmanager
def _open_member(path: Path, name: str) -> Iterator[_StoredArray]:
    """Open one array of an .npz file, as a memory map unless it is compressed."""
    with zipfile.ZipFile(path) as archive, archive.open(f"{name}.npy") as stream:
        member = archive.getinfo(f"{name}.npy")
        if member.compress_type != zipfile.ZIP_STORED:
            if member.file_size > _COMPRESSED_BYTES:
                raise InputError(
                    f"{path} is compressed, and too large to read in parts: save it with np.save"
                )
            yield _CompressedCube(stream)
            return
        shape, fortran, dtype = _npy_header(stream)
        if dtype.hasobject:
            raise InputError(f"{path} holds objects, not real numbers")
        if stream.tell() + math.prod(shape) * dtype.itemsize > member.file_size:
            raise EOFError("the array is cut short")
        with open(path, "rb") as file:
            file.seek(member.header_offset)
            skipped = sum(_LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size)))
            offset = file.tell() + skipped + stream.tell()
        yield np.memmap(path, dtype, "r", offset, shape, "F" if fortran else "C")


def _long_axes(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(length for length in shape if length != 1)


def _chosen(shapes: dict[str, tuple[int, ...]], path: Path, name: str | None) -> str:
    """Return the name of the array that is asked for, or else that of the file's only cube."""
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


def _planes(array: _StoredArray, start: int, stop: int) -> np.ndarray:
    if isinstance(array, _CompressedCube):
        return array.planes(start, stop)
    spans = iter([slice(start, stop), slice(None), slice(None)])
    return array[tuple(0 if length == 1 else next(spans) for length in array.shape)]


@dataclass(frozen=True)
class LatticeField:
    """The array at `location`, which the config's `key` names.

    Its shape must be (side, side, side), apart from any axes of length one.
    """

    key: str
    location: str
    side: int

    @contextmanager
    def _open(self) -> Iterator[_StoredArray]:
        path, name = file_and_dataset(self.location)
        if not path.is_file():
            raise InputError(f"{self.key}: there is no file {self.location}")
        try:
            with open(path, "rb") as file:
                magic = file.read(6)
            if magic == b"\x93NUMPY":
                yield np.load(path, mmap_mode="r", allow_pickle=False)
            elif magic.startswith(b"PK"):
                with _open_member(path, _chosen(_member_shapes(path), path, name)) as member:
                    yield member
            else:
                with open_hdf5(path) as hdf5:
                    yield _dataset(hdf5, path, name)
        except InputError as error:
            raise InputError(f"{self.key}: {error}") from None
        except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            raise InputError(f"{self.key}: cannot read {path}: {error}") from None

    def _batches(self, start: int, stop: int) -> Iterator[tuple[int, np.ndarray]]:
        """Yield planes a few at a time, since a system call stops short at 2 GiB."""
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
        """Return the planes start to stop, as float32 (stop - start, side, side)."""
        out = np.empty((stop - start, self.side, self.side), np.float32)
        for first, planes in self._batches(start, stop):
            out[first - start : first - start + len(planes)] = planes
        return out

    def described(self, name: str) -> float | None:
        """Return a Simbelmynë file's "L0" or "time", which may be an attribute or a dataset."""
        with self._open() as array:
            if not isinstance(array, h5py.Dataset):
                return None
            for holder in (array.file.attrs, array.file):
                if f"/info/scalars/{name}" in holder:
                    return float(np.ravel(holder[f"/info/scalars/{name}"])[0])
        return None

    def finite_batches(self, start: int, stop: int) -> Iterator[tuple[int, np.ndarray]]:
        """Yield planes start to stop, a few at a time with the first one's index. Refuse NaN."""
        for first, planes in self._batches(start, stop):
            if not np.isfinite(planes).all():
                i, j, k = np.argwhere(~np.isfinite(planes))[0]
                raise InputError(
                    f"{self.key}: {self.location} holds {planes[i, j, k]} at "
                    f"[{first + i}, {j}, {k}]; every value must be finite"
                )
            yield first, planes


def planes_checksum(first: int, planes: np.ndarray) -> int:
    """Return the term of a field's checksum that is due to some planes, from the index `first`."""
    return sum(zlib.crc32(plane, index) for index, plane in enumerate(planes, first))


def write_grid(
    comm: Communicator, path: Path, slab: np.ndarray, size: float, a: float, config: JsonDict
) -> None:
    """Write each rank's float32 planes of a box of `size` Mpc/h. Collective.

    The file is HDF5, in the layout that Simbelmynë uses for scalar fields.
    """

    def describe(file: h5py.File) -> None:
        stamp_hdf5("grid", file, config)
        info = {"rank": np.int32(1), "time": a}
        for axis in range(3):
            info |= {f"L{axis}": size, f"corner{axis}": 0.0, f"N{axis}": np.int32(slab.shape[1])}
        file.attrs.update({f"/info/scalars/{name}": value for name, value in info.items()})

    write_rows(comm, path, {"scalars/field": slab}, describe)
