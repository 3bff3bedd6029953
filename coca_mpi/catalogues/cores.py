"""The densest part of each halo, by shrinking spheres (Power et al. 2003, MNRAS 338, 14).

Sums are of whole numbers, so the order of a halo's particles changes no bit.
"""

import math

import numpy as np

from coca_mpi.catalogues.columns import Columns
from coca_mpi.catalogues.halo_blocks import BOX, KM_PER_S
from coca_mpi.kernels.jit import exact_kernel

_SHRINK = 0.8  # of the squared radius, in each round
_SHARE = 10
_FEWEST = 10  # a core has one in so many of the particles, but at least so many


@exact_kernel
def _core(x: np.ndarray, v: np.ndarray, centre: np.ndarray, velocity: np.ndarray) -> None:
    """x is relative to any one particle. The rows of both are reordered."""
    count = len(x)
    least = max(len(x) // _SHARE, _FEWEST)
    reach = math.inf
    while True:
        for axis in range(3):
            centre[axis] = x[:count, axis].sum() // count
        inside = 0
        widest = 0.0
        for row in range(count):
            square = 0.0
            for axis in range(3):
                square += float(x[row, axis] - centre[axis]) ** 2
            if square < reach:
                for axis in range(3):
                    x[row, axis], x[inside, axis] = x[inside, axis], x[row, axis]
                    v[row, axis], v[inside, axis] = v[inside, axis], v[row, axis]
                inside = inside + 1
                widest = max(widest, square)
        if inside < least:
            break
        count = inside
        reach = _SHRINK * widest
    for axis in range(3):
        velocity[axis] = v[:count, axis].sum() / (count * KM_PER_S)


@exact_kernel
def _cores(x: np.ndarray, v: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, ...]:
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


def cores_of(particles: Columns, members: bool) -> Columns:
    """From the "labels", "ids", "x" and "v" of whole groups, in the units of `halo_blocks`.

    By rising label. "distances", (n, 2), are of the nearest and the farthest member from the
    middle of the box.
    """
    labels = particles["labels"]
    ids = particles["ids"]
    order = np.lexsort((ids, labels)) if members else np.argsort(labels)
    labels = labels[order]
    starts = np.flatnonzero(np.diff(labels, prepend=-1))
    lengths = np.diff(starts, append=len(labels))
    found = _cores(particles["x"].take(order, 0), particles["v"].take(order, 0), lengths)
    cores = dict(zip(("core_positions", "core_velocities", "distances"), found, strict=True))
    cores |= {"labels": labels[starts], "lengths": lengths}
    return cores | {"members": ids[order]} if members else cores
