"""The pairs' share of gravity, in the units of g, and its derivative."""

import numpy as np

from coca_mpi.gravity.forces import Forces
from coca_mpi.gravity.ghosts import GhostExchange
from coca_mpi.gravity.interactions import FORMS, CrowdedPull, Interaction, Pull, Pullback, unhalved
from coca_mpi.gravity.sharing import shared_sums
from coca_mpi.gravity.sorting import sort_points
from coca_mpi.gravity.split import PairLaw
from coca_mpi.kernels.jit import kernel


def _units(law: PairLaw) -> np.ndarray:
    """Of the sums of `CrowdedPull`."""
    return np.array([1 / (4 * np.pi)] * 4 + [law.cutoff**-4], np.float32)


def _summed(
    meeting: GhostExchange,
    x: np.ndarray,
    law: PairLaw,
    kind: type[Interaction],
    payload: np.ndarray,
) -> tuple[np.ndarray, int]:
    """A row for each particle, and the pairs that this rank tried. Collective."""
    visit = meeting(x, law.cutoff, payload)
    count = x.shape[1]
    width = min(FORMS[kind].sums, 4)
    points = sort_points(visit.crowd, law.cutoff)
    ghosts = len(visit.crowd.ghosts)
    del visit.crowd
    sums = np.zeros((count + ghosts, width), np.float32)
    candidates = shared_sums(visit.comm, points, kind(law.packed), sums)
    del points
    visit.answer(sums[count:], sums)
    sums.resize((count, width), refcheck=False)
    return sums, candidates


@kernel
def _read(sums: np.ndarray, units: np.ndarray, own: np.ndarray, out: Forces) -> None:
    gx, gy, gz, px, py, pz = out.g[0], out.g[1], out.g[2], out.pull[0], out.pull[1], out.pull[2]
    flat = sums.reshape(-1)
    if sums.shape[1] == 3:
        for n in range(len(sums)):
            gx[n] += units[0] * flat[3 * n]
            gy[n] += units[0] * flat[3 * n + 1]
            gz[n] += units[0] * flat[3 * n + 2]
        return
    force = units[0]
    crowding = units[4]
    stiff = own[0]
    crowded = own[1]
    for n in range(len(sums)):
        px[n], py[n], pz[n] = force * flat[4 * n], force * flat[4 * n + 1], force * flat[4 * n + 2]
    for n in range(len(sums)):  # a particle that has left the mesh gets no orbit terms either
        stiffness, crowd = unhalved(flat[4 * n + 3])
        out.stiffness[n] = force * (stiffness - stiff) * out.on_mesh[n]
        out.crowd[n] = crowding * (crowd - crowded)
    for axis in range(3):
        for n in range(len(sums)):
            out.g[axis, n] += out.pull[axis, n]


class ShortRange:
    """One solve, for particles displaced by `x`. This rank tried `candidates` pairs. Collective."""

    def __init__(self, meeting: GhostExchange, x: np.ndarray, law: PairLaw) -> None:
        self.law, self._units, kind = law, _units(law), CrowdedPull if law.crowding else Pull
        self._sums, self.candidates = _summed(meeting, x, law, kind, x[:0])
        # What a particle adds to its own stiffness and crowd.
        self._own = np.array([law.packed[0] ** -1.5 - law.packed[-1], law.cutoff**4], np.float32)

    def read(self, start: int, stop: int, out: Forces) -> None:
        """For these particles, add to g. With crowding, also write what only pairs give."""
        _read(self._sums[start:stop], self._units, self._own, out)


def short_range_adjoint(
    meeting: GhostExchange, x: np.ndarray, law: PairLaw, by: Forces, grad_x: np.ndarray
) -> float:
    """As `DifferentiableGravity.pull_back`. Collective."""
    grad_sums = np.stack([row[: x.shape[1]] for row in (*by.pull, by.stiffness, by.crowd)])
    grad_sums[:3] += by.g[:, : x.shape[1]]
    grad_sums *= _units(law)[:, None]
    (sums, _) = _summed(meeting, x, law, Pullback, grad_sums)
    core = float(law.packed[0])
    grad_x += sums[:, :3].T
    grad_core = sums[:, 3].sum(dtype=float) + 1.5 * core**-2.5 * grad_sums[3].sum(dtype=float)
    return float(2 * core * grad_core)
