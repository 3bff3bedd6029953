"""The pairs' share of gravity, in the units of g, and its derivative.

With `PairLaw.crowding` there are two more rows. The stiffness is that force over the separation,
summed over neighbours. The crowd is a count of those neighbours that falls smoothly to the cutoff.
"""

import numpy as np

from coca_mpi.gravity.interactions import CrowdedPull, Pullback
from coca_mpi.gravity.pairs import pair_forces, pair_sums
from coca_mpi.gravity.split import PairLaw
from coca_mpi.gravity.visits import Visit
from coca_mpi.kernels.jit import kernel
from coca_mpi.parallel.team import Team


def _units(law: PairLaw) -> np.ndarray:
    return np.array([1 / (4 * np.pi)] * 4 + [law.cutoff**-4], np.float32)


@kernel
def _read(
    sums: np.ndarray, rows: np.ndarray, units: np.ndarray, own: np.ndarray, out: np.ndarray
) -> None:
    for n, row in enumerate(rows):
        for axis in range(3):
            out[axis, n] += units[axis] * sums[row, axis]
        if sums.shape[1] > 3:
            for column in range(5):
                out[4 + column, n] = units[column] * (sums[row, column] - own[column])


class ShortRange:
    """One solve's `sums`, of `candidates` pairs. `homes` is each particle's row in them."""

    def __init__(self, law: PairLaw, sums: np.ndarray, candidates: int, homes: np.ndarray) -> None:
        self._sums, self._homes, self._units = sums, homes, _units(law)
        self.law, self.candidates = law, candidates
        # What a particle adds to its own sums.
        stiffness = law.packed[0] ** -1.5 - law.packed[-1]
        self._own = np.array([0, 0, 0, stiffness, law.cutoff**4], np.float32)

    def read(self, start: int, stop: int, out: np.ndarray) -> None:
        """For these particles, add g to out[:3]. With crowding, write all five rows to out[4:]."""
        _read(self._sums, self._homes[start:stop], self._units, self._own, out)


def summed(
    points: np.ndarray, extent: tuple[int, ...], law: PairLaw, threads: int
) -> tuple[np.ndarray, int]:
    """The sums and candidates of a `ShortRange`. The sums may take the place of `points`."""
    if law.crowding:
        return pair_sums(points, extent, law, CrowdedPull, threads)
    return points, pair_forces(points, extent, law, threads)


def periodic_short_range(team: Team, side: int, x: np.ndarray, law: PairLaw) -> ShortRange:
    """Of this rank's particles, displaced by `x` from a periodic lattice. Collective."""
    visit = Visit(team, side, x, law.cutoff)
    sums, candidates = summed(visit.points, visit.extent, law, team.threads)
    del visit.points  # makes room for the answers
    return ShortRange(law, visit.answers(sums), candidates, visit.homes)


def short_range_pullback(
    team: Team, side: int, x: np.ndarray, law: PairLaw, gradient: np.ndarray
) -> tuple[np.ndarray, float]:
    """From a loss's derivative by the five rows, (5, particles), its derivative by x, and this
    rank's term in that by the softening's logarithm. Collective."""
    gradient = gradient * _units(law)[:, None]
    visit = Visit(team, side, x, law.cutoff, gradient)
    sums, _ = pair_sums(visit.points, visit.extent, law, Pullback, team.threads)
    sums, core = visit.answers(sums)[visit.homes], float(law.packed[0])
    by_core = sums[:, 3].sum(dtype=float) + 1.5 * core**-2.5 * gradient[3].sum(dtype=float)
    return sums[:, :3].T, float(2 * core * by_core)
