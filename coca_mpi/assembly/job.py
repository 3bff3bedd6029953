"""What either mode is given: a job, and its observers."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from coca_mpi.analysis.haloes import Haloes
from coca_mpi.assembly.setup import Setup
from coca_mpi.emulator.inference import Predictor
from coca_mpi.output.clock import Clock
from coca_mpi.output.haloes import HaloFinder
from coca_mpi.output.lightcone import ConeOutput
from coca_mpi.output.observer import Keeper, Observer
from coca_mpi.output.results import Result, Snapshot
from coca_mpi.output.snapshots import SnapshotWriter
from coca_mpi.parallel.team import Team


@dataclass(frozen=True)
class Job:
    """`write` makes files, `keep` returns the particles, and `signals` is as in `Deadline`.

    `scratch` is the folder, if the mode has one, for what does not fit in memory.
    """

    team: Team
    setup: Setup
    predictor: Predictor | None
    clock: Clock
    write: bool
    keep: bool
    signals: list[int]
    scratch: Path | None = None

    @property
    def folder(self) -> Path:
        return Path(self.setup.config.output.directory)


class Outputs:
    """The observers of a job. Both modes take these, so a new output is added here."""

    def __init__(self, job: Job) -> None:
        team, setup, config = job.team, job.setup, job.setup.config
        self._box = config.box
        self._keeper = Keeper(setup.snapshot_times if job.keep else ())
        self.observers: list[Observer] = [self._keeper]
        self._haloes: dict[int, Haloes] = {}
        if config.haloes.find:
            times = setup.snapshot_times if job.keep else config.output_times
            write = job.write and bool(config.output_times)
            finder = HaloFinder(
                team, config, setup.background, times, job.clock, write, job.scratch
            )
            self._haloes = finder.found
            self.observers.append(finder)
        if job.write:
            writer = SnapshotWriter(team, config, setup.background, setup.spectrum, self._haloes)
            self.observers.append(writer)
        self._cone = setup.cone and ConeOutput(
            config, setup.cone, setup.cone_nodes, job.write, job.keep
        )
        self.observers += [self._cone] if self._cone else []

    def result(self, report: dict[str, Any]) -> Result:
        times = self._keeper.times
        snapshots = [
            Snapshot(self._box, pieces, self._haloes.get(times.index(pieces.a)))
            for pieces in self._keeper.kept
        ]
        return Result(snapshots, report, self._cone.crossed if self._cone else None)
