"""What the two modes of running have in common."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from coca_mpi.output.clock import Clock
from coca_mpi.output.results import Result
from coca_mpi.parallel.team import Team
from coca_mpi.simulation.setup import Setup

if TYPE_CHECKING:
    from coca_mpi.emulator.inference import Predictor


@dataclass
class Job:
    """`write` makes files, `keep` fills `result`, and `signals` is as in `Deadline`."""

    team: Team
    setup: Setup
    predictor: Predictor | None
    clock: Clock
    write: bool
    keep: bool
    signals: list[int]
    result: Result = field(default_factory=Result)
    moments: dict[int, np.ndarray] = field(default_factory=dict)  # this rank's, for the gauge
    extras: dict[str, object] = field(default_factory=dict)  # more keys for the report

    @property
    def folder(self) -> Path:
        return Path(self.setup.config.output.directory)
