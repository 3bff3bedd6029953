"""What the two modes of running are given, and what they give back."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from coca_mpi.analysis.haloes import Haloes
from coca_mpi.emulator.inference import Predictor
from coca_mpi.io.gadget import Batch
from coca_mpi.output.clock import Clock
from coca_mpi.output.haloes import HaloFinder
from coca_mpi.output.observer import Keeper, Observer
from coca_mpi.output.results import Snapshot
from coca_mpi.output.snapshots import SnapshotWriter
from coca_mpi.parallel.team import Team
from coca_mpi.simulation.setup import Setup


@dataclass(frozen=True)
class Job:
    """`write` makes files, `keep` returns the particles, and `signals` is as in `Deadline`."""

    team: Team
    setup: Setup
    predictor: Predictor | None
    clock: Clock
    write: bool
    keep: bool
    signals: list[int]

    @property
    def folder(self) -> Path:
        return Path(self.setup.config.output.directory)


class Products(NamedTuple):
    """This rank's share of a run's results. `moments` are for the gauge, by stage."""

    snapshots: list[Snapshot]
    lightcone: Batch | None
    moments: dict[int, np.ndarray]
    tiles: dict[str, Any] | None = None  # sCOLA's totals, for the report


class SnapshotOutputs:
    """The observers of a job's snapshots. Both modes use these, so a new output is added here.

    `scratch` is sCOLA's folder for what does not fit in memory.
    """

    def __init__(self, job: Job, scratch: Path | None = None) -> None:
        team, setup, config = job.team, job.setup, job.setup.config
        self._box = config.box
        self._keeper = Keeper(setup.snapshot_times if job.keep else ())
        self.observers: list[Observer] = [self._keeper]
        self._haloes: dict[int, Haloes] = {}
        if config.haloes.find:
            times = setup.snapshot_times if job.keep else config.output_times
            write = job.write and bool(config.output_times)
            finder = HaloFinder(team, config, setup.background, times, job.clock, write, scratch)
            self._haloes = finder.found
            self.observers.append(finder)
        if job.write:
            writer = SnapshotWriter(team, config, setup.background, setup.spectrum, self._haloes)
            self.observers.append(writer)

    @property
    def times(self) -> set[float]:
        return {a for observer in self.observers for a in observer.times}

    def snapshots(self) -> list[Snapshot]:
        times = self._keeper.times
        return [
            Snapshot(self._box, pieces, self._haloes.get(times.index(pieces.a)))
            for pieces in self._keeper.kept
        ]
