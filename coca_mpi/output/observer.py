"""How an output looks at a run."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from coca_mpi.dynamics.particles import Particles
from coca_mpi.dynamics.stepper import Stepper
from coca_mpi.parallel.communicator import Communicator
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


class Part(NamedTuple):
    """A spooled file, its number of particles, and the times between which they were taken."""

    name: str
    particles: int
    early: float
    late: float


@dataclass
class BlockOutput:
    """What followers keep of one block as it evolves. Checkpoints and tiles store it.

    Their files go to `spool` and carry the `label`; with no folder, they stay in memory. reach()
    bounds the block's displacements, (2, 3), where it pays to stop following it early; only a
    tile has it. Each of the `stores` gives arrays whose rows any rank may hold, and a checkpoint
    gives them back as `rows`.
    """

    comm: Communicator
    spool: Path | None
    label: str = ""
    reach: Callable[[], tuple[Region, np.ndarray]] | None = None
    parts: list[Part] = field(default_factory=list)
    held: dict[str, Particles] = field(default_factory=dict)
    stores: list[Callable[[], dict[str, np.ndarray]]] = field(default_factory=list)
    rows: dict[str, np.ndarray] = field(default_factory=dict)


class Observer:
    """Override what you need. Every rank makes the same calls, so each may be collective."""

    times: Sequence[float] = ()  # rising scale factors
    optional = False  # whether it can do without a time that finished tiles did not store

    def observe(self, number: int, pieces: Pieces) -> None:
        """Called at times[number]. The particles may be kept, but not changed."""

    def block_observers(self, block_output: BlockOutput) -> list["Observer"]:
        """Observers of one block, while it evolves: a rank's, or a tile. In sCOLA, only these are
        told of forces, and they spare the disk that the whole box takes for each of `times`."""
        return []

    def finish(self, block_output: BlockOutput) -> None:
        """Called last, with the parts that this rank's blocks have left."""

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
