"""A catalogue of haloes, its order, and samples from it."""

from dataclasses import dataclass

import numpy as np

from coca_mpi.catalogues.columns import Catalogue, Columns, routed, taken
from coca_mpi.initial.noise import uniform_by_id
from coca_mpi.parallel.communicator import Communicator


@dataclass(frozen=True)
class Haloes(Catalogue):
    """This rank's haloes, one row each."""

    ids: np.ndarray  # (n,) uint64, the lowest ID of each halo's particles
    lengths: np.ndarray  # (n,) int64, particles
    masses: np.ndarray  # (n,) float64, M☉/h
    positions: np.ndarray  # (n, 3), the centre of mass in comoving Mpc/h; in a box, in [0, size)
    velocities: np.ndarray  # (n, 3), peculiar km/s
    dispersions: np.ndarray  # (n,), km/s along one axis

    core_positions = core_velocities = None  # (n, 3), in the same units
    m200m = mvir = m200c = m500c = None  # (n,), M☉/h
    r200m = rvir = r200c = r500c = None  # (n,), comoving Mpc/h
    members = None  # uint64: the IDs of the first halo's particles, then of the next
    ra = dec = z_cosmo = z_obs = None  # (n,), on a cone; angles are in degrees


def longest_first(comm: Communicator, haloes: Columns) -> Haloes:
    """In one order that runs through the ranks. Haloes of one length share a rank. Collective."""

    def merged(*tallies: np.ndarray) -> np.ndarray:
        keys, counts = np.hstack(tallies)
        distinct, places = np.unique(keys, return_inverse=True)
        return np.array([distinct, np.bincount(places, counts)], np.int64)

    keys, counts = comm.allreduce(
        np.array(np.unique(-haloes["lengths"], return_counts=True)), merged
    )
    places = (np.cumsum(counts) - counts)[np.searchsorted(keys, -haloes["lengths"])]
    haloes = routed(comm, places * comm.size // max(counts.sum(), 1), haloes)
    order = np.lexsort((*haloes["positions"].T[::-1], haloes["ids"], -haloes["lengths"]))
    return Haloes.of(taken(haloes, order))


def longest(comm: Communicator, haloes: Haloes, number: int) -> Haloes:
    """So many in all. IDs follow position, so equal haloes are picked at random. Collective."""
    mine = max(number - sum(comm.allgather(len(haloes))[: comm.rank]), 0)
    order = np.lexsort((uniform_by_id(haloes.ids), -haloes.lengths))
    return Haloes.of(taken(vars(haloes), order[:mine]))
