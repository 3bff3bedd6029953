"""One array of an .npz file, read in parts and never unpickled."""

import math
import struct
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from coca_mpi.errors import InputError

_LOCAL_HEADER = struct.Struct("<26xHH")  # of a zip member; it ends with two lengths to skip
_COMPRESSED_BYTES = 1 << 29  # each reader inflates from the start, which is slow past this


def _description(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether the order is Fortran's, and the type."""
    if np.lib.format.read_magic(stream) == (1, 0):
        return np.lib.format.read_array_header_1_0(stream)
    return np.lib.format.read_array_header_2_0(stream)


def member_shapes(path: Path) -> dict[str, tuple[int, ...]]:
    shapes = {}
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as stream:
                    shapes[name.removesuffix(".npy")] = _description(stream)[0]
    return shapes


class CompressedCube:
    """A cube, with any further axes of length one, that is inflated a plane at a time."""

    def __init__(self, stream: IO[bytes]) -> None:
        self.shape, self._fortran, self.dtype = _description(stream)
        self._stream = stream
        self._start = stream.tell()

    def planes(self, start: int, stop: int) -> np.ndarray:
        side = max(self.shape)
        size = side**2 * self.dtype.itemsize
        out = np.empty((stop - start, side, side), self.dtype)
        stored = range(side) if self._fortran else range(start, stop)
        self._stream.seek(self._start + stored.start * size)
        for index in stored:
            if len(data := self._stream.read(size)) != size:
                raise EOFError("the array is cut short")
            plane = np.frombuffer(data, self.dtype).reshape(side, side)
            if self._fortran:
                out[:, :, index] = plane.T[start:stop]
            else:
                out[index - start] = plane
        return out


@contextmanager
def open_member(path: Path, name: str) -> Iterator[Any]:
    """A memory map, or a `CompressedCube`."""
    with zipfile.ZipFile(path) as archive, archive.open(f"{name}.npy") as stream:
        member = archive.getinfo(f"{name}.npy")
        if member.compress_type != zipfile.ZIP_STORED:
            if member.file_size > _COMPRESSED_BYTES:
                raise InputError(
                    f"{path} is compressed, and too large to read in parts: save it with np.save"
                )
            yield CompressedCube(stream)
            return
        shape, fortran, dtype = _description(stream)
        if dtype.hasobject:
            raise InputError(f"{path} holds objects, not real numbers")
        if stream.tell() + math.prod(shape) * dtype.itemsize > member.file_size:
            raise EOFError("the array is cut short")
        with open(path, "rb") as file:
            file.seek(member.header_offset)
            skipped = sum(_LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size)))
            offset = file.tell() + skipped + stream.tell()
        yield np.memmap(path, dtype, "r", offset, shape, "F" if fortran else "C")
