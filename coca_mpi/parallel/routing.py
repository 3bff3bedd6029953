"""Send rows of arrays to the ranks that should own them."""

import numpy as np

from coca_mpi.parallel.team import Team


def _shares(rows: np.ndarray, counts: np.ndarray) -> dict[int, np.ndarray]:
    """By rank, for those that have any."""
    ends, ranks = np.cumsum(counts), np.flatnonzero(counts).tolist()
    return {rank: rows[ends[rank] - counts[rank] : ends[rank]] for rank in ranks}


class Shipment:
    """This rank sends sent[r] rows to each rank r. Making one, and each method, is collective."""

    def __init__(self, team: Team, sent: np.ndarray) -> None:
        self.team, self.sent = team, np.asarray(sent, np.int64)
        self.received = self.sent.copy()
        if team.size > 1:
            team.comm.Alltoall(self.sent, self.received)

    def out(self, rows: np.ndarray) -> np.ndarray:
        """From rows in order of their receiver, to rows in order of their sender."""
        return self._move(rows, self.sent, self.received)

    def back(self, rows: np.ndarray) -> np.ndarray:
        """The reverse: an answer to each row goes to where that row came from."""
        return self._move(rows, self.received, self.sent)

    def _move(self, rows: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
        if self.team.size == 1:
            return rows
        result = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        sends, receives = _shares(rows, sent), _shares(result, received)
        if self.team.rank in sends:
            receives.pop(self.team.rank)[...] = sends.pop(self.team.rank)
        self.team.swap(list(sends.items()), list(receives.items()))
        return result


def route(team: Team, owners: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
    """Of each array, the rows for which `owners` (n,) names this rank, by sender. Collective."""
    if team.size == 1:
        return list(arrays)
    order = np.argsort(owners, kind="stable")
    shipment = Shipment(team, np.bincount(owners, minlength=team.size))
    return [shipment.out(array[order]) for array in arrays]
