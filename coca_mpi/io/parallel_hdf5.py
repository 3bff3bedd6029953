"""HDF5 files that many ranks write, and whose bulk is written without the HDF5 library.

One process lays the file out, with space set aside for each dataset. Any rank then writes its
bytes in place. That needs no parallel HDF5 and no file locks, and a full disk is an ordinary
error rather than a library left in an undefined state.
"""

import io
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from numpy.typing import DTypeLike

from coca_mpi.io.files import PAGE, partial_name, sync, write_at, writing
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.routing import AllToAll


class Dataset(NamedTuple):
    """A dataset that `lay_out` is to reserve space for."""

    shape: tuple[int, ...]
    dtype: DTypeLike
    attributes: Mapping[str, object] = {}


class _SparseFile(io.RawIOBase):
    """A file in memory that holds only what HDF5 writes, and the length that HDF5 asks for."""

    def __init__(self) -> None:
        self.writes: list[tuple[int, bytes]] = []
        self.position = self.length = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self.position = offset + (0, self.position, self.length)[whence]
        return self.position

    def write(self, data: memoryview) -> int:  # type: ignore[override]
        written = bytes(data)
        self.writes.append((self.position, written))
        self.position += len(written)
        self.length = max(self.length, self.position)
        return len(written)

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        start = self.position
        data = bytearray(len(buffer))
        for offset, written in self.writes:
            lo = max(start, offset)
            hi = min(start + len(data), offset + len(written))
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
    image = _SparseFile()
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


def _whole_pages(comm: Communicator, offset: int, data: np.ndarray) -> tuple[int, list[np.ndarray]]:
    """Return where this rank writes, and which bytes, if all ranks' `data` follow from `offset`.

    An NFS client rewrites whole pages, so each page goes to the rank that has its first byte.
    Collective.
    """
    ends = offset + np.cumsum(comm.allgather_ints(data.size))
    start = int(ends[comm.rank]) - data.size
    sent = np.zeros(comm.size, np.int64)
    head = min(data.size, -start % PAGE) if start > offset else 0
    if head:
        sent[np.searchsorted(ends, max(start - start % PAGE, offset), "right")] = head
    return start + head, [data[head:], AllToAll(comm, sent).send(data[:head])]


def write_in_rank_order(comm: Communicator, path: Path, offset: int, rows: np.ndarray) -> None:
    """Write all ranks' `rows` from a byte `offset` of the partial file of `path`. Collective."""
    data = np.ascontiguousarray(rows).reshape(-1).view(np.uint8)
    start, (own, received) = _whole_pages(comm, offset, data)
    with comm.sharing_errors(), writing(path):
        if own.size:
            with open(partial_name(path), "r+b") as file:
                write_at(file, start, own)
                write_at(file, start + own.size, received)
                sync(file)


@contextmanager
def atomic_on_all_ranks(comm: Communicator, paths: Sequence[Path]) -> Iterator[None]:
    """Rename the partial files of `paths` once the block has succeeded, or else remove them.

    The first file gets its name last, so if it is there, all are. Collective.
    """
    own = paths if comm.is_root else []
    try:
        yield
        with comm.sharing_errors(), writing(paths[0]):
            for path in reversed(own):
                os.replace(partial_name(path), path)
    finally:
        for path in own:
            with suppress(OSError):
                partial_name(path).unlink(missing_ok=True)


def write_rows(
    comm: Communicator,
    path: Path,
    datasets: Mapping[str, np.ndarray],
    describe: Callable[[h5py.File], object],
    units: Mapping[str, str] | None = None,
) -> None:
    """Write one file, in which each dataset has all ranks' rows in rank order. Collective.

    `units` become the datasets' attributes, and `describe` adds whatever else the file holds.
    """
    partial = partial_name(path)
    notes = {name: {"units": text} for name, text in (units or {}).items()}
    whole = {
        name: Dataset((comm.total(len(rows)), *rows.shape[1:]), rows.dtype, notes.get(name, {}))
        for name, rows in datasets.items()
    }

    def create() -> dict[str, int]:
        with writing(path):
            return lay_out(partial, whole, describe)

    with atomic_on_all_ranks(comm, [path]):
        for name, offset in comm.on_root(create).items():
            write_in_rank_order(comm, path, offset, datasets[name])
