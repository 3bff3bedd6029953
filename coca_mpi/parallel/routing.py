"""Send rows of arrays to the ranks that should own them."""

import numpy as np

from coca_mpi.parallel.communicator import Communicator


def _shares(rows: np.ndarray, counts: np.ndarray) -> dict[int, np.ndarray]:
    """By rank, for those that have any."""
    ends = np.cumsum(counts)
    ranks = np.flatnonzero(counts).tolist()
    return {rank: rows[ends[rank] - counts[rank] : ends[rank]] for rank in ranks}


class Shipment:
    """This rank sends sent[r] rows to each rank r. Making one, and each method, is collective."""

    def __init__(self, comm: Communicator, sent: np.ndarray) -> None:
        self.comm = comm
        self.sent = np.asarray(sent, np.int64)
        self.received = self.sent.copy()
        if comm.size > 1:
            comm.mpi_comm.Alltoall(self.sent, self.received)

    def out(self, rows: np.ndarray) -> np.ndarray:
        """From rows in order of their receiver, to rows in order of their sender."""
        return self._move(rows, self.sent, self.received)

    def back(self, rows: np.ndarray) -> np.ndarray:
        """The reverse: an answer to each row goes to where that row came from."""
        return self._move(rows, self.received, self.sent)

    def _move(self, rows: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
        if self.comm.size == 1:
            return rows
        result = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        sends = _shares(rows, sent)
        receives = _shares(result, received)
        if self.comm.rank in sends:
            receives.pop(self.comm.rank)[...] = sends.pop(self.comm.rank)
        self.comm.swap(list(sends.items()), list(receives.items()))
        return result


def route(comm: Communicator, owners: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
    """Of each array, the rows for which `owners` (n,) names this rank, by sender. Collective."""
    if comm.size == 1:
        return list(arrays)
    order = np.argsort(owners, kind="stable")
    shipment = Shipment(comm, np.bincount(owners, minlength=comm.size))
    return [shipment.out(array[order]) for array in arrays]
