"""Records a run through the one loop, and takes a loss's derivative back through it.

Running backwards in time is unstable in haloes, so the state is kept at each force solve. Where
memory is short, only some states are kept, and the solves between them are made again.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from coca_mpi.dynamics.frames import FrameFields
from coca_mpi.dynamics.particles import Particles
from coca_mpi.dynamics.stages import Move, Stage, stage_at
from coca_mpi.dynamics.stepper import Stepper
from coca_mpi.dynamics.stepper_adjoint import Coefficients, StageAdjoint, StateGradient
from coca_mpi.gravity.forces import DifferentiableGravity
from coca_mpi.output.observer import Observer


class Use(NamedTuple):
    """One move of a run: a stage's sample at the scale factor `a`, or else its advance."""

    stage: int
    a: float | None

    def move(self, stages: Sequence[Stage]) -> Move:
        return stages[self.stage].advance if self.a is None else stages[self.stage].sample(self.a)


def uses(stages: Sequence[Stage], times: Sequence[float]) -> list[Use]:
    """The moves of a run to these rising scale factors, in order."""
    samples = [Use(stage_at(stages, a), a) for a in times]
    advances = [Use(index, None) for index in range(samples[-1].stage)]
    return sorted(samples + advances, key=lambda use: use.stage)


class RunGradient(NamedTuple):
    """A loss's derivatives by a stepper's fields, and this rank's terms in those by its numbers.

    A stage's softening counts in the first of its `coefficients`.
    """

    frame: FrameFields
    coefficients: dict[Use, Coefficients]
    orbit_weights: dict[str, np.ndarray]
    log_source: dict[float, np.ndarray]


class Tape(Observer):
    """Keeps the state of one stage in `every`. If it keeps them all, it keeps the solves too."""

    def __init__(self, every: int = 1) -> None:
        self._every = every
        self._solves = every == 1
        self._kept = dict[int, tuple[Particles, Any]]()

    def after_force(self, stepper: Stepper) -> None:
        stepper.in_place = (stepper.index - 1) % self._every != 0
        if not stepper.in_place:
            solved = stepper.gravity.keep() if self._solves else None  # type: ignore[attr-defined]
            self._kept[stepper.index] = stepper.state, solved

    def _replayed(self, stepper: Stepper, last: int) -> dict[int, tuple[Particles, Any]]:
        """Every state and solve from the latest that was kept, up to the stage `last`."""
        stepper.index = last - (last - 1) % self._every
        replay = Tape()
        stepper.state = self._kept[stepper.index][0]
        while True:
            stepper.solve()
            replay.after_force(stepper)
            if stepper.index == last:
                return replay._kept
            stepper.advance()

    def adjoint(
        self,
        stepper: Stepper,
        grad_outputs: dict[float, StateGradient],
        steepest: float | None = None,
        only_outputs: bool = False,
    ) -> RunGradient:
        """`stepper` is a fresh one like the run's. `grad_outputs`, by scale factor, are used up.
        `steepest` is as in `StagePullback.solve`. With `only_outputs`, the derivative stops at
        the states that they were made from. Collective."""
        gravity: DifferentiableGravity = stepper.gravity  # type: ignore[assignment]
        pullback = StageAdjoint(stepper, gravity)
        kept = dict(self._kept) if self._solves else {}
        moves = uses(stepper.stages, sorted(grad_outputs))
        coefficients = {}
        grad_next: list[StateGradient] = []
        for index in range(moves[-1].stage, -1, -1):
            p_next = stepper.state.p
            if index:
                kept = kept or self._replayed(stepper, index)
                stepper.state, solved = kept.pop(index)
                gravity.restore(solved, stepper.state.x, stepper.state.span)
            stepper.index, own = index, [use for use in moves if use.stage == index]
            for use in own:
                move = use.move(stepper.stages)
                if only_outputs and use.a is None:
                    coefficients[use] = Coefficients.zeros_for(stepper.stage, move)
                    continue
                grad_out = grad_next.pop() if use.a is None else grad_outputs.pop(use.a)
                coefficients[use] = pullback.move(move, grad_out, p_next if use.a is None else None)
            if index and not only_outputs:
                grad_state, coefficients[own[0]].log_softening[...] = pullback.solve(steepest)
                grad_next.append(grad_state)
        return RunGradient(
            pullback.grad_frame, coefficients, pullback.grad_orbit_weights, gravity.grad_log_source
        )
