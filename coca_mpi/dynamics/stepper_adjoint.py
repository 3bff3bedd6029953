"""Takes a loss's derivative back through one stage at a time."""

from functools import partial
from typing import NamedTuple

import numpy as np

from coca_mpi.dynamics.frames import FrameFields
from coca_mpi.dynamics.kick_drift import take_columns
from coca_mpi.dynamics.kick_drift_adjoint import (
    add_columns,
    impulses_between,
    kick_drift_adjoint,
    ungated_impulses,
)
from coca_mpi.dynamics.orbits import CONTEXT, OrbitInputs, OrbitNetwork
from coca_mpi.dynamics.orbits_adjoint import numbers_adjoint, terms_adjoint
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


class StageAdjoint:
    """For a `stepper` that has been put back to just after a solve: call `move` for each of that
    stage's moves, then `solve`. The derivatives by the constant fields and by the orbit network's
    weights add up here.
    """

    def __init__(self, stepper: Stepper, gravity: DifferentiableGravity) -> None:
        self.stepper = stepper
        self.gravity = gravity
        block, *fields = stepper.frame
        self.grad_frame = FrameFields(block, *map(np.zeros_like, fields))
        self.grad_orbit_weights: dict[str, np.ndarray] = {}
        self._grad_state: StateGradient | None = None
        self._grad_forces = Forces.zeros(block.size)

    def move(self, move: Move, grad_out: StateGradient, p_next: np.ndarray | None) -> Coefficients:
        """An advance has the next stage's p, and an output None. `grad_out` is used up."""
        stepper, orbits = self.stepper, self.stepper.stage.orbits
        network = OrbitNetwork(orbits, float(move.x_p), p_next is None) if orbits else None
        rows = partial(self._rows, move, network, grad_out, p_next)
        parts = in_parts(stepper.threads, stepper.rows, rows)
        factors, weights, grad_numbers = (np.sum(each, axis=0) for each in zip(*parts, strict=True))
        total = Coefficients(factors, weights, np.zeros(CONTEXT), np.zeros(()))
        if network:
            grad_weights, total.orbits[:], grad_drifted = numbers_adjoint(network, grad_numbers)
            total.factors[2] += grad_drifted
            for name, values in grad_weights.items():
                self.grad_orbit_weights[name] = self.grad_orbit_weights.get(name, 0) + values
        for own, earlier in zip(grad_out, self._grad_state or (), strict=False):
            own += earlier
        self._grad_state = grad_out
        return total

    def solve(self, steepest: float | None = None) -> tuple[StateGradient, float]:
        """The derivatives by the stage's own state, and by ln softening. Collective.

        No particle's derivative through gravity may be over `steepest` times this rank's mean.
        """
        assert self._grad_state is not None
        (grad_x, grad_p) = self._grad_state
        self._grad_state = None
        state = self.stepper.state
        pulled = grad_x if steepest is None else np.zeros_like(grad_x)
        grad_softening = self.gravity.adjoint(state.x, state.span, self._grad_forces, pulled)
        for used in self._grad_forces if self.stepper.stage.orbits else [self._grad_forces.g]:
            used.fill(0)
        if steepest is not None:
            sizes = np.sqrt(np.einsum("an,an->n", pulled, pulled)) + np.float32(1e-30)
            grad_x += pulled * np.minimum(steepest * sizes.mean() / sizes, 1)
        return (grad_x, grad_p), grad_softening

    def _rows(
        self,
        move: Move,
        network: OrbitNetwork | None,
        grad_out: StateGradient,
        p_next: np.ndarray | None,
        start: int,
        stop: int,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The derivatives by the move's factors and weights, and by the network's numbers."""
        stepper, stage, grad_g = self.stepper, self.stepper.stage, self._grad_forces.g
        (_, *fields) = stepper.frame
        numbers = kernel_numbers(stage, move)
        grad_factors, grad_weights, *_ = Coefficients.zeros_for(stage, move)
        grad_numbers = np.zeros(len(network.numbers) if network else 0)
        length = max(1, stepper.block.shape[2])
        gated = len(stepper.frame.network) % 3 == 1
        batch = max(1, CHUNK // length)
        forces = Forces.zeros(batch * length)
        ungated = np.zeros_like(forces.g)
        grad_r = np.zeros_like(forces.g)
        signal, grad_signal = np.zeros((2, batch * length), np.float32)
        for lo in range(start, stop, batch):
            hi = min(lo + batch, stop)
            first = lo * length
            count = (hi - lo) * length
            chunk = slice(lo * length, hi * length)
            if gated:
                signal = stepper.frame.gate(chunk)
                grad_signal = np.zeros(count, np.float32)
            if p_next is not None and move.p_r and not (gated or network):
                impulses_between(*fields, first, count, stepper.state.p, p_next, *numbers, ungated)
            elif stage.force_time is not None:
                self.gravity.read(stepper.state.x, lo, hi, forces)
                ungated_impulses(*fields, first, count, forces.g, *numbers, ungated)
            if network:
                inside, by, grad_own = self._orbits(
                    network, forces, ungated, first, count, grad_out
                )
                grad_numbers += grad_own
                grad_r.fill(0)
                add_columns(by.impulse, inside, grad_r)
                add_columns(by.gate[None], inside, grad_signal[None])
            kick_drift_adjoint(
                stepper.state.p,
                *fields,
                first,
                count,
                ungated,
                signal,
                *numbers,
                *grad_out,
                grad_r,
                grad_signal,
                grad_g,
                self.grad_frame.lpt,
                self.grad_frame.network,
                grad_factors,
                grad_weights,
            )
            if network:
                add_columns(by.momentum, first + inside, grad_out[1])
            if gated:
                self.grad_frame.network[-1, chunk] += grad_signal * (1 - np.abs(signal)) ** 2
        return grad_factors, grad_weights, grad_numbers

    def _orbits(
        self,
        network: OrbitNetwork,
        forces: Forces,
        ungated: np.ndarray,
        first: int,
        count: int,
        grad_out: StateGradient,
    ) -> tuple[np.ndarray, OrbitInputs, np.ndarray]:
        """Which particles of a chunk got terms, and the derivatives by their inputs and by the
        network's numbers. Those by the pair sums are added up here."""
        inside, table, given = self.stepper.orbit_inputs(forces, first, count)
        take_columns(ungated, inside, given.impulse)
        given.impulse[:] *= 1 + np.float32(self.stepper.stage.gate) * given.gate
        chosen = first + inside
        grad_terms = np.zeros((6, table.shape[1]), np.float32)
        take_columns(grad_out[0], chosen, grad_terms[:3])
        take_columns(grad_out[1], chosen, grad_terms[3:])
        grad_table, grad_numbers = terms_adjoint(network, table, grad_terms)
        by = OrbitInputs.of(grad_table)
        grad_forces = self._grad_forces
        add_columns(by.pull, chosen, grad_forces.pull)
        add_columns(by.stiffness[None], chosen, grad_forces.stiffness[None])
        add_columns(by.crowd[None], chosen, grad_forces.crowd[None])
        return inside, by, grad_numbers
