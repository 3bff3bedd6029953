"""P³M: a mesh force between smooth spheres, and pair forces that make up the rest."""

from collections.abc import Callable
from typing import Any

import numpy as np

from coca_mpi.gravity.forces import Forces
from coca_mpi.gravity.ghosts import GhostExchange
from coca_mpi.gravity.short_range import ShortRange, short_range_adjoint
from coca_mpi.gravity.split import PairLaw
from coca_mpi.kernels.heap import trim_heap
from coca_mpi.parallel.regions import Region

_LARGE = 1 << 22  # particles on a rank; with fewer, the mesh is not the peak of memory


class P3MGravity:
    """On a `block`. `law_at` gives the pair force at a scale factor, and `visit` is where the
    particles meet. It has a derivative if the `smooth` gravity has."""

    def __init__(
        self, smooth: Any, block: Region, visit: GhostExchange, law_at: Callable[[float], PairLaw]
    ) -> None:
        self.smooth = smooth
        self.block = block
        self.visit = visit
        self.law_at = law_at
        self.pairs: ShortRange | None = None

    @property
    def grad_log_source(self) -> dict[float, np.ndarray]:
        return self.smooth.grad_log_source

    def solve(self, x: np.ndarray, span: np.ndarray, a: float) -> None:
        """The pairs and the mesh take turns in the same memory."""
        self.pairs = None
        self.smooth.release(span)
        self.pairs = ShortRange(self.visit, x, self.law_at(a))
        if self.block.size > _LARGE:
            trim_heap()
        self.smooth.solve(x, span, a)

    def read(self, x: np.ndarray, start: int, stop: int, out: Forces) -> None:
        assert self.pairs is not None
        self.smooth.read(x, start, stop, out)
        self.pairs.read(start * self.block.shape[2], stop * self.block.shape[2], out)

    def keep(self) -> tuple[ShortRange | None, Any]:
        return self.pairs, self.smooth.keep()

    def restore(self, kept: tuple[ShortRange, Any], x: np.ndarray, span: np.ndarray) -> None:
        self.pairs, smooth = kept
        self.smooth.restore(smooth, x, span)

    def adjoint(self, x: np.ndarray, span: np.ndarray, by: Forces, grad_x: np.ndarray) -> float:
        assert self.pairs is not None
        self.smooth.adjoint(x, span, by, grad_x)
        self.smooth.release(span)
        return short_range_adjoint(self.visit, x, self.pairs.law, by, grad_x)
