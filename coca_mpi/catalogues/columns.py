"""A catalogue as arrays by name, with a row for each object.

"members" alone has a row for each particle: the "lengths" of the first halo, then of the next.
"""

from collections.abc import Sequence
from typing import Self

import numpy as np

from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.routing import route

Columns = dict[str, np.ndarray]


class Catalogue:
    """The columns as attributes. Those that were not asked for are None, and not in `vars`."""

    positions: np.ndarray
    velocities: np.ndarray

    @classmethod
    def of(cls, columns: Columns) -> Self:
        catalogue = object.__new__(cls)
        vars(catalogue).update(columns)
        return catalogue

    def __len__(self) -> int:
        return len(self.positions)


def places_within(lengths: np.ndarray) -> np.ndarray:
    """0 to length - 1, for each of the `lengths` in turn."""
    return np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)


def taken(columns: Columns, rows: np.ndarray) -> Columns:
    """`rows` are indices or flags."""
    found = {name: values[rows] for name, values in columns.items() if name != "members"}
    if "members" in columns:
        starts = (np.cumsum(columns["lengths"]) - columns["lengths"])[rows]
        lengths = found["lengths"]
        found["members"] = columns["members"][np.repeat(starts, lengths) + places_within(lengths)]
    return found


def stacked(parts: Sequence[Columns]) -> Columns:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def routed(comm: Communicator, owners: np.ndarray, columns: Columns) -> Columns:
    """As `route`. Collective."""
    names = [name for name in columns if name != "members"]
    found = dict(zip(names, route(comm, owners, *map(columns.__getitem__, names)), strict=True))
    if "members" in columns:
        (found["members"],) = route(comm, np.repeat(owners, columns["lengths"]), columns["members"])
    return found
