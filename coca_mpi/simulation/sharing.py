"""Makes a run from the simulation of another, which differs only in what is made from it."""

import json
import os
import shutil
from functools import partial
from pathlib import Path

from coca_mpi.assembly.job import Job
from coca_mpi.assembly.setup import Setup
from coca_mpi.config.schema import Config
from coca_mpi.config.syntax import JsonDict
from coca_mpi.errors import InputError
from coca_mpi.io.archives import reading
from coca_mpi.io.files import atomic, writing
from coca_mpi.io.gadget import file_names
from coca_mpi.io.groups import CONE_HALOES, StoredCatalogue, catalogue_name
from coca_mpi.io.removal import remove
from coca_mpi.output import folder
from coca_mpi.output.clock import Clock
from coca_mpi.output.finished import FinishedRun, reading_run
from coca_mpi.output.galaxies import GalaxyMaker
from coca_mpi.output.lensing_ranks import make_maps
from coca_mpi.output.record import INCIDENTAL, first_difference
from coca_mpi.output.shells import read_shell_mass, shell_path
from coca_mpi.output.snapshots import table_files
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.simulation.afterwards import fill_stored
from coca_mpi.simulation.driver import complete_folder, job_without_network
from coca_mpi.simulation.report import conclude_from
from coca_mpi.simulation.resolve import prepare
from coca_mpi.sky.inputs import has_healpy
from coca_mpi.version import __version__


def has_simulation(config: Config, snapshots: bool) -> bool:
    """Tell whether a run's folder still has all that its simulation wrote.

    With `snapshots`, it must have those whatever output.particles says.
    """
    directory = Path(config.output.directory)
    output = config.output
    cone = config.lightcone
    paths = [directory / folder.REPORT]
    stems = []  # of particles, which may be in several files
    for number in range(len(config.output_times)):
        paths += table_files(config, number).values()
        if config.haloes.find:
            paths.append(directory / catalogue_name(number))
        if output.density_grid:
            paths.append(directory / f"density_{number:03d}.hdf5")
        if output.particles or snapshots:
            stems.append(directory / f"snapshot_{number:03d}")
        if output.subsample:
            stems.append(directory / f"subsample_{number:03d}")
    if cone.z_max is not None:
        if has_healpy():
            paths += [shell_path(directory, shell) for shell in range(cone.shells)]
        if cone.haloes:
            paths.append(directory / CONE_HALOES)
        if cone.share:
            stems.append(directory / "lightcone")
    has_particles = (any(file_names(stem, n)[0].exists() for n in (1, 2)) for stem in stems)
    return all(path.exists() for path in paths) and all(has_particles)


def _shared_report(source: FinishedRun, setup: Setup) -> JsonDict | None:
    """Return the report of `source`, if its simulation is the one that `setup` would make."""
    path = source.folder / folder.REPORT
    with reading(path):
        report = json.loads(path.read_text())
    ours = setup.checksums
    inputs = [key for key in {*ours, *source.checksums} if not folder.is_product_key(key)]
    if any(ours.get(key) != source.checksums.get(key) for key in inputs):
        return None
    free = (*INCIDENTAL, *folder.PRODUCT_KEYS, *inputs)
    if first_difference(source.tables, setup.record.card["config"], free):
        return None
    if setup.cone and setup.config.lightcone.haloes:
        haloes = StoredCatalogue.open(source.folder / CONE_HALOES)
        if not haloes or bool(haloes.abundance) != setup.config.counts_box_haloes:
            return None
    return report if report.get("coca_mpi_version") == __version__ else None


def _link(source: Path, target: Path) -> None:
    """Give a file a second name, or copy it where the file system has no hard links."""
    with writing(target):
        try:
            os.link(source, target)
        except OSError:
            with open(source, "rb") as original, atomic(target) as copy:
                shutil.copyfileobj(original, copy)


def _take_simulation(setup: Setup, source: Path, state: str, snapshots: bool) -> None:
    """Begin a run's folder with the simulation's files from the folder `source`."""
    directory = Path(setup.config.output.directory)
    folder.begin(setup.record, state)
    for path in folder.simulation_files(directory):
        remove(path)
    paths = set(folder.simulation_files(source))
    if not (snapshots or setup.config.output.particles):
        paths -= set(folder.snapshot_files(source))
    if not setup.config.output.pictures:
        paths -= set(source.glob("*_*.png"))
    # The first of several files stands for them all, so it comes last.
    for path in sorted(paths, reverse=True):
        _link(path, directory / path.name)


def _halo_catalogues(setup: Setup) -> tuple[list[StoredCatalogue], StoredCatalogue | None]:
    """Open the haloes of a run's outputs, and those of its cone if it has any."""
    config = setup.config

    def opened(name: str) -> StoredCatalogue:
        path = Path(config.output.directory, name)
        if stored := StoredCatalogue.open(path):
            return stored
        raise InputError(f"{path} is missing, or is not a catalogue of haloes")

    outputs = len(config.output_times) if config.haloes.find else 0
    boxes = [opened(catalogue_name(number)) for number in range(outputs)]
    return boxes, opened(CONE_HALOES) if setup.cone and config.lightcone.haloes else None


def _make_products(job: Job) -> GalaxyMaker:
    """Write the galaxies, surveys and lensing maps of the simulation in the folder. Collective."""
    comm = job.comm
    setup = job.setup
    galaxies = GalaxyMaker(comm, setup.config, setup.background, write=True, keep=False)
    if setup.config.all_tracers:
        boxes, cone_haloes = comm.on_root(lambda: _halo_catalogues(setup))
        fill_stored(galaxies, boxes, cone_haloes, setup.cone, setup.sky)
    mass_of = partial(read_shell_mass, job.folder)
    make_maps(comm, setup.lenses, mass_of, job.free_bytes, write=True, keep=False)
    return galaxies


def run_from(
    comm: Communicator,
    config: Config,
    source: Path,
    overwrite: bool,
    resume: bool,
    snapshots: bool,
    clock: Clock,
) -> JsonDict | None:
    """Make a run's files from the finished run in `source`, and return its report. Collective.

    If the two would not have the same simulation, nothing is done, and None is returned.
    """
    with folder.owned(comm, config), reading_run(comm, source) as finished:
        setup = prepare(comm, config, resumed=[config.output.directory] if resume else [])
        state = comm.on_root(lambda: folder.inspect(setup.record, overwrite, resume))
        first_report = comm.on_root(lambda: _shared_report(finished, setup))
        if first_report is None or state == "finished":
            return None
        job = job_without_network(comm, setup, clock, signals=[])
        clock.switch("output")
        comm.on_root(lambda: _take_simulation(setup, source, state, snapshots))
        galaxies = _make_products(job)
        report = conclude_from(job, first_report, galaxies)
        comm.on_root(lambda: complete_folder(setup, report))
    return report
