"""Send rows of arrays to the ranks that should own them."""

import numpy as np

from coca_mpi.parallel.team import Team


def route(team: Team, owners: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
    """Of each array, the rows for which `owners` (n,) names this rank, by sender. Collective."""
    if team.size == 1:
        return list(arrays)
    order, sent = np.argsort(owners, kind="stable"), np.bincount(owners, minlength=team.size)
    received = np.array(team.comm.alltoall(sent.tolist()))
    results = []
    for array in arrays:
        result = np.empty((received.sum(), *array.shape[1:]), array.dtype)
        sends = np.split(array[order], np.cumsum(sent)[:-1])
        receives = np.split(result, np.cumsum(received)[:-1])
        team.swap(list(enumerate(sends)), list(enumerate(receives)))
        results.append(result)
    return results
