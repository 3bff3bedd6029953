"""The files of one output time."""

import json
import logging
from collections.abc import Iterator, Mapping
from pathlib import Path

from coca_mpi.catalogues.haloes import Haloes
from coca_mpi.config.reader import as_tables
from coca_mpi.config.schema import Config
from coca_mpi.cosmology.background import Background
from coca_mpi.cosmology.spectrum import LinearSpectrum
from coca_mpi.initial.noise import uniform_by_id
from coca_mpi.io.columns import write_columns
from coca_mpi.io.fields import write_grid
from coca_mpi.io.gadget import Batch, Header, write_particles
from coca_mpi.output.folder import REPORT, has_particle_file
from coca_mpi.output.observer import Observer, Pieces
from coca_mpi.output.pictures import draw_pictures
from coca_mpi.output.results import batches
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
    population = config.box.particles**3 if population is None else population
    cosmology = background.omega_m, background.omega_de, config.cosmology.h
    size = config.box.size
    tables = as_tables(config)
    return Header(a, size, population, *cosmology, tables, lightcone, background.omega_nu)


def power_mesh(config: Config) -> int:
    """The lattice; in sCOLA, halved until one rank could hold it within the memory budget."""
    if config.output.power_mesh != "auto":
        return config.output.power_mesh
    side = config.box.particles
    while side > 64 and POWER_BYTES * side**3 > config.tiling.budget:
        side //= 2
    return side


def table_files(config: Config, number: int) -> dict[str, Path]:
    """Of one output, by the name of each summary."""
    names = ["power", *["multipoles"] * config.output.redshift_space]
    names += ["halo_multipoles", "mass_function"] * config.haloes.find
    names += ["galaxy_multipoles"] * bool(config.haloes.find and config.galaxies)
    return {name: Path(config.output.directory, f"{name}_{number:03d}.txt") for name in names}


def lensing_table(config: Config, source: int) -> Path:
    return Path(config.output.directory, f"lensing_{source:03d}.txt")


def source_count(config: Config) -> int:
    """How many lensing sources the run in the config's folder had, since one table may give
    several. Without the run's report, it is the least that the config can give."""
    if not config.lensing.sources:
        return 0
    try:
        return len(json.loads(Path(config.output.directory, REPORT).read_text())["lensing"])
    except (OSError, ValueError, KeyError, TypeError):
        return len(config.lensing.sources)


def has_tables(config: Config) -> bool:
    paths = [lensing_table(config, n) for n in range(source_count(config))]
    paths += [p for n in range(len(config.output_times)) for p in table_files(config, n).values()]
    return all(path.exists() for path in paths)


class SnapshotWriter(Observer):
    """A file that an interrupted run has already completed is left as it is."""

    def __init__(
        self,
        comm: Communicator,
        config: Config,
        background: Background,
        spectrum: LinearSpectrum,
        haloes: Mapping[int, Haloes] | None = None,
    ) -> None:
        """`haloes` holds this rank's catalogue, by output number, by the time it is observed."""
        self.haloes = {} if haloes is None else haloes
        self.comm = comm
        self.config = config
        self.background = background
        self.spectrum = spectrum
        self.times = config.output_times
        self.tables = as_tables(config)
        self.folder = Path(config.output.directory)

    def observe(self, number: int, pieces: Pieces) -> None:
        comm = self.comm
        box = self.config.box
        output = self.config.output
        a = pieces.a

        def wanted(name: str) -> Path | None:
            path = self.folder / name.format(f"{number:03d}")
            done = comm.on_root(lambda: path.exists() if path.suffix else has_particle_file(path))
            return None if done else path

        def stream(share: float = 1.0) -> Iterator[Batch]:
            for batch in (batch for piece in pieces for batch in batches(piece, box, a)):
                kept = slice(None) if share == 1 else uniform_by_id(batch.ids) < share
                yield Batch(batch.ids[kept], batch.positions[kept], batch.velocities[kept])

        if output.particles and (stem := wanted("snapshot_{}")):
            count = sum(block.size for block in pieces.blocks)
            header = header_for(self.config, self.background, a)
            write_particles(comm, stem, header, count, stream(), output.files)
        if output.subsample and (stem := wanted("subsample_{}")):
            count = sum(len(batch.ids) for batch in stream(output.subsample))
            header = header_for(self.config, self.background, a, comm.total(count))
            write_particles(comm, stem, header, count, stream(output.subsample), output.files)
        if output.density_grid and (path := wanted("density_{}.hdf5")):
            contrast = density_of(comm, box.particles, output.density_grid, False, pieces).values
            contrast -= 1
            write_grid(comm, path, contrast, box.size, a, self.tables)
            del contrast
        if not comm.on_root(
            lambda: all(map(Path.exists, table_files(self.config, number).values()))
        ):
            self._measure(number, pieces)
            if comm.is_root:
                log.info("wrote output %03d, at z = %.4g, to %s", number, 1 / a - 1, self.folder)

    def _measure(self, number: int, pieces: Pieces) -> None:
        comm = self.comm
        config = self.config
        haloes = self.haloes.get(number)
        side = power_mesh(config)
        statistics = Statistics(comm, config, self.background, self.spectrum, side, pieces.a)
        tables = {}
        if config.output.redshift_space:
            tables["multipoles"] = statistics.multipoles(pieces)
        if haloes is not None:
            tables["halo_multipoles"] = statistics.halo_multipoles(haloes)
            tables["mass_function"] = statistics.mass_function(haloes)
        tables["power"] = statistics.power(pieces)
        if config.output.pictures:
            draw_pictures(comm, config, number, pieces, haloes, tables)

        def write() -> None:
            for name, path in table_files(config, number).items():
                if not path.exists():
                    write_columns(path, *tables[name], self.tables)

        comm.on_root(write)
