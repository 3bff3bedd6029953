"""How an output looks at a run."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from coca_mpi.dynamics.particles import Particles
from coca_mpi.dynamics.stepper import Stepper
from coca_mpi.parallel.regions import Region


@dataclass(frozen=True)
class Pieces:
    """This rank's particles at the scale factor `a`: one block, or any number of sCOLA's tiles.

    Each pass over them calls `load` with the index of each block, so tiles can wait on disk.
    """

    a: float
    blocks: Sequence[Region]
    load: Callable[[int], Particles]

    @classmethod
    def of(cls, a: float, particles: Sequence[Particles]) -> "Pieces":
        return cls(a, [each.block for each in particles], particles.__getitem__)

    def __iter__(self) -> Iterator[Particles]:
        return map(self.load, range(len(self.blocks)))


class Observer:
    """Override what you need. Every rank makes the same calls, so each may be collective."""

    times: Sequence[float] = ()  # rising scale factors

    def observe(self, number: int, pieces: Pieces) -> None:
        """Called at times[number]. The particles may be kept, but not changed."""

    def before_force(self, stepper: Stepper) -> None:
        """Called after a drift, when the stepper's state is all that a run needs to go on."""

    def after_force(self, stepper: Stepper) -> None:
        """Called once that force has been solved for."""


class Keeper(Observer):
    """Holds the particles of each time in memory."""

    def __init__(self, times: Sequence[float]) -> None:
        self.times = times
        self.kept: list[Pieces] = []

    def observe(self, number: int, pieces: Pieces) -> None:
        self.kept.append(Pieces.of(pieces.a, list(pieces)))
