"""Puts a stored snapshot's particles back on the lattice that their IDs describe."""

import numpy as np

from coca_mpi.errors import InputError
from coca_mpi.io.snapshots import StoredParticles, StoredSnapshot
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.regions import Region, slabs
from coca_mpi.parallel.routing import route

# The mean of cos(2π displacement / box) at an rms displacement of an eighth of the box.
_LEAST_COHERENCE = 0.73


def _no_lattice(snapshot: StoredSnapshot, cause: str) -> InputError:
    return InputError(
        f"--velocity needs velocities, and IDs that count along the rows of a cubic lattice, but "
        f"{snapshot.files[0]} {cause}. The other spectra need neither"
    )


def check_lattice(snapshot: StoredSnapshot) -> None:
    """Refuse what the header already shows to be no lattice."""
    for name in ("Velocities", "ParticleIDs"):
        if name not in snapshot.datasets:
            raise _no_lattice(snapshot, f"has no {name}")
    if snapshot.side**3 != snapshot.header.count:
        raise _no_lattice(snapshot, f"has {snapshot.header.count} particles, which is no cube")


def _points(
    comm: Communicator, snapshot: StoredSnapshot, ids: np.ndarray, cells: np.ndarray
) -> np.ndarray:
    """Lattice indices (3, n), whichever ID comes first and whichever axis runs fastest."""
    side = snapshot.side
    count = snapshot.header.count
    ranges = comm.allgather([int(ids.min()), int(ids.max())] if len(ids) else [])
    ends = [end for pair in ranges for end in pair]
    if max(ends) - min(ends) != count - 1:
        raise _no_lattice(snapshot, "has IDs that are not consecutive")
    index = (ids - np.uint64(min(ends))).astype(np.int64)
    digits = np.array(np.unravel_index(index, (side,) * 3))
    if snapshot.ours:
        return digits
    sums = [[np.cos(2 * np.pi * (x - q) / side).sum() for q in digits] for x in cells.T]
    coherence = comm.sum(sums) / count
    if coherence.max(axis=1).min() < _LEAST_COHERENCE:
        raise _no_lattice(snapshot, "has IDs in another order")
    return digits[coherence.argmax(axis=1)]


def onto_lattice(
    comm: Communicator, snapshot: StoredSnapshot, particles: StoredParticles
) -> tuple[Region, np.ndarray, np.ndarray]:
    """This rank's slab, its displacements in cells and its velocities, each (3, n). Collective."""
    assert particles.ids is not None and particles.velocities is not None
    side, layout = snapshot.side, slabs(snapshot.side, comm.size)
    cells = particles.positions * (side / snapshot.header.size)
    points = _points(comm, snapshot, particles.ids, cells)
    moved = ((cells - points.T + side / 2) % side - side / 2).astype(np.float32)
    owners = np.searchsorted(layout.bounds[:, 1, 0], points[0], "right")
    index = np.ravel_multi_index(tuple(points), (side,) * 3)
    index, moved, velocities = route(comm, owners, index, moved, particles.velocities)
    slab = layout[comm.rank]
    x, v = np.full((2, 3, slab.size), np.nan, np.float32)
    place = index - slab.lo[0] * side**2
    x[:, place] = moved.T
    v[:, place] = velocities.T
    with comm.sharing_errors():
        if np.isnan(x).any():
            raise _no_lattice(snapshot, "repeats some IDs")
    return slab, x, v
