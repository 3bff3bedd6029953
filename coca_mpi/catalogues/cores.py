"""The densest part of each halo, by shrinking spheres (Power et al. 2003, MNRAS 338, 14).

Sums use fixed point, so the order of a halo's particles changes no bit.
"""

import math
from dataclasses import dataclass

import numpy as np

from coca_mpi.catalogues.columns import ColumnTable, OptionalColumn
from coca_mpi.catalogues.halo_blocks import BOX, KM_PER_S
from coca_mpi.kernels.jit import exact_kernel

_SHRINK = 0.8  # of the squared radius, in each round
_SHARE = 10  # a core has at least one in so many of the halo's particles
_FEWEST = 10  # particles in a core


@dataclass(frozen=True)
class GroupParticles(ColumnTable):
    """Particles with the labels of their groups, in the fixed-point units of `halo_blocks`."""

    labels: np.ndarray  # (n,) int64
    ids: np.ndarray  # (n,) uint64
    x: np.ndarray  # (n, 3)
    v: np.ndarray  # (n, 3)


@dataclass(frozen=True)
class Cores(ColumnTable):
    """The cores of groups. Positions and distances are in the unit of `halo_blocks`."""

    labels: np.ndarray  # (n,) int64
    lengths: np.ndarray  # (n,), the particles of the whole group
    positions: np.ndarray  # (n, 3) int64
    velocities: np.ndarray  # (n, 3), km/s
    distances: np.ndarray  # (n, 2), of the nearest and the farthest member from the box's middle
    members: OptionalColumn = None  # the IDs of the first group's particles, then of the next


@exact_kernel
def _core(x: np.ndarray, v: np.ndarray, centre: np.ndarray, velocity: np.ndarray) -> None:
    """Fill the `centre` and the `velocity`, each (3,), of one halo's core.

    x is relative to any one of its particles. The rows of x and v are reordered.
    """
    count = len(x)
    least = max(len(x) // _SHARE, _FEWEST)
    squared_radius = math.inf
    while True:
        for axis in range(3):
            centre[axis] = x[:count, axis].sum() // count
        inside = 0
        widest = 0.0
        for row in range(count):
            square = 0.0
            for axis in range(3):
                square += float(x[row, axis] - centre[axis]) ** 2
            if square < squared_radius:
                for axis in range(3):
                    x[row, axis], x[inside, axis] = x[inside, axis], x[row, axis]
                    v[row, axis], v[inside, axis] = v[inside, axis], v[row, axis]
                inside += 1
                widest = max(widest, square)
        if inside < least:
            break
        count = inside
        squared_radius = _SHRINK * widest
    for axis in range(3):
        velocity[axis] = v[:count, axis].sum() / (count * KM_PER_S)


@exact_kernel
def _cores(
    x: np.ndarray, v: np.ndarray, lengths: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the positions, velocities and distances of `Cores`, for groups in consecutive rows."""
    centres = np.empty((len(lengths), 3), np.int64)
    velocities = np.empty((len(lengths), 3))
    distances = np.empty((len(lengths), 2))
    start = 0
    for halo, length in enumerate(lengths):
        own = x[start : start + length]
        first = x[start].copy()
        nearest = math.inf
        farthest = 0.0
        for row in range(length):
            square = 0.0
            for axis in range(3):
                square += float(own[row, axis] - BOX // 2) ** 2
                own[row, axis] = ((own[row, axis] - first[axis] + BOX // 2) & (BOX - 1)) - BOX // 2
            nearest = min(nearest, square)
            farthest = max(farthest, square)
        _core(own, v[start : start + length], centres[halo], velocities[halo])
        for axis in range(3):
            centres[halo, axis] = (centres[halo, axis] + first[axis]) & (BOX - 1)
        distances[halo, 0] = math.sqrt(nearest)
        distances[halo, 1] = math.sqrt(farthest)
        start += length
    return centres, velocities, distances


def cores_of(particles: GroupParticles, with_members: bool) -> Cores:
    """Return the cores, by rising label, of groups whose particles are all given."""
    labels = particles.labels
    order = np.lexsort((particles.ids, labels)) if with_members else np.argsort(labels)
    labels = labels[order]
    starts = np.flatnonzero(np.diff(labels, prepend=-1))
    lengths = np.diff(starts, append=len(labels))
    x = particles.x.take(order, 0)
    v = particles.v.take(order, 0)
    positions, velocities, distances = _cores(x, v, lengths)
    members = particles.ids[order] if with_members else None
    return Cores(labels[starts], lengths, positions, velocities, distances, members)
