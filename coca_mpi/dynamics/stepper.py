"""The handle that `assemble` gives to `particles_at`. Only validation's trials still use it."""

from dataclasses import dataclass, field

from coca_mpi.dynamics.frames import FrameFields
from coca_mpi.dynamics.state import Moments, System, total_moments

__all__ = ["Stepper", "total_moments"]


@dataclass
class Stepper:
    """A system and its frame, and after the run, its number of solves and its moments."""

    system: System
    frame: FrameFields
    index: int = 0
    moments: Moments = field(default_factory=dict)
