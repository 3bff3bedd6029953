"""The one stepping loop, for every integrator, frame, force and output."""

from collections.abc import Sequence

from coca_mpi.dynamics.particles import Particles
from coca_mpi.dynamics.stages import stage_at
from coca_mpi.dynamics.stepper import Stepper
from coca_mpi.output.clock import Clock
from coca_mpi.output.observer import Keeper, Observer, Pieces


def evolve(stepper: Stepper, observers: Sequence[Observer], clock: Clock | None = None) -> None:
    """Step from the stepper's stage to the last time that an observer asks for.

    Collective if the gravity or an observer is.
    """
    clock = clock or Clock()
    wanted = {a for observer in observers for a in observer.times}
    times = sorted(a for a in wanted if stage_at(stepper.stages, a) >= stepper.index)
    with clock.timing("forces"):
        stepper.solve()
    for a in times:
        clock.switch("kicks")
        while stepper.index < stage_at(stepper.stages, a):
            stepper.advance()
            for observer in observers:
                observer.before_force(stepper)
            with clock.timing("forces"):
                stepper.solve()
            for observer in observers:
                observer.after_force(stepper)
        show(observers, Pieces.of(a, [stepper.sample(a, final=a == times[-1])]), clock)
    clock.reassign(stepper.read_seconds, "kicks", "forces")


def show(observers: Sequence[Observer], pieces: Pieces, clock: Clock) -> None:
    """Give the particles to the observers that asked for their time."""
    clock.switch("output")
    for observer in observers:
        for number, a in enumerate(observer.times):
            if a == pieces.a:
                observer.observe(number, pieces)


def particles_at(
    stepper: Stepper, times: Sequence[float], observers: Sequence[Observer] = ()
) -> list[Particles]:
    """Evolve the stepper's block, and return it at each of the rising scale factors."""
    keeper = Keeper(times)
    evolve(stepper, [*observers, keeper])
    return [pieces.load(0) for pieces in keeper.kept]
