"""HDF5 files whose bulk is written without the HDF5 library.

One process lays the file out, with space set aside for each dataset. Any rank then writes its
bytes in place. That needs no parallel HDF5 and no file locks, and a full disk is an ordinary
error rather than a library left in an undefined state.
"""

import io
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, Any, NamedTuple

import h5py
import numpy as np


class Dataset(NamedTuple):
    shape: tuple[int, ...]
    dtype: Any
    attributes: Mapping[str, Any] = {}


class _Sparse(io.RawIOBase):
    """Remembers what HDF5 writes, and how long it wants the file to be."""

    def __init__(self) -> None:
        self.writes: list[tuple[int, bytes]] = []
        self.position = self.length = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self.position = offset + (0, self.position, self.length)[whence]
        return self.position

    def write(self, data: Any) -> int:
        self.writes.append((self.position, bytes(data)))
        self.position += len(self.writes[-1][1])
        self.length = max(self.length, self.position)
        return len(self.writes[-1][1])

    def readinto(self, buffer: Any) -> int:
        start = self.position
        data = bytearray(len(buffer))
        for offset, written in self.writes:
            lo, hi = max(start, offset), min(start + len(data), offset + len(written))
            if lo < hi:
                data[lo - start : hi - start] = written[lo - offset : hi - offset]
        memoryview(buffer)[:] = data
        self.position += len(data)
        return len(data)

    def truncate(self, size: int | None = None) -> int:
        self.length = self.position if size is None else size
        return self.length


def lay_out(
    path: Path, datasets: Mapping[str, Dataset], describe: Callable[[h5py.File], object]
) -> dict[str, int]:
    """Create a file with unwritten datasets, and return the byte offset of each.

    `describe` adds whatever else the file holds.
    """
    image = _Sparse()
    offsets = {}
    with h5py.File(image, "w") as file:
        describe(file)
        for name, (shape, dtype, attributes) in datasets.items():
            properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            dataset = file.create_dataset(name, shape, dtype, dcpl=properties, fill_time="never")
            dataset.attrs.update(attributes)
            offsets[name] = dataset.id.get_offset() or 0
    with open(path, "wb") as out:
        for offset, data in image.writes:
            out.seek(offset)
            out.write(data)
        out.truncate(image.length)
    return offsets


def write_at(file: IO[bytes], offset: int, values: np.ndarray) -> None:
    file.seek(offset)
    file.write(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data)
