"""A periodic mesh shared among ranks, and each rank's window onto it."""

import math
from collections.abc import Callable

import numpy as np

from coca_mpi.errors import RunError
from coca_mpi.kernels.heap import trim_heap
from coca_mpi.kernels.threads import in_parts
from coca_mpi.mesh import cic
from coca_mpi.mesh.locate import Placement, place
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.exchange import exchange, gathered
from coca_mpi.parallel.regions import EMPTY, Region, slabs

Rows = Callable[[int, int], None]  # work on a run of a block's rows
_LARGE = 1 << 21  # values in a loan, from which it is worth first releasing what earlier work freed


def displacement_range(x: np.ndarray) -> np.ndarray:
    """Return the least and greatest displacement on each axis, (2, 3), of x, (3, particles)."""
    return np.array([x.min(axis=1), x.max(axis=1)]) if x.size else np.zeros((2, 3))


def _without_races(threads: int, span: np.ndarray, at: Placement, nodes: int, work: Rows) -> None:
    """Call `work` on a whole block whose particles each add to `nodes` nodes along an axis.

    Threads take runs of planes too far apart to touch the same node: each takes the first half of
    its run, and when all are done, the second half.
    """
    planes = int(at.block[0])
    rows = int(at.block[1])
    reach = math.ceil(span[1, 0] - span[0, 0] + nodes / at.ratio) + 1
    pairs = min(threads, planes // (2 * reach))
    if pairs < 2:
        work(0, planes * rows)
        return

    def first_half(start: int, stop: int) -> None:
        work(start * rows, (start + stop) // 2 * rows)

    def second_half(start: int, stop: int) -> None:
        work((start + stop) // 2 * rows, stop * rows)

    in_parts(pairs, planes, first_half)
    in_parts(pairs, planes, second_half)


def paint(threads: int, x: np.ndarray, span: np.ndarray, at: Placement, window: np.ndarray) -> None:
    """Add a unit mass to `window` for each particle of a block. `span` is the range of `x`."""
    _without_races(
        threads, span, at, 2, lambda lo, hi: cic.deposit(x, lo, hi, at, window.reshape(-1))
    )


class SharedMesh:
    """A mesh of `side`³ nodes under a lattice of `particles`³, of which this rank has `block`.

    A rank's window covers every node that its particles touch. Its slab is what it gives to the
    FFT. Where the window contains the slab they share memory, and only the rim is moved.
    """

    def __init__(
        self, comm: Communicator, block: Region, particles: int, side: int, offset: float
    ) -> None:
        self.comm = comm
        self.block = block
        self.side = side
        self.offset = offset
        self.ratio = side / particles
        self.slabs = slabs(side, comm.size)
        self._spans_planes = block.size > 0 and block.shape[1:] == (particles, particles)
        self.release()

    def release(self) -> None:
        """Free the memory until the next window is fitted."""
        self._memory: np.ndarray = np.empty(0, np.float32)
        self._front = 0  # values at the start of the memory that the window leaves alone
        self.window: np.ndarray = self._memory
        self.slab: np.ndarray = self._memory
        self.planes: np.ndarray = self._memory  # hold the slab, padded for its FFT
        self._own_slab: np.ndarray | None = None

    def deposit(
        self, x: np.ndarray, span: np.ndarray, weights: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the particles' count, or weight, at each node of this rank's slab. Collective.

        `x` is (3, particles) in lattice cells, and `span` its `displacement_range`.
        """
        self.fit_window(span)
        at = self.placement

        def fill(start: int, stop: int) -> None:
            if weights is None:
                cic.deposit(x, start, stop, at, self.window.ravel())
            else:
                cic.deposit_weights(x, start, stop, at, weights, self.window.ravel())

        return self.collect(span, 2, fill)

    def read_window(self, x: np.ndarray) -> np.ndarray:
        """Interpolate the window to the particles, and return (particles,) values."""
        values = np.empty_like(x[:1])
        rows = self.block.shape[0] * self.block.shape[1]
        if self.block.size:
            cic.read_fields(x, 0, rows, self.placement, self.window.reshape(1, -1), values)
        return values[0]

    def deposit_adjoint(self, x: np.ndarray, grad_x: np.ndarray) -> None:
        """Add the adjoint of `deposit` to `grad_x`. Collective.

        `self.slab` must hold the derivative by the counts.
        """
        self._add_gradient(x, self.spread(), np.empty(0, np.float32), grad_x)

    def read_adjoint(
        self,
        x: np.ndarray,
        span: np.ndarray,
        field: np.ndarray,
        grad_values: np.ndarray,
        grad_x: np.ndarray,
    ) -> np.ndarray:
        """Apply the adjoint of `spread` and `read_window`, whose window was `field`. Collective.

        Adds to `grad_x`, and returns the derivative by the slab.
        """

        def fill(start: int, stop: int) -> None:
            cic.deposit_weights(x, start, stop, self.placement, grad_values, self.window.ravel())

        self._add_gradient(x, field, grad_values, grad_x)
        return self.collect(span, 2, fill)

    def _add_gradient(
        self, x: np.ndarray, window: np.ndarray, weights: np.ndarray, grad_x: np.ndarray
    ) -> None:
        """Add the window's gradient at every particle, times any `weights`, to `grad_x`."""

        def part(start: int, stop: int) -> None:
            cic.add_gradient(x, start, stop, self.placement, window.reshape(-1), weights, grad_x)

        if self.block.size:
            in_parts(self.comm.threads, self.block.shape[0] * self.block.shape[1], part)

    def collect(self, span: np.ndarray, nodes: int, fill: Rows) -> np.ndarray:
        """Clear the window, let `fill` add to it, and sum all windows into the slabs. Collective.

        Each particle may add to `nodes` nodes along an axis. The sum is the adjoint of `spread`.
        Returns this rank's slab.
        """
        # Even fresh memory is cleared, since a page that is first read must be mapped twice.
        in_parts(self.comm.threads, len(self.window), lambda a, b: self.window[a:b].fill(0))
        if self.block.size:
            _without_races(self.comm.threads, span, self.placement, nodes, fill)
        if not self._nested:
            self.slab.fill(0)
        exchange(
            self.comm,
            self.side,
            self.windows,
            self.window,
            self.slabs,
            self.slab,
            add=True,
            nested=self._nested,
        )
        return self.slab

    def spread(self) -> np.ndarray:
        """Fill every window from the slabs, and return this rank's. Collective."""
        exchange(
            self.comm,
            self.side,
            self.slabs,
            self.slab,
            self.windows,
            self.window,
            nested=self._nested,
        )
        return self.window

    def require_finite(self, span: np.ndarray) -> None:
        """Raise if any rank's displacements are not finite, or are absurdly large. Collective."""
        if self.comm.any(not np.all(np.abs(span) * self.ratio < 1 << 21)):
            raise RunError(
                "particle displacements are no longer finite: the run is unstable. "
                "Check the linear field's amplitude, or use more steps and forces"
            )

    def fit_window(self, span: np.ndarray) -> None:
        """Size the window for particles whose displacements lie within `span`. Collective."""
        self.require_finite(span)
        slab = self.slabs[self.comm.rank]
        region, period = self._window_for(span)
        self.windows = gathered(self.comm, region)
        self._make_room(self._front, region)
        self.window = self._memory[self._front :][: region.size].reshape(region.shape)
        self.placement = place(self.block, self.ratio, self.offset, region, period)
        self._nested = slab.size > 0 and region.overlap(slab) == slab and all(period[1:])
        if self._nested:
            inside = slab.within(region)
            self.slab = self.window[inside]
            self.planes = self.window[inside[0]]
        else:
            if self._own_slab is None:
                self._own_slab = np.empty((slab.shape[0], self.side, self.side + 2), np.float32)
            self.slab = self._own_slab[..., : self.side]
            self.planes = self._own_slab

    def lend(self, span: np.ndarray, front: int) -> np.ndarray:
        """Return flat float32 memory that is idle until a deposit with this `span`. Collective.

        Its first `front` values lie before the window, and last until the next loan.
        """
        self.require_finite(span)
        self._make_room(front, self._window_for(span)[0])
        return self._memory

    def _make_room(self, front: int, window: Region) -> None:
        if self._memory.size < front + window.size:
            self.release()
            if front > _LARGE:
                trim_heap()
            self._memory = np.empty(front + window.size * 9 // 8, np.float32)  # windows grow
        self._front = front

    def _window_for(self, span: np.ndarray) -> tuple[Region, tuple[int, ...]]:
        """Return the window's nodes, and on each axis its period, or 0 if it does not wrap."""
        if not self.block.size:
            return EMPTY, (0, 0, 0)
        slab = self.slabs[self.comm.rank]
        axes = []
        for axis in range(3):
            first = (self.block.lo[axis] + float(span[0, axis])) * self.ratio - self.offset
            last = (self.block.hi[axis] - 1 + float(span[1, axis])) * self.ratio - self.offset
            slack = 1e-6 * self.ratio * float(np.abs(span[:, axis]).max()) + 1e-3  # round-off
            lo = math.floor(first - slack) - 1
            hi = math.floor(last + slack) + 3
            if self._spans_planes and slab.size:
                lo = min(lo, slab.lo[axis])
                hi = max(hi, slab.hi[axis])
            if hi - lo > self.side:
                axes.append((-1, self.side + 2, self.side))
            else:
                axes.append((lo, hi, 0))
        los, his, period = zip(*axes, strict=True)
        return Region(los, his), period
