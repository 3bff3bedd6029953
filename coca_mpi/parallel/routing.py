"""Send rows of arrays to the ranks that should own them."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import numpy as np

from coca_mpi.parallel.communicator import Communicator

T = TypeVar("T")
Allocator = Callable[[tuple[int, ...], np.dtype], np.ndarray]


def _rows_by_rank(rows: np.ndarray, counts: np.ndarray) -> dict[int, np.ndarray]:
    """Cut `rows` into counts[rank] for each rank in turn, leaving out the ranks with none."""
    ends = np.cumsum(counts)
    ranks = np.flatnonzero(counts).tolist()
    return {rank: rows[ends[rank] - counts[rank] : ends[rank]] for rank in ranks}


class AllToAll:
    """An all-to-all exchange in which this rank sends sent[r] rows to each rank r.

    The constructor and both methods are collective. Rows arrive in an array from `empty`.
    """

    def __init__(self, comm: Communicator, sent: np.ndarray) -> None:
        self.comm = comm
        self.sent = np.asarray(sent, np.int64)
        self.received = self.sent.copy()
        if comm.size > 1:
            comm.mpi_comm.Alltoall(self.sent, self.received)

    def send(self, rows: np.ndarray, empty: Allocator = np.empty) -> np.ndarray:
        """Send rows that are sorted by receiver, and return those that arrive, sorted by sender."""
        return self._move(rows, self.sent, self.received, empty)

    def reply(self, rows: np.ndarray, empty: Allocator = np.empty) -> np.ndarray:
        """Send an answer for each row that `send` returned to the rank from which that row came."""
        return self._move(rows, self.received, self.sent, empty)

    def _move(
        self, rows: np.ndarray, sent: np.ndarray, received: np.ndarray, empty: Allocator
    ) -> np.ndarray:
        if self.comm.size == 1:
            return rows
        result = empty((received.sum(), *rows.shape[1:]), rows.dtype)
        sends = _rows_by_rank(rows, sent)
        receives = _rows_by_rank(result, received)
        if self.comm.rank in sends:
            receives.pop(self.comm.rank)[...] = sends.pop(self.comm.rank)
        self.comm.send_receive(list(sends.items()), list(receives.items()))
        return result


def route(comm: Communicator, owners: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
    """Send row i of each array to the rank owners[i]. Collective.

    Returns the rows of each array that arrive here, sorted by sender.
    """
    if comm.size == 1:
        return list(arrays)
    order = np.argsort(owners, kind="stable")
    all_to_all = AllToAll(comm, np.bincount(owners, minlength=comm.size))
    return [all_to_all.send(array[order]) for array in arrays]


def on_the_root(comm: Communicator, rows: np.ndarray) -> np.ndarray:
    """Return all ranks' rows in rank order on the root, and none elsewhere. Collective."""
    sent = np.zeros(comm.size, np.int64)
    sent[0] = len(rows)
    return AllToAll(comm, sent).send(rows)


def in_rounds(comm: Communicator, items: Iterable[T], filler: T) -> Iterator[T]:
    """Yield this rank's items, and then `filler` until every rank has run out. Collective.

    The loop's body may thus be collective too. An error in making an item is raised on all ranks.
    """
    remaining = iter(items)
    while True:
        with comm.sharing_errors():
            item = next(remaining, filler)
        if not comm.any(item is not filler):
            return
        yield item
