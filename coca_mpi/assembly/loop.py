"""The one stepping loop, for every integrator, frame, force and output."""

from collections.abc import Sequence
from typing import NamedTuple

from coca_mpi.dynamics.frames import FrameFields
from coca_mpi.dynamics.particles import Particles
from coca_mpi.dynamics.stages import stage_at
from coca_mpi.dynamics.state import Moments, State, System
from coca_mpi.dynamics.step import step
from coca_mpi.output.clock import Clock
from coca_mpi.output.observer import Keeper, Observer, Pieces


class Evolved(NamedTuple):
    """What a finished run reports of itself."""

    solves: int
    moments: Moments


def evolve(
    system: System, state: State, observers: Sequence[Observer], clock: Clock | None = None
) -> Evolved:
    """Step from `state` to the last time that an observer asks for.

    The state's particles are overwritten. Gravity and the frame are freed before the last output
    is shown, unless the caller keeps them. Collective if the gravity or an observer is.
    """
    clock = clock or Clock()
    times_by_stage = dict[int, list[float]]()
    for a in sorted({a for observer in observers for a in observer.times}):
        times_by_stage.setdefault(stage_at(system.stages, a), []).append(a)
    last = max(times_by_stage, default=-1)
    if last < state.index:
        return Evolved(state.index, state.moments)
    end = times_by_stage[last].pop()

    def emit(a: float, particles: Particles) -> None:
        show(observers, Pieces.of(a, [particles]), clock)
        clock.switch("kicks")

    clock.switch("kicks")
    for index in range(state.index, last + 1):
        times = times_by_stage.get(index, ())
        keep = any(observer.keeps(index) for observer in observers)
        state, record = step(
            system, state, times, emit, end=end if index == last else None, keep=keep
        )
        clock.reassign(record.force_seconds, "kicks", "forces")
        if record.field is not None:
            for observer in observers:
                observer.after_force(record)
        del record  # or its field would be in memory beside the next one
        if index < last:
            for observer in observers:
                observer.before_force(state)

    particles, moments = state.particles, state.moments
    del system, state
    show(observers, Pieces.of(end, [particles]), clock)
    return Evolved(last, moments)


def show(observers: Sequence[Observer], pieces: Pieces, clock: Clock) -> None:
    """Give the particles to the observers that asked for their time."""
    clock.switch("output")
    for observer in observers:
        for number, a in enumerate(observer.times):
            if a == pieces.a:
                observer.observe(number, pieces)


def outputs_at(
    system: System, frame: FrameFields, times: Sequence[float], observers: Sequence[Observer] = ()
) -> tuple[list[Particles], Evolved]:
    """Evolve a frame's block from the start, and return it at each of the rising scale factors."""
    keeper = Keeper(times)
    evolved = evolve(system, State.initial(frame), [*observers, keeper])
    return [pieces.load(0) for pieces in keeper.kept], evolved
