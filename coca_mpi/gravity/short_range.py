"""The pairs' share of gravity, in the units of g, and its derivative."""

import numpy as np

from coca_mpi.gravity.forces import Forces
from coca_mpi.gravity.interactions import CrowdedPull, Pull, Pullback
from coca_mpi.gravity.pairs import pair_sums
from coca_mpi.gravity.split import PairLaw
from coca_mpi.gravity.visits import Meeting
from coca_mpi.kernels.jit import kernel


def _units(law: PairLaw) -> np.ndarray:
    """Of the sums of `CrowdedPull`."""
    return np.array([1 / (4 * np.pi)] * 4 + [law.cutoff**-4], np.float32)


@kernel
def _read(
    sums: np.ndarray, rows: np.ndarray, units: np.ndarray, own: np.ndarray, out: Forces
) -> None:
    for n, row in enumerate(rows):
        for axis in range(3):
            out.pull[axis, n] = pull = units[axis] * sums[row, axis]
            out.g[axis, n] += pull
        if sums.shape[1] > 3:  # a particle that has left the mesh gets no orbit terms either
            out.stiffness[n] = units[3] * (sums[row, 3] - own[0]) * out.on_mesh[n]
            out.crowd[n] = units[4] * (sums[row, 4] - own[1])


class ShortRange:
    """One solve, for particles displaced by `x`. It tried `candidates` pairs. Collective."""

    def __init__(self, meeting: Meeting, x: np.ndarray, law: PairLaw, threads: int = 1) -> None:
        visit, self.law = meeting(x, law.cutoff), law
        kind = CrowdedPull if law.crowding else Pull
        sums, self.candidates = pair_sums(visit.points, visit.extent, law, kind, threads)
        del visit.points  # makes room for the answers
        self._sums, self._homes = visit.answers(sums), visit.homes
        # What a particle adds to its own stiffness and crowd.
        self._own = np.array([law.packed[0] ** -1.5 - law.packed[-1], law.cutoff**4], np.float32)

    def read(self, start: int, stop: int, out: Forces) -> None:
        """For these particles, add to g, and write what only pairs give."""
        _read(self._sums, self._homes[start:stop], _units(self.law), self._own, out)


def short_range_pullback(
    meeting: Meeting, x: np.ndarray, law: PairLaw, by: Forces, by_x: np.ndarray, threads: int = 1
) -> float:
    """As `DifferentiableGravity.pull_back`. Collective."""
    by_sums = np.vstack([by.g + by.pull, by.stiffness, by.crowd])[:, : x.shape[1]]
    by_sums = by_sums * _units(law)[:, None]
    visit = meeting(x, law.cutoff, by_sums)
    sums, _ = pair_sums(visit.points, visit.extent, law, Pullback, threads)
    sums, core = visit.answers(sums)[visit.homes], float(law.packed[0])
    by_x += sums[:, :3].T
    by_core = sums[:, 3].sum(dtype=float) + 1.5 * core**-2.5 * by_sums[3].sum(dtype=float)
    return float(2 * core * by_core)
