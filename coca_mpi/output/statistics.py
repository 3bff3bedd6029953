"""The statistics of one output time, as tables."""

import logging
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from coca_mpi.analysis.density import Density
from coca_mpi.analysis.power import estimator_notes, spectra
from coca_mpi.analysis.redshift_space import (
    Multipoles,
    halo_modes,
    in_redshift_space,
    multipoles,
    shift_per_velocity,
)
from coca_mpi.catalogues.columns import Catalogue
from coca_mpi.catalogues.haloes import Haloes, longest
from coca_mpi.catalogues.mass_function import FIT, fitted_abundance, mass_function
from coca_mpi.config.schema import Config
from coca_mpi.cosmology.background import CRITICAL_DENSITY, Background
from coca_mpi.cosmology.spectrum import LinearSpectrum
from coca_mpi.dynamics.particles import Particles
from coca_mpi.io.columns import NotedColumns, read_columns_config
from coca_mpi.mesh.fft import SlabFFT
from coca_mpi.output.observer import Pieces
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.regions import EMPTY
from coca_mpi.parallel.routing import in_rounds

log = logging.getLogger(__name__)
_COLD = "cold dark matter and baryons"


def density_of(
    comm: Communicator, particles: int, side: int, interlace: bool, pieces: Pieces
) -> Density:
    """Assign the `pieces` of a `particles`³ lattice to a mesh of `side`³. Collective."""
    total = Density(comm, particles, side, interlace)
    for piece in in_rounds(comm, pieces, Particles.empty(EMPTY)):
        total.add(piece.block, piece.x, piece.span)
    return total


def _multipole_columns(measured: Multipoles) -> dict[str, np.ndarray]:
    titles = ("k[h/Mpc]", "P0[(Mpc/h)^3]", "P2[(Mpc/h)^3]", "P4[(Mpc/h)^3]", "modes")
    return dict(zip(titles, measured, strict=True))


def tracer_multipoles(
    fft: SlabFFT,
    size: float,
    tracers: Catalogue,
    subject: str,
    a: float,
    shift: float,
    interlace: bool,
) -> NotedColumns:
    """Tabulate the multipoles of a box's tracers, whose `subject` is "haloes" or "galaxies".

    `shift` is `shift_per_velocity`, or 0 for real space. Collective.
    """
    modes = halo_modes(fft, size, tracers, shift, interlace)
    count = fft.comm.total(len(tracers))
    space = f"{'redshift' if shift else 'real'} space, along the z axis"
    notes = [f"Multipoles of {count} {subject} in {space}, at z = {1 / a - 1:.6g}"]
    if count:
        notes += estimator_notes(fft.side, size, count ** (1 / 3), interlace)
    else:
        notes.append(f"With no {subject}, P is undefined")
    return NotedColumns(notes, _multipole_columns(multipoles(fft, size, modes)))


def read_sampling(path: Path) -> dict[str, float]:
    """Return the count and the shot noise of a run's multipoles of haloes or galaxies, by title.

    Any other table has neither. The shot noise is NaN if the count is 0.
    """
    stated = re.match(r"# Multipoles of (\d+) ", path.read_text("utf-8"))
    if not stated:
        return {}
    count = int(stated[1])
    volume = read_columns_config(path)["box"]["size"] ** 3
    return {"count": count, "shot_noise[(Mpc/h)^3]": volume / count if count else np.nan}


def run_multipoles(
    comm: Communicator,
    config: Config,
    background: Background,
    side: int,
    a: float,
    tracers: Catalogue,
    subject: str,
) -> NotedColumns:
    """Tabulate the tracers' multipoles as a config asks, on a mesh of `side`³. Collective."""
    fft = SlabFFT(comm, side, config.parallel.fft_engine)
    output = config.output
    shift = shift_per_velocity(background, a) if output.redshift_space else 0.0
    return tracer_multipoles(fft, config.box.size, tracers, subject, a, shift, output.interlace)


