"""P³M: a mesh force between smooth spheres, and pair forces that make up the rest."""

import numpy as np

from coca_mpi.gravity.pairs import pair_forces
from coca_mpi.gravity.periodic import PeriodicGravity
from coca_mpi.gravity.split import PairLaw
from coca_mpi.gravity.visits import Visit
from coca_mpi.kernels.jit import kernel


@kernel
def _add(forces: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    for n in range(len(rows)):
        for axis in range(3):
            out[axis, n] += np.float32(1 / (4 * np.pi)) * forces[rows[n], axis]


class P3MGravity:
    """In the periodic box of `side`³ particles. `candidates` counts the last solve's pairs."""

    def __init__(self, smooth: PeriodicGravity, side: int, law: PairLaw) -> None:
        self.smooth, self.side, self.law = smooth, side, law
        self.team, self.block = smooth.mesh.team, smooth.mesh.block

    def solve(self, x: np.ndarray, span: np.ndarray, a: float) -> None:
        self.smooth.solve(x, span, a)
        self._forces: np.ndarray = np.empty(0)  # frees the last solve's
        self._rows: np.ndarray = np.empty(0)
        visit = Visit(self.team, self.side, x, self.law.cutoff)
        self.candidates = pair_forces(visit.points, self.block.shape, self.law, self.team.threads)
        self._forces, self._rows = visit.answers(visit.points), visit.homes

    def read(self, x: np.ndarray, start: int, stop: int, out: np.ndarray) -> None:
        self.smooth.read(x, start, stop, out)
        length = self.block.shape[2]
        _add(self._forces, self._rows[start * length : stop * length], out)
