"""The files of one output time."""

import json
import logging
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from coca_mpi.catalogues.haloes import Haloes
from coca_mpi.config.reader import as_tables
from coca_mpi.config.schema import Config
from coca_mpi.config.tracers import suffix_of
from coca_mpi.cosmology.background import Background
from coca_mpi.cosmology.spectrum import LinearSpectrum
from coca_mpi.io.columns import write_columns
from coca_mpi.io.fields import write_grid
from coca_mpi.io.gadget import Batch, Header, write_particles
from coca_mpi.output.folder import REPORT, has_particle_file
from coca_mpi.output.observer import Observer, Pieces
from coca_mpi.output.pictures import draw_pictures
from coca_mpi.output.results import all_batches, particles_of
from coca_mpi.output.statistics import Statistics, density_of
from coca_mpi.parallel.communicator import Communicator

log = logging.getLogger(__name__)
POWER_BYTES = 28  # for each node of the power spectrum's mesh


def header_for(
    config: Config,
    background: Background,
    a: float,
    population: float | None = None,
    lightcone: bool = False,
) -> Header:
    """Return the header of a particle file, whose `population` is by default the whole lattice."""
    population = config.box.particles**3 if population is None else population
    cosmology = background.omega_m, background.omega_de, config.cosmology.h
    size = config.box.size
    tables = as_tables(config)
    return Header(a, size, population, *cosmology, tables, lightcone, background.omega_nu)


def power_mesh(config: Config) -> int:
    """Return the side of the power spectrum's mesh.

    By default it is the lattice's, halved in sCOLA until it fits one rank's memory budget.
    """
    if config.output.power_mesh != "auto":
        return config.output.power_mesh
    side = config.box.particles
    while side > 64 and POWER_BYTES * side**3 > config.tiling.budget:
        side //= 2
    return side


def table_files(config: Config, number: int) -> dict[str, Path]:
    """Return the paths of one output's tables, by the name of each statistic."""
    names = ["power"]
    if config.output.redshift_space:
        names.append("multipoles")
    if config.haloes.find:
        names += ["halo_multipoles", "mass_function"]
        names += [f"galaxy_multipoles{suffix_of(name)}" for name in config.all_tracers]
    return {name: Path(config.output.directory, f"{name}_{number:03d}.txt") for name in names}


def lensing_table(config: Config, source: int) -> Path:
    return Path(config.output.directory, f"lensing_{source:03d}.txt")


def source_count(config: Config) -> int:
    """Count the lensing sources of the run in the config's folder. One table may give several.

    Without the run's report, it is the least that the config can give.
    """
    if not config.lensing.sources:
        return 0
    try:
        return len(json.loads(Path(config.output.directory, REPORT).read_text())["lensing"])
    except (OSError, ValueError, KeyError, TypeError):
        return len(config.lensing.sources)


def has_tables(config: Config) -> bool:
    """Tell whether the config's folder has all the tables that its run writes."""
    paths = [lensing_table(config, n) for n in range(source_count(config))]
    paths += [p for n in range(len(config.output_times)) for p in table_files(config, n).values()]
    return all(path.exists() for path in paths)


def _write_snapshot(
    comm: Communicator, config: Config, background: Background, number: int, pieces: Pieces
) -> None:
    """Write all of an output's particles, unless their file is whole. Collective."""
    stem = Path(config.output.directory, f"snapshot_{number:03d}")
    if not comm.on_root(lambda: has_particle_file(stem)):
        count = sum(block.size for block in pieces.blocks)
        header = header_for(config, background, pieces.a)
        batches = all_batches(pieces, config.box)
        write_particles(comm, stem, header, count, batches, config.output.files)


@dataclass
class SnapshotWriter(Observer):
    """Writes each output's snapshot, whatever output.particles says."""

    comm: Communicator
    config: Config
    background: Background

    def __post_init__(self) -> None:
        self.times = self.config.output_times

    def observe(self, number: int, pieces: Pieces) -> None:
        _write_snapshot(self.comm, self.config, self.background, number, pieces)


def _write_particles_and_density(
    comm: Communicator, config: Config, background: Background, number: int, pieces: Pieces
) -> None:
    """Write those of an output's snapshot, subsample and density that are missing. Collective."""
    box = config.box
    output = config.output
    folder = Path(output.directory)

    def subsample(share: float) -> Iterator[Batch]:
        return (particles_of(batch, share) for batch in all_batches(pieces, box))

    if output.particles:
        _write_snapshot(comm, config, background, number, pieces)
    stem = folder / f"subsample_{number:03d}"
    if output.subsample and not comm.on_root(lambda: has_particle_file(stem)):
        count = sum(len(batch.ids) for batch in subsample(output.subsample))
        header = header_for(config, background, pieces.a, comm.total(count))
        write_particles(comm, stem, header, count, subsample(output.subsample), output.files)
    path = folder / f"density_{number:03d}.hdf5"
    if output.density_grid and not comm.on_root(path.exists):
        contrast = density_of(comm, box.particles, output.density_grid, False, pieces).values
        contrast -= 1
        write_grid(comm, path, contrast, box.size, pieces.a, as_tables(config))


def write_output(
    comm: Communicator,
    config: Config,
    background: Background,
    spectrum: LinearSpectrum,
    number: int,
    pieces: Pieces,
    haloes: Haloes | None,
) -> None:
    """Write an output's particles, density, statistics and pictures. Collective.

    A file that an interrupted run has already completed is left as it is.
    """
    _write_particles_and_density(comm, config, background, number, pieces)
    paths = table_files(config, number)
    if comm.on_root(lambda: all(path.exists() for path in paths.values())):
        return
    statistics = Statistics(comm, config, background, spectrum, power_mesh(config), pieces.a)
    tables = {}
    if config.output.redshift_space:
        tables["multipoles"] = statistics.multipoles(pieces)
    if haloes is not None:
        tables["halo_multipoles"] = statistics.halo_multipoles(haloes)
        tables["mass_function"] = statistics.mass_function(haloes)
    tables["power"] = statistics.power(pieces)
    if config.output.pictures:
        draw_pictures(comm, config, number, pieces, haloes, tables)

    def write_tables() -> None:
        for name, path in paths.items():
            if not path.exists():
                write_columns(path, *tables[name], as_tables(config))
        z = 1 / pieces.a - 1
        log.info("wrote output %03d, at z = %.4g, to %s", number, z, Path(config.output.directory))

    comm.on_root(write_tables)
