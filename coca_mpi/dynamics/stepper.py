"""Takes a block of particles through one stage at a time, under any kind of gravity."""

import time
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from coca_mpi.dynamics.kick_drift import MOMENTS, Factors, add_terms, kick_drift
from coca_mpi.dynamics.orbits import OrbitTerms, unresolved
from coca_mpi.dynamics.particles import Particles
from coca_mpi.dynamics.stages import Move, Stage
from coca_mpi.kernels.bfloat import as_float32
from coca_mpi.kernels.threads import in_parts
from coca_mpi.parallel.regions import Region
from coca_mpi.parallel.team import Team

CHUNK = 1 << 14  # particles whose accelerations stay in a core's cache


class Gravity(Protocol):
    def solve(self, x: np.ndarray, span: np.ndarray, a: float) -> None:
        """Find the field of particles at displacements `x`, which lie within `span`."""

    def read(self, x: np.ndarray, start: int, stop: int, out: np.ndarray) -> None:
        """For rows of the block, write g into out[:3], and into out[3] 1 where it is known
        and 0 where the particle has left the mesh. A row is a line of the lattice along z.
        For a stage with `orbits`, also write the five rows of `short_range` into out[4:]."""


def kernel_numbers(stage: Stage, move: Move) -> tuple[Factors, np.ndarray]:
    """The `factors` and `weights` of `kick_drift`."""
    numbers = stage.gravity, stage.gate, move.x_p, move.x_r, move.p_p, move.p_r
    factors = Factors._make([*map(np.float32, numbers), stage.force_time is not None])
    return factors, np.stack([stage.impulse, move.x_fields, move.p_fields], 1).astype(np.float32)


class Stepper:
    """Takes a block through `stages`. Call `solve`, then any `sample`s, then `advance`.

    `lpt` is Ψ1, Ψ2 and any fields of `neutrino_frame`, (6 or more, particles). `network` is the
    frame's (3K or 3K + 1, particles), in float32 or bfloat16.
    """

    def __init__(
        self, stages: Sequence[Stage], gravity: Gravity, block: Region, lpt: np.ndarray,
        network: np.ndarray | None = None, threads: int = 1,
    ) -> None:  # fmt: skip
        self.stages, self.gravity, self.block, self.threads = stages, gravity, block, threads
        self.lpt = lpt
        self.network = np.empty((0, block.size), np.float32) if network is None else network
        self.state = Particles.empty(block)
        self.index = 0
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
        out = self.state if final else Particles.empty(self.block)
        self._apply(self.stage.sample(a), out, is_output=True)
        if final:
            del self.gravity, self.lpt, self.network
        return out

    def advance(self) -> None:
        self._apply(self.stage.advance, self.state, is_output=False)
        self.index += 1

    def orbit_state(self, g: np.ndarray, first: int, inside: np.ndarray) -> np.ndarray:
        """All but the impulse, for some particles of a chunk that has read `g`."""
        gate = as_float32(self.network[-1:, first + inside])
        momenta = self.state.p.take(first + inside, 1)
        return np.concatenate([g[4:].take(inside, 1), gate / (1 + np.abs(gate)), momenta])

    def _apply(self, move: Move, out: Particles, is_output: bool) -> None:
        gauged = len(self.network) > 0 and self.stage.force_time is not None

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
        stage, length = self.stage, max(1, self.block.shape[2])
        forced = stage.force_time is not None
        factors, weights = kernel_numbers(stage, move)
        span = np.array([[-0.0] * 3, [0.0] * 3], np.float32).view(np.uint32)
        batch = max(1, CHUNK // length)
        g = np.zeros((9, batch * length + 16), np.float32)  # rows must not share cache sets
        everyone = np.ones(batch * length, np.float32)
        x, p = self.state.x, self.state.p
        # Strip by strip across the planes, so that a large mesh is still in the cache.
        across = max(1, self.block.shape[1])
        for lo in sorted(range(start, stop, batch), key=lambda lo: lo % across // (2 * batch)):
            hi = min(lo + batch, stop)
            if forced:
                before = time.monotonic()
                self.gravity.read(x, lo, hi, g)
                if start == 0:
                    self.read_seconds += time.monotonic() - before
            counted = everyone if self.counted is None else self.counted[lo * length :]
            first, count = lo * length, (hi - lo) * length
            if stage.orbits:
                inside = unresolved(stage.orbits, g[7, :count])
                before_move = self.orbit_state(g, first, inside)
            kick_drift(
                x, p, self.lpt, self.network, first, count, g[:3], g[3], counted, factors, weights,
                out.x, out.p, span, moments,
            )  # fmt: skip
            if stage.orbits:
                state = np.concatenate([before_move, g[:3].take(inside, 1)])
                terms = OrbitTerms(stage.orbits, float(move.x_p), is_output, state)
                add_terms(terms.values, first + inside, out.x, out.p, span)
        return span


def total_moments(team: Team, moments: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
    """The steppers' `moments`, summed over ranks. Collective."""

    def added(a: dict[int, np.ndarray], b: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
        return {index: np.add(a.get(index, 0), b.get(index, 0)) for index in sorted(a | b)}

    return team.combined(added(moments, {}), added)
