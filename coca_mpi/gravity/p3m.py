"""P³M: a mesh force between smooth spheres, and pair forces that make up the rest."""

from collections.abc import Callable

import numpy as np

from coca_mpi.gravity.periodic import PeriodicGravity
from coca_mpi.gravity.short_range import ShortRange, periodic_short_range, short_range_pullback
from coca_mpi.gravity.split import PairLaw


class P3MGravity:
    """In the periodic box of `side`³ particles. `law_at` gives the pair force at a scale factor."""

    def __init__(
        self, smooth: PeriodicGravity, side: int, law_at: Callable[[float], PairLaw]
    ) -> None:
        self.smooth, self.side, self.law_at = smooth, side, law_at
        self.team, self.block = smooth.mesh.team, smooth.mesh.block
        self.pairs: ShortRange | None = None

    def solve(self, x: np.ndarray, span: np.ndarray, a: float) -> None:
        self.pairs = None  # makes room for the next
        self.smooth.solve(x, span, a)
        self.smooth.fft.release()
        self.pairs = periodic_short_range(self.team, self.side, x, self.law_at(a))

    def read(self, x: np.ndarray, start: int, stop: int, out: np.ndarray) -> None:
        assert self.pairs is not None
        self.smooth.read(x, start, stop, out)
        self.pairs.read(start * self.block.shape[2], stop * self.block.shape[2], out)

    def keep(self) -> tuple[np.ndarray, ShortRange | None]:
        return self.smooth.keep(), self.pairs

    def restore(self, kept: tuple[np.ndarray, ShortRange | None], span: np.ndarray) -> None:
        field, self.pairs = kept
        self.smooth.restore(field, span)

    def pull_back(
        self, x: np.ndarray, span: np.ndarray, by_g: np.ndarray, by_x: np.ndarray
    ) -> float:
        assert self.pairs is not None
        self.smooth.pull_back(x, span, by_g, by_x)
        by_rows = np.zeros((5, x.shape[1]), np.float32) if len(by_g) == 3 else by_g[3:]
        by_rows[:3] += by_g[:3]
        moved, by_softening = short_range_pullback(self.team, self.side, x, self.pairs.law, by_rows)
        by_x += moved
        return by_softening
