"""P³M: a mesh force between smooth spheres, and pair forces that make up the rest."""

from collections.abc import Callable
from typing import Any

import numpy as np

from coca_mpi.gravity.forces import Forces
from coca_mpi.gravity.short_range import ShortRange, short_range_pullback
from coca_mpi.gravity.split import PairLaw
from coca_mpi.gravity.visits import Meeting
from coca_mpi.parallel.regions import Region


class P3MGravity:
    """On a `block`. `law_at` gives the pair force at a scale factor, and `visit` is where the
    particles meet. It has a derivative if the `smooth` gravity has."""

    def __init__(
        self, smooth: Any, block: Region, visit: Meeting, law_at: Callable[[float], PairLaw],
        threads: int = 1,
    ) -> None:  # fmt: skip
        self.smooth, self.block, self.visit, self.law_at = smooth, block, visit, law_at
        self.threads = threads
        self.pairs: ShortRange | None = None

    def solve(self, x: np.ndarray, span: np.ndarray, a: float) -> None:
        self.pairs = None  # makes room for the next
        self.smooth.solve(x, span, a)
        self.pairs = ShortRange(self.visit, x, self.law_at(a), self.threads)

    def read(self, x: np.ndarray, start: int, stop: int, out: Forces) -> None:
        assert self.pairs is not None
        self.smooth.read(x, start, stop, out)
        self.pairs.read(start * self.block.shape[2], stop * self.block.shape[2], out)

    def keep(self) -> tuple[Any, ShortRange | None]:
        return self.smooth.keep(), self.pairs

    def restore(self, kept: tuple[Any, ShortRange | None], span: np.ndarray) -> None:
        field, self.pairs = kept
        self.smooth.restore(field, span)

    def pull_back(self, x: np.ndarray, span: np.ndarray, by: Forces, by_x: np.ndarray) -> float:
        assert self.pairs is not None
        self.smooth.pull_back(x, span, by, by_x)
        return short_range_pullback(self.visit, x, self.pairs.law, by, by_x, self.threads)
