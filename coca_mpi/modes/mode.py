"""What each mode answers for."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from coca_mpi.assembly.job import Job
from coca_mpi.assembly.setup import Setup
from coca_mpi.config.schema import Config
from coca_mpi.output.observer import Observer


class Tally(NamedTuple):
    """`moments` are this rank's, by stage, for the gauge. `entries` go into the run's report."""

    moments: dict[int, np.ndarray]
    entries: dict[str, Any]


class Forecast(NamedTuple):
    """A run's modelled `seconds` without output, and what `plan` says of them."""

    seconds: float
    stored: float  # bytes of working files that are written or read back, besides a cone's
    lines: list[str]
    too_many_ranks: str | None


class Mode(ABC):
    """Methods that take a setup want one of this config. Sizes are in bytes."""

    tiles = 0  # parts that separate jobs can evolve
    idle: tuple[str, str, str]  # a section, the keys of it that this mode does not use, and why

    def __init__(self, config: Config) -> None:
        self.config = config

    @abstractmethod
    def describe(self, ranks: int) -> str: ...

    def warnings(self) -> list[str]:
        return []

    @abstractmethod
    def network_shape(self, ranks: int) -> tuple[int, ...]:
        """Of the largest part of the lattice that a rank gives to its network."""

    @abstractmethod
    def array_bytes(self, setup: Setup, ranks: int, kept: int) -> float:
        """A rank's peak, if the particles of `kept` times stay in memory."""

    def checkpoint_bytes(self, setup: Setup) -> float:
        return 0.0

    @abstractmethod
    def working_bytes(self, setup: Setup, requeued: bool) -> float:
        """The most on disk besides the results. A `requeued` job may stop any number of times."""

    @abstractmethod
    def forecast(self, setup: Setup, ranks: int) -> Forecast: ...

    def scratch(self, job: Job) -> AbstractContextManager[Path | None]:
        """For `Job.scratch`. Collective."""
        return nullcontext()

    @abstractmethod
    def run(self, job: Job, observers: Sequence[Observer], resuming: bool) -> Tally:
        """Collective."""
