"""Takes a block of particles through one stage at a time, under any kind of gravity."""

import time
from collections.abc import Sequence

import numpy as np

from coca_mpi.dynamics.frames import FrameFields
from coca_mpi.dynamics.kick_drift import MOMENTS, Factors, add_terms, kick_drift, take_columns
from coca_mpi.dynamics.orbits import OrbitInputs, OrbitNetwork, input_table, unresolved
from coca_mpi.dynamics.particles import Particles
from coca_mpi.dynamics.stages import Move, Stage
from coca_mpi.gravity.forces import Forces, Gravity
from coca_mpi.kernels.threads import in_parts
from coca_mpi.parallel.communicator import Communicator

CHUNK = 1 << 14  # particles whose accelerations stay in a core's cache


def kernel_numbers(stage: Stage, move: Move) -> tuple[Factors, np.ndarray]:
    """The `factors` and `weights` of `kick_drift`."""
    numbers = stage.gravity, stage.gate, move.x_p, move.x_r, move.p_p, move.p_r
    factors = Factors._make([*map(np.float32, numbers), stage.force_time is not None])
    return factors, np.stack([stage.impulse, move.x_fields, move.p_fields], 1).astype(np.float32)


class Stepper:
    """Takes a frame's block through `stages`. Call `solve`, then any `sample`s, then `advance`."""

    def __init__(
        self, stages: Sequence[Stage], gravity: Gravity, frame: FrameFields, threads: int = 1
    ) -> None:
        self.stages = stages
        self.gravity = gravity
        self.frame = frame
        self.threads = threads
        self.block, self.state = frame.block, Particles.empty(frame.block)
        self.index = 0
        self.in_place = True  # whether a move may overwrite the state; not if a tape holds it
        self.moments: dict[int, np.ndarray] = {}  # by stage; see `kick_drift`
        self.counted: np.ndarray | None = None  # which particles are in them; by default all
        self.read_seconds = 0.0  # the part of moving that went on reading gravity, on one thread

    @property
    def stage(self) -> Stage:
        return self.stages[self.index]

    @property
    def rows(self) -> int:
        return self.block.shape[0] * self.block.shape[1] if self.block.size else 0

    def solve(self) -> None:
        if self.stage.force_time is not None:
            self.gravity.solve(self.state.x, self.state.span, self.stage.force_time)

    def sample(self, a: float, final: bool = False) -> Particles:
        """Displacements and full momenta at `a`. A `final` sample ends the stepper's work: it
        replaces the state, and the frame and the meshes make room for the outputs."""
        out = self.state if final and self.in_place else Particles.empty(self.block)
        self._apply(self.stage.sample(a), out, is_output=True)
        if final:
            del self.gravity, self.frame
        return out

    def advance(self) -> None:
        out = self.state if self.in_place else Particles.empty(self.block)
        self._apply(self.stage.advance, out, is_output=False)
        self.state = out
        self.index = self.index + 1

    def orbit_inputs(
        self, forces: Forces, first: int, count: int
    ) -> tuple[np.ndarray, np.ndarray, OrbitInputs]:
        """Which particles of a chunk get orbit terms, and their `input_table`, less impulses."""
        assert self.stage.orbits is not None
        inside = unresolved(self.stage.orbits, forces.stiffness[:count])
        table, given = input_table(len(inside))
        take_columns(forces.pull, inside, given.pull)
        take_columns(self.state.p, first + inside, given.momentum)
        given.stiffness[:] = forces.stiffness.take(inside)
        given.crowd[:] = forces.crowd.take(inside)
        given.gate[:] = self.frame.gate(slice(first, first + count)).take(inside)
        return inside, table, given

    def _apply(self, move: Move, out: Particles, is_output: bool) -> None:
        gauged = len(self.frame.network) > 0 and self.stage.force_time is not None

        def part(start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
            moments = np.zeros(MOMENTS * gauged)
            return self._rows(move, is_output, start, stop, out, moments), moments

        spans, moments = zip(*in_parts(self.threads, self.rows, part), strict=True)
        out.span = np.max(spans, axis=0).view(np.float32)
        if gauged:
            self.moments[self.index] = np.sum(moments, axis=0)

    def _rows(
        self,
        move: Move,
        is_output: bool,
        start: int,
        stop: int,
        out: Particles,
        moments: np.ndarray,
    ) -> np.ndarray:
        stage = self.stage
        length = max(1, self.block.shape[2])
        forced = stage.force_time is not None
        factors, weights = kernel_numbers(stage, move)
        span = np.array([[-0.0] * 3, [0.0] * 3], np.float32).view(np.uint32)
        batch = max(1, CHUNK // length)
        forces = Forces.zeros(batch * length)
        everyone = np.ones(batch * length, np.float32)
        x, p = self.state.x, self.state.p
        network = OrbitNetwork(stage.orbits, float(move.x_p), is_output) if stage.orbits else None
        # Strip by strip across the planes, so that a large mesh is still in the cache.
        across = max(1, self.block.shape[1])
        for lo in sorted(range(start, stop, batch), key=lambda lo: lo % across // (2 * batch)):
            hi = min(lo + batch, stop)
            if forced:
                before = time.monotonic()
                self.gravity.read(x, lo, hi, forces)
                if start == 0:
                    self.read_seconds += time.monotonic() - before
            counted = everyone if self.counted is None else self.counted[lo * length :]
            first = lo * length
            count = (hi - lo) * length
            if network:
                inside, table, given = self.orbit_inputs(forces, first, count)
            kick_drift(
                x,
                p,
                self.frame.lpt,
                self.frame.network,
                first,
                count,
                forces.g,
                forces.on_mesh,
                counted,
                factors,
                weights,
                out.x,
                out.p,
                span,
                moments,
            )
            if network:
                take_columns(forces.g, inside, given.impulse)
                add_terms(network.terms(table), first + inside, out.x, out.p, span)
        return span


def total_moments(comm: Communicator, moments: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
    """The steppers' `moments`, summed over ranks. Collective."""

    def added(a: dict[int, np.ndarray], b: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
        return {index: np.add(a.get(index, 0), b.get(index, 0)) for index in sorted(a | b)}

    return comm.allreduce(added(moments, {}), added)
