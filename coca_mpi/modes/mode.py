"""The interface of a mode: how it runs a job, and how much memory, disk and time that takes."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import NamedTuple

from coca_mpi.assembly.job import Job
from coca_mpi.assembly.setup import Setup
from coca_mpi.config.schema import Config
from coca_mpi.config.syntax import JsonDict
from coca_mpi.dynamics.state import Moments
from coca_mpi.output.observer import Observer


class RunTotals(NamedTuple):
    """What a mode returns from a run, for the report."""

    moments: Moments  # this rank's sums for the error gauge, by stage
    entries: JsonDict  # these go into the report as they are


class Forecast(NamedTuple):
    """A mode's part of the plan of a run."""

    seconds: float  # the modelled time, without output
    stored: float  # bytes of working files that are written or read back, besides a cone's
    lines: list[str]  # remarks to print
    too_many_ranks: str | None  # a warning, if some ranks would be of no use


class Mode(ABC):
    """A way to run a config. A `setup` that is passed to a method must be of that config."""

    tiles = 0  # the number of parts that separate jobs can evolve
    unused_keys: tuple[str, str, str]  # a section, its keys that this mode does not use, and why

    def __init__(self, config: Config) -> None:
        self.config = config

    @abstractmethod
    def run(self, job: Job, observers: Sequence[Observer], resuming: bool) -> RunTotals:
        """Evolve the box, show it to the observers, and let them finish. Collective."""

    def scratch(self, job: Job) -> AbstractContextManager[Path | None]:
        """Provide the folder for `Job.scratch` during a run, if the mode needs one. Collective."""
        return nullcontext()

    @abstractmethod
    def describe(self, ranks: int) -> str:
        """Return a line for the log that says how the box is divided."""

    def warnings(self) -> list[str]:
        """Return warnings about the keys that only this mode uses."""
        return []

    @abstractmethod
    def network_shape(self, ranks: int) -> tuple[int, ...]:
        """Return the shape of the largest part of the lattice that a rank gives to its network."""

    @abstractmethod
    def array_bytes(self, setup: Setup, ranks: int, kept: int) -> float:
        """Estimate a rank's peak memory in arrays, if the particles of `kept` times stay there."""

    def checkpoint_bytes(self, setup: Setup) -> float:
        """Estimate the size of one checkpoint, or return 0 if the run can write none."""
        return 0.0

    @abstractmethod
    def working_bytes(self, setup: Setup, requeued: bool) -> float:
        """Estimate the peak on disk, besides the results. A `requeued` job may stop many times."""

    @abstractmethod
    def forecast(self, setup: Setup, ranks: int) -> Forecast:
        """Model the run's time on so many ranks."""
