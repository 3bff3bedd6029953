"""Exact quantiles of values that many ranks hold, without gathering them."""

import numpy as np

from coca_mpi.parallel.communicator import Communicator


def _order_statistics(comm: Communicator, values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return the values at these `places` of all ranks' values, if they were sorted together.

    Floats of 0 or more have the order of their bits, so each is found one bit at a time.
    """
    bits = np.sort(values.astype(np.float64)).view(np.int64)
    found = np.zeros(len(places), np.int64)
    for bit in reversed(range(63)):
        trial = found + (1 << bit)
        below = comm.sum(np.searchsorted(bits, trial))
        found = np.where(below <= places, trial, found)
    return found.view(np.float64).astype(values.dtype)


def quantiles(comm: Communicator, values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return `np.quantile` of all ranks' `values`, (n,), to the last bit. Collective.

    No value may be negative, and some rank must have one.
    """
    last = comm.total(len(values)) - 1
    fractions, lower = np.modf(last * shares)
    places = np.append(lower, np.minimum(lower + 1, last))
    neighbours = _order_statistics(comm, values, places).reshape(2, -1).T
    pairs = zip(neighbours, fractions[:, None], strict=True)
    return np.concatenate([np.quantile(pair, fraction) for pair, fraction in pairs])
