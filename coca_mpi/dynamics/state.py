"""What a step takes and leaves: the fixed `System`, the changing `State`, and a `Record`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from coca_mpi.dynamics.frames import FrameFields
from coca_mpi.dynamics.particles import Particles
from coca_mpi.dynamics.stages import Stage
from coca_mpi.gravity.forces import ForceField, Gravity
from coca_mpi.parallel.communicator import Communicator

Moments = dict[int, np.ndarray]  # the error gauge's sums by stage; `Reductions` lists them


class System(NamedTuple):
    """The equations of motion of one block of particles, which stay the same through a run."""

    stages: Sequence[Stage]
    gravity: Gravity
    threads: int = 1
    counted: np.ndarray | None = None  # (particles,) 1 for those in the moments; by default all


@dataclass(frozen=True)
class State:
    """A block at the start of the stage `index`. This is all that a run needs to go on."""

    index: int
    particles: Particles  # with the stored momenta, which are not the full ones
    frame: FrameFields
    moments: Moments

    @classmethod
    def initial(cls, frame: FrameFields) -> "State":
        """Return the state before the first stage, which fills the particles from the frame."""
        return cls(0, Particles.empty(frame.block), frame, {})


class Record(NamedTuple):
    """What a step started from, and the field that it solved for, if its stage has a force.

    Their arrays are valid afterwards only if the step was told to `keep` them.
    """

    state: State
    field: ForceField | None
    force_seconds: float = 0.0  # spent on solving for the field and on reading it


def total_moments(comm: Communicator, moments: Moments) -> Moments:
    """Sum the moments over ranks. Collective."""

    def added(a: Moments, b: Moments) -> Moments:
        return {index: np.add(a.get(index, 0), b.get(index, 0)) for index in sorted(a | b)}

    return comm.allreduce(added(moments, {}), added)
