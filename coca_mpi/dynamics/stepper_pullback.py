"""Takes a loss's derivative back through one stage at a time."""

from typing import NamedTuple

import numpy as np

from coca_mpi.dynamics.frames import FrameFields
from coca_mpi.dynamics.kick_drift_pullback import kick_drift_pullback, ungated_impulses
from coca_mpi.dynamics.orbits import CONTEXT, OrbitNetwork
from coca_mpi.dynamics.orbits_pullback import orbit_pullback
from coca_mpi.dynamics.stages import Move, Stage
from coca_mpi.dynamics.stepper import CHUNK, Stepper, kernel_numbers
from coca_mpi.gravity.forces import DifferentiableGravity, Forces
from coca_mpi.kernels.threads import in_parts

StateGradient = tuple[np.ndarray, np.ndarray]  # derivatives by x and by p, each (3, particles)


class Coefficients(NamedTuple):
    """The numbers of a stage and one of its moves, or a loss's derivatives by them."""

    factors: np.ndarray  # (6,) in the order of `Factors`
    weights: np.ndarray  # (L + K, 3) of each field in r, x and p
    orbits: np.ndarray  # `Orbits.numbers`, or zeros
    log_softening: np.ndarray  # ()

    @classmethod
    def of(cls, stage: Stage, move: Move) -> "Coefficients":
        return cls(
            np.array([stage.gravity, stage.gate, move.x_p, move.x_r, move.p_p, move.p_r], float),
            np.stack([stage.impulse, move.x_fields, move.p_fields], 1),
            stage.orbits.numbers if stage.orbits else np.zeros(CONTEXT),
            np.array(np.log(stage.softening)),
        )

    @classmethod
    def zeros_for(cls, stage: Stage, move: Move) -> "Coefficients":
        return cls(*map(np.zeros_like, cls.of(stage, move)))

    def dot(self, other: "Coefficients") -> float:
        return sum(float(np.vdot(a, b)) for a, b in zip(self, other, strict=True))


class StagePullback:
    """For a `stepper` that has been put back to just after a solve: call `move` for each of that
    stage's moves, then `solve`. The derivatives by the constant fields and by the orbit network's
    weights add up here.
    """

    def __init__(self, stepper: Stepper, gravity: DifferentiableGravity) -> None:
        self.stepper, self.gravity = stepper, gravity
        block, *fields = stepper.frame
        self.by_frame = FrameFields(block, *map(np.zeros_like, fields))
        self.by_orbit_weights: dict[str, np.ndarray] = {}
        self._by_state: StateGradient | None = None

    def move(self, move: Move, is_output: bool, by_out: StateGradient) -> Coefficients:
        """`by_out` is used up."""
        stepper = self.stepper
        if self._by_state is None:
            self._by_state = by_out[0], np.zeros_like(by_out[1])
            self._by_forces = Forces.zeros(stepper.block.size)
        else:
            np.add(self._by_state[0], by_out[0], out=self._by_state[0])
        parts = in_parts(
            stepper.threads, stepper.rows, lambda *run: self._rows(move, is_output, by_out, *run)
        )
        for name, values in (item for _, by_weights in parts for item in by_weights):
            self.by_orbit_weights[name] = self.by_orbit_weights.get(name, 0) + values
        totals = zip(*(coefficients for coefficients, _ in parts), strict=True)
        return Coefficients(*(np.array(np.sum(each, axis=0)) for each in totals))

    def solve(self, steepest: float | None = None) -> tuple[StateGradient, float]:
        """The derivatives by the stage's own state, and by ln softening. Collective.

        No particle's derivative through gravity may be over `steepest` times this rank's mean.
        """
        assert self._by_state is not None
        (by_x, by_p), self._by_state, state = self._by_state, None, self.stepper.state
        pulled = by_x if steepest is None else np.zeros_like(by_x)
        by_softening = self.gravity.pull_back(state.x, state.span, self._by_forces, pulled)
        if steepest is not None:
            sizes = np.sqrt(np.einsum("an,an->n", pulled, pulled)) + np.float32(1e-30)
            by_x += pulled * np.minimum(steepest * sizes.mean() / sizes, 1)
        return (by_x, by_p), by_softening

    def _rows(
        self, move: Move, is_output: bool, by_out: StateGradient, start: int, stop: int
    ) -> tuple[Coefficients, list[tuple[str, np.ndarray]]]:
        assert self._by_state is not None
        stepper, stage, by_p = self.stepper, self.stepper.stage, self._by_state[1]
        (_, *fields), numbers, by_forces = (
            stepper.frame,
            kernel_numbers(stage, move),
            self._by_forces,
        )
        total = Coefficients.zeros_for(stage, move)
        length, by_weights = max(1, stepper.block.shape[2]), list[tuple[str, np.ndarray]]()
        batch, gated = max(1, CHUNK // length), len(stepper.frame.network) % 3 == 1
        forces = Forces.zeros(batch * length)
        ungated = np.zeros_like(forces.g)
        for lo in range(start, stop, batch):
            hi = min(lo + batch, stop)
            first, count, chunk = lo * length, (hi - lo) * length, slice(lo * length, hi * length)
            signal = stepper.frame.gate(chunk) if gated else np.zeros(count, np.float32)
            by_signal, by_r = np.zeros_like(signal), np.zeros((3, count), np.float32)
            if stage.force_time is not None:
                self.gravity.read(stepper.state.x, lo, hi, forces)
                ungated_impulses(*fields, first, count, forces.g, *numbers, ungated)
            if stage.orbits:
                inside, table, given = stepper.orbit_inputs(forces, first, count)
                given.impulse[:] = ungated.take(inside, 1) * (
                    1 + np.float32(stage.gate) * given.gate
                )
                network, chosen = (
                    OrbitNetwork(stage.orbits, float(move.x_p), is_output),
                    first + inside,
                )
                by = orbit_pullback(network, table, np.stack([v.take(chosen, 1) for v in by_out]))
                by_forces.pull[:, chosen] += by.inputs.pull
                by_forces.stiffness[chosen] += by.inputs.stiffness
                by_forces.crowd[chosen] += by.inputs.crowd
                by_p[:, chosen] += by.inputs.momentum
                by_signal[inside], by_r[:, inside] = by.inputs.gate, by.inputs.impulse
                total.factors[2] += by.drifted
                total.orbits[:] += by.numbers
                by_weights += by.weights.items()
            kick_drift_pullback(
                stepper.state.p, *fields, first, count, forces.g, ungated, signal, *numbers,
                *by_out, by_r, by_signal, by_p, by_forces.g, self.by_frame.lpt,
                self.by_frame.network, total.factors, total.weights,
            )  # fmt: skip
            if gated:
                self.by_frame.network[-1, chunk] += by_signal * (1 - np.abs(signal)) ** 2
        return total, by_weights