@dataclass(frozen=True)
class Statistics:
    """Tabulates a box's statistics at the scale factor `a`, with spectra on a mesh of `side`³.

    Every public method is collective.
    """

    comm: Communicator
    config: Config
    background: Background
    spectrum: LinearSpectrum
    side: int
    a: float

    def power(self, pieces: Pieces) -> NotedColumns:
        box = self.config.box
        fft, modes = self._modes(pieces)
        measured = spectra(fft, box.size, modes)
        k = measured.k
        neutrinos = self.spectrum.neutrinos
        growth = neutrinos.growth(k, self.a) if neutrinos else self.background.growth(self.a)
        linear = self.spectrum(k) * growth**2
        columns = {
            "k[h/Mpc]": k,
            "P[(Mpc/h)^3]": measured.first,
            "modes": measured.modes,
            "P_linear[(Mpc/h)^3]": linear,
        }
        notes = [self._title("Matter power spectrum"), *self._estimator_notes()]
        if neutrinos:
            share = neutrinos.all_matter(k, self.a) ** 2
            columns["P_total[(Mpc/h)^3]"] = share * measured.first
            columns["P_total_linear[(Mpc/h)^3]"] = share * linear
            notes.insert(
                1, f"P and P_linear are of {_COLD}; P_total is of all matter, with neutrinos"
            )
        return NotedColumns(notes, columns)

    def multipoles(self, pieces: Pieces) -> NotedColumns:
        def shifted(index: int) -> Particles:
            return in_redshift_space(pieces.load(index), self.background, self.a)

        box = self.config.box
        fft, modes = self._modes(Pieces(self.a, pieces.blocks, shifted))
        matter = _COLD if self.spectrum.neutrinos else "matter"
        title = self._title(f"Multipoles of {matter} in redshift space, along the z axis,")
        columns = _multipole_columns(multipoles(fft, box.size, modes))
        return NotedColumns([title, *self._estimator_notes()], columns)

    def halo_multipoles(self, haloes: Haloes) -> NotedColumns:
        comm = self.comm
        config = self.config
        options = config.haloes
        if options.sample_mass:
            haloes = haloes.taken(haloes.masses >= options.sample_mass)
        elif options.sample_density:
            wanted = round(options.sample_density * config.box.size**3)
            found = comm.total(len(haloes))
            if found < wanted and comm.is_root:
                log.warning("haloes.sample_density asks for %d haloes, of %d", wanted, found)
            haloes = longest(comm, haloes, wanted)
        return run_multipoles(comm, config, self.background, self.side, self.a, haloes, "haloes")

    def mass_function(self, haloes: Haloes) -> NotedColumns:
        box = self.config.box
        options = self.config.haloes
        mass = 1e10 * CRITICAL_DENSITY * self.background.omega_cb * box.cell**3
        found = mass_function(self.comm, haloes.lengths, options.min_particles, mass, box.size)
        fit = fitted_abundance(self.spectrum, self.background, self.a, found.edges)
        columns = {
            "M[Msun/h]": found.masses,
            "dn/dlnM[(h/Mpc)^3]": found.abundance,
            "haloes": found.counts,
            "dn/dlnM_fit[(h/Mpc)^3]": fit,
            "M_low[Msun/h]": found.edges[:-1],
            "M_high[Msun/h]": found.edges[1:],
        }
        notes = [
            self._title(f"Friends-of-friends mass function, b = {options.linking_length:g},"),
            f"Masses are whole particles of {mass:.6g} Msun/h, with no correction",
            f"The fit is the mean over each bin of {FIT}",
        ]
        return NotedColumns(notes, columns)

    def _modes(self, pieces: Pieces) -> tuple[SlabFFT, np.ndarray]:
        particles = self.config.box.particles
        interlace = self.config.output.interlace
        density = density_of(self.comm, particles, self.side, interlace, pieces)
        # It is made only now, so that its buffers and the mass assignment's are not held at once.
        fft = SlabFFT(self.comm, self.side, self.config.parallel.fft_engine)
        return fft, density.modes(fft)

    def _title(self, subject: str) -> str:
        return f"{subject} at z = {1 / self.a - 1:.6g}"

    def _estimator_notes(self) -> list[str]:
        box = self.config.box
        return estimator_notes(self.side, box.size, box.particles, self.config.output.interlace)
