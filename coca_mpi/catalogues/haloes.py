"""A catalogue of haloes, its order, and samples from it."""

from dataclasses import dataclass

import numpy as np

from coca_mpi.catalogues.columns import Catalogue, OptionalColumn
from coca_mpi.initial.noise import uniform_by_id
from coca_mpi.parallel.communicator import Communicator


@dataclass(frozen=True, kw_only=True)
class Haloes(Catalogue):
    """This rank's haloes. Their `positions` and `velocities` are those of the centres of mass."""

    ids: np.ndarray  # (n,) uint64, the lowest ID of each halo's particles
    lengths: np.ndarray  # (n,) int64, the number of particles
    masses: np.ndarray  # (n,) float64, M☉/h
    dispersions: np.ndarray  # (n,), km/s along one axis

    core_positions: OptionalColumn = None  # (n, 3), comoving Mpc/h
    core_velocities: OptionalColumn = None  # (n, 3), peculiar km/s
    members: OptionalColumn = None  # uint64, the first halo's particle IDs, then the next's
    # Spherical-overdensity masses in M☉/h and radii in comoving Mpc/h, each (n,).
    m200m: OptionalColumn = None
    mvir: OptionalColumn = None
    m200c: OptionalColumn = None
    m500c: OptionalColumn = None
    r200m: OptionalColumn = None
    rvir: OptionalColumn = None
    r200c: OptionalColumn = None
    r500c: OptionalColumn = None

    def masses_by(self, definition: str) -> np.ndarray:
        """Return the masses in M☉/h by "fof", or by an overdensity that was measured."""
        return self.masses if definition == "fof" else getattr(self, f"m{definition}")


def first_row(comm: Communicator, haloes: Haloes) -> int:
    """Return the number of haloes that lower ranks hold. Collective."""
    return sum(comm.allgather(len(haloes))[: comm.rank])


def _merged_tallies(*tallies: np.ndarray) -> np.ndarray:
    """Add up arrays of shape (2, n), which each hold distinct values and their counts."""
    values, counts = np.hstack(tallies)
    distinct, inverse = np.unique(values, return_inverse=True)
    return np.array([distinct, np.bincount(inverse, counts)], np.int64)


def longest_first(comm: Communicator, haloes: Haloes) -> Haloes:
    """Sort the haloes across the ranks by falling length. Collective.

    Haloes of one length share a rank.
    """
    tally = np.array(np.unique(-haloes.lengths, return_counts=True))
    keys, counts = comm.allreduce(tally, _merged_tallies)
    longer = (np.cumsum(counts) - counts)[np.searchsorted(keys, -haloes.lengths)]
    haloes = haloes.routed(comm, longer * comm.size // max(counts.sum(), 1))
    return haloes.taken(np.lexsort((*haloes.positions.T[::-1], haloes.ids, -haloes.lengths)))


def longest(comm: Communicator, haloes: Haloes, number: int) -> Haloes:
    """Return this rank's share of the `number` longest haloes of a sorted catalogue. Collective.

    Ties are broken at random, since IDs follow position and would favour one part of the box.
    """
    wanted = max(number - first_row(comm, haloes), 0)
    order = np.lexsort((uniform_by_id(haloes.ids), -haloes.lengths))
    return haloes.taken(order[:wanted])
