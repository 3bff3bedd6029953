"""What either mode is given: a job, and its observers."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from coca_mpi.assembly.setup import Setup
from coca_mpi.catalogues.abundance import abundance_times
from coca_mpi.emulator.inference import Predictor
from coca_mpi.output.abundance import AbundanceCounter
from coca_mpi.output.clock import Clock
from coca_mpi.output.galaxies import GalaxyMaker
from coca_mpi.output.haloes import HaloFinder
from coca_mpi.output.lightcone import ConeOutput
from coca_mpi.output.observer import BlockOutput, Keeper, Observer
from coca_mpi.output.results import Result, Snapshot
from coca_mpi.output.snapshots import SnapshotWriter
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.sky.lensing import LensingMaps


@dataclass(frozen=True)
class Job:
    """`write` makes files, `keep` returns the particles, and `signals` is as in `Deadline`.

    `scratch` is the folder, if the mode has one, for what does not fit in memory.
    """

    comm: Communicator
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


class _FromTheCone(Observer):
    """Makes galaxies and lensing maps, once the cone's haloes and shells are whole."""

    def __init__(self, job: Job, cone: ConeOutput, galaxies: GalaxyMaker) -> None:
        self._job = job
        self._cone = cone
        self._galaxies = galaxies
        self.lensing: list[LensingMaps] = []

    def finish(self, block_output: BlockOutput) -> None:
        setup = self._job.setup
        output = self._cone
        if setup.config.galaxies and output.haloes is not None:
            abundance = output.counter.abundance()
            self._galaxies.fill_cone(output.cone, output.haloes, setup.sky.n_of_z, abundance)
        self._job.comm.on_root(self._lens)

    def _lens(self) -> None:
        job = self._job
        shells = self._cone.maps
        for number, lens in enumerate(job.setup.lenses):
            assert shells is not None
            maps = lens.maps(shells.mass)
            if job.write:
                lens.write(number, maps)
            if job.keep:
                self.lensing.append(maps)
            del maps


class Outputs:
    """The observers of a job. Both modes take these, so a new output is added here."""

    def __init__(self, job: Job) -> None:
        comm, setup, config = job.comm, job.setup, job.setup.config
        self._box = config.box
        self._keeper = Keeper(setup.snapshot_times if job.keep else ())
        self.observers: list[Observer] = [self._keeper]
        times = setup.snapshot_times if job.keep else config.output_times
        if not config.haloes.find:
            times = []
        write = job.write and bool(config.output_times)
        finder = HaloFinder(comm, config, setup.background, times, job.clock, write, job.scratch)
        self._haloes = finder.found
        self.observers.append(finder)
        self.galaxies = GalaxyMaker(
            comm, config, setup.background, job.write, job.keep, self._haloes, times
        )
        if config.galaxies:
            self.observers.append(self.galaxies)
        if job.write:
            writer = SnapshotWriter(comm, config, setup.background, setup.spectrum, self._haloes)
            self.observers.append(writer)
        self._cone: ConeOutput | None = None
        if setup.cone:
            counter = AbundanceCounter(finder, abundance_times(config, setup.cone_nodes))
            options = job.clock, job.write, job.keep, job.scratch, counter
            self._cone = ConeOutput(comm, config, setup.cone, setup.cone_nodes, *options)
            self._from_cone = _FromTheCone(job, self._cone, self.galaxies)
            self.observers += [counter, self._cone, self._from_cone]

    def result(self, report: dict[str, Any]) -> Result:
        galaxies = self.galaxies
        cone = self._cone
        snapshots = []
        for pieces in self._keeper.kept:
            number = self._keeper.times.index(pieces.a)
            catalogues = self._haloes.get(number), galaxies.in_boxes.get(number)
            snapshots.append(Snapshot(self._box, pieces, *catalogues))
        if cone is None:
            return Result(snapshots, report)
        return Result(
            snapshots,
            report,
            cone.crossed,
            cone.haloes,
            galaxies.on_cone,
            galaxies.survey,
            galaxies.randoms,
            self._from_cone.lensing,
        )
