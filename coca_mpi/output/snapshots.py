"""The files of one output time."""

import logging
from collections.abc import Iterator, Mapping
from itertools import chain, islice, repeat
from pathlib import Path

import numpy as np

from coca_mpi.analysis.density import Density
from coca_mpi.analysis.haloes import Haloes
from coca_mpi.analysis.power import estimator_notes, spectra
from coca_mpi.config.reader import as_tables
from coca_mpi.config.schema import Config
from coca_mpi.cosmology.background import Background
from coca_mpi.cosmology.spectrum import LinearSpectrum
from coca_mpi.dynamics.particles import Particles
from coca_mpi.initial.noise import uniform_by_id
from coca_mpi.io.columns import write_columns
from coca_mpi.io.gadget import Batch, Header, write_particles
from coca_mpi.io.grids import write_grid
from coca_mpi.mesh.fft import SlabFFT
from coca_mpi.output.folder import has_particle_file
from coca_mpi.output.observer import Observer, Pieces
from coca_mpi.output.results import batches
from coca_mpi.parallel.regions import EMPTY
from coca_mpi.parallel.team import Team

log = logging.getLogger(__name__)
_SLICE = 16.0  # Mpc/h through which the picture looks
POWER_BYTES = 28  # for each node of the power spectrum's mesh


def header_for(
    config: Config, background: Background, a: float, population: int | None = None,
    lightcone: bool = False,
) -> Header:  # fmt: skip
    population = config.box.particles**3 if population is None else population
    cosmology = background.omega_m, background.omega_de, config.cosmology.h
    return Header(a, config.box.size, population, *cosmology, as_tables(config), lightcone)


def power_mesh(config: Config) -> int:
    """The lattice; in sCOLA, halved until one rank could hold it within the memory budget."""
    if config.output.power_mesh != "auto":
        return config.output.power_mesh
    side, budget = config.box.particles, config.tiling.memory_gb * 2**30
    while config.tiling.mode == "scola" and side > 64 and POWER_BYTES * side**3 > budget:
        side //= 2
    return side


def density_of(team: Team, particles: int, side: int, interlace: bool, pieces: Pieces) -> Density:
    """Ranks may have different numbers of pieces. Collective."""
    total, rounds = Density(team, particles, side, interlace), team.allgather(len(pieces.blocks))
    for piece in islice(chain(pieces, repeat(Particles.empty(EMPTY))), max(rounds)):
        total.add(piece.block, piece.x, piece.span)
    return total


class SnapshotWriter(Observer):
    """A file that an interrupted run has already completed is left as it is."""

    def __init__(
        self, team: Team, config: Config, background: Background, spectrum: LinearSpectrum,
        haloes: Mapping[int, Haloes] | None = None,
    ) -> None:  # fmt: skip
        """`haloes` holds this rank's catalogue, by output number, by the time it is observed."""
        self.haloes = {} if haloes is None else haloes
        self.team, self.config, self.background, self.spectrum = team, config, background, spectrum
        self.times, self.tables = config.output_times, as_tables(config)
        self.folder = Path(config.output.directory)

    def observe(self, number: int, pieces: Pieces) -> None:
        team, box, output, a = self.team, self.config.box, self.config.output, pieces.a

        def wanted(name: str) -> Path | None:
            path = self.folder / name.format(f"{number:03d}")
            done = team.on_leader(lambda: path.exists() if path.suffix else has_particle_file(path))
            return None if done else path

        def density(side: int, interlace: bool) -> Density:
            return density_of(team, box.particles, side, interlace, pieces)

        def stream(share: float = 1.0) -> Iterator[Batch]:
            for batch in (batch for piece in pieces for batch in batches(piece, box, a)):
                kept = slice(None) if share == 1 else uniform_by_id(batch.ids) < share
                yield Batch(batch.ids[kept], batch.positions[kept], batch.velocities[kept])

        if output.particles and (stem := wanted("snapshot_{}")):
            count = sum(block.size for block in pieces.blocks)
            write_particles(
                team,
                stem,
                header_for(self.config, self.background, a),
                count,
                stream(),
                output.files,
            )
        if output.subsample and (stem := wanted("subsample_{}")):
            count = sum(len(batch.ids) for batch in stream(output.subsample))
            header = header_for(self.config, self.background, a, sum(team.allgather(count)))
            write_particles(team, stem, header, count, stream(output.subsample), output.files)
        if output.density_grid and (path := wanted("density_{}.hdf5")):
            contrast = density(output.density_grid, False).values
            contrast -= 1
            write_grid(team, path, contrast, box.size, a, self.tables)
            del contrast
        if path := wanted("power_{}.txt"):
            measured = density(power_mesh(self.config), output.interlace)
            self._picture(self.folder / f"density_{number:03d}.png", a, measured)
            self._power(path, a, measured)
            if team.leads:
                log.info("wrote output %03d, at z = %.4g, to %s", number, 1 / a - 1, self.folder)

    def _picture(self, path: Path, a: float, density: Density) -> None:
        box = self.config.box
        planes = int(np.clip(round(_SLICE / box.size * density.side), 1, density.side))
        column = density.slice(planes)
        thickness = planes * box.size / density.side
        title = (
            f"{self.config.time.method.upper()}, z = {1 / a - 1:.3g}, {thickness:.3g} Mpc/h thick"
        )

        def draw() -> None:
            from coca_mpi.io.figures import density_figure, save_figure

            save_figure(density_figure(column, box.size, title), path, self.tables)

        self.team.on_leader(draw)

    def _power(self, path: Path, a: float, density: Density) -> None:
        box = self.config.box
        fft = SlabFFT(self.team, density.side, self.config.parallel.fft_engine)
        measured = spectra(fft, box.size, density.modes(fft))
        notes = estimator_notes(density.side, box.size, box.particles, self.config.output.interlace)
        notes.insert(0, f"Matter power spectrum at z = {1 / a - 1:.6g}")
        columns = {
            "k[h/Mpc]": measured.k,
            "P[(Mpc/h)^3]": measured.first,
            "modes": measured.modes,
            "P_linear[(Mpc/h)^3]": self.spectrum(measured.k) * self.background.growth(a) ** 2,
        }
        self.team.on_leader(lambda: write_columns(path, notes, columns, self.tables))
