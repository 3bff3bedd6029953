"""One HDF5 file whose datasets all ranks write at once, each its own run of rows."""

import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np

from coca_mpi.io.disk_field import PAGE
from coca_mpi.io.files import partial_name, sync, writing
from coca_mpi.io.raw_hdf5 import Dataset, lay_out, write_at
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.routing import Shipment


def _whole_pages(comm: Communicator, offset: int, data: np.ndarray) -> tuple[int, list[np.ndarray]]:
    """Where this rank writes, and which bytes, if the ranks' `data` follow on from `offset`.

    An NFS client rewrites whole pages, so each page goes to the rank that has its first byte.
    """
    ends = offset + np.cumsum(comm.stacked(data.size))
    start = int(ends[comm.rank]) - data.size
    sent = np.zeros(comm.size, np.int64)
    head = min(data.size, -start % PAGE) if start > offset else 0
    if head:
        sent[np.searchsorted(ends, max(start - start % PAGE, offset), "right")] = head
    return start + head, [data[head:], Shipment(comm, sent).out(data[:head])]


def write_rows(
    comm: Communicator,
    path: Path,
    datasets: Mapping[str, np.ndarray],
    describe: Callable[[h5py.File], object],
    units: Mapping[str, str] | None = None,
) -> None:
    """Each dataset gets the ranks' rows in their order, and its `units` as an attribute.

    `describe` adds the rest. Collective.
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

    try:
        for name, offset in comm.on_root(create).items():
            data = np.ascontiguousarray(datasets[name]).reshape(-1).view(np.uint8)
            start, (own, received) = _whole_pages(comm, offset, data)
            with comm.sharing_errors(), writing(path):
                if own.size:
                    with open(partial, "r+b") as file:
                        write_at(file, start, own)
                        write_at(file, start + own.size, received)
                        sync(file)
        with comm.sharing_errors(), writing(path):
            if comm.is_root:
                os.replace(partial, path)
    finally:
        if comm.is_root:
            with suppress(OSError):
                partial.unlink(missing_ok=True)
