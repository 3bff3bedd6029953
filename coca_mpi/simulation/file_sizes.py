"""The bytes of each kind of file that a run leaves."""

import numpy as np

from coca_mpi.analysis.mass_function import fitted_abundance
from coca_mpi.cosmology.background import CRITICAL_DENSITY
from coca_mpi.output.lightcone import SHELL_BYTES, map_pixels
from coca_mpi.output.snapshots import power_mesh
from coca_mpi.simulation.setup import Setup

STORED, CROSSING = 32, 36  # for a particle in a snapshot, and on a light-cone
_HALO = 180  # in a catalogue
_HEADER = 11_000  # of an HDF5 or FITS file, with the config
_TABLE, _TABLE_ROW = 2000, 70  # of a text table; the run's report is about as large as a short one
_PICTURE = 600_000  # from 128 particles a side; fewer give a smoother one, which packs better


def cone_particles(setup: Setup) -> float:
    return setup.cone.volume / setup.config.box.cell**3 if setup.cone else 0.0


def halo_count(setup: Setup) -> float:
    """In all outputs, by the fit to N-body runs. Mesh forces alone make about a third as many."""
    config, box, least = setup.config, setup.config.box, setup.config.haloes.min_particles
    if not (config.haloes.find and config.output_times) or least > box.particles**3:
        return 0.0
    mass = 1e10 * CRITICAL_DENSITY * setup.background.omega_cb * box.cell**3
    edges = mass * np.geomspace(least - 0.5, min(1000 * least, box.particles**3), 8)
    times = np.reshape(config.output_times, (-1, 1, 1))
    abundance = fitted_abundance(setup.spectrum, setup.background, times, edges)
    by_chance = 1 + 3 / least  # the fit knows nothing of loose groups of a few particles
    return by_chance * box.size**3 * float(np.sum(abundance @ np.diff(np.log(edges))))


def file_sizes(setup: Setup) -> dict[str, float]:
    """By kind, for all output times together. Kinds that the run does not write are left out."""
    config, output, side = setup.config, setup.config.output, setup.config.box.particles
    times, haloes = len(output.redshifts), config.haloes.find
    pixels = map_pixels(config, setup.cone)
    headers = _HEADER * (1 if output.files == "auto" else output.files)
    spectra = 1 + output.redshift_space + haloes
    tables = spectra * (_TABLE + _TABLE_ROW * power_mesh(config) / 2) + haloes * _TABLE
    pictures = 2 * times * output.pictures + bool(pixels)

    def particles(size: float) -> float:
        return size and size + headers

    sizes = {
        "snapshots": times * particles(STORED * side**3 * output.particles),
        "subsamples": times * particles(STORED * side**3 * (output.subsample or 0)),
        "grids": times * (4 * output.density_grid**3 + _HEADER) if output.density_grid else 0,
        "haloes": _HALO * halo_count(setup) + times * haloes * _HEADER,
        "light-cone": particles(CROSSING * cone_particles(setup)),
        "shells": config.lightcone.shells * (SHELL_BYTES * pixels + _HEADER) if pixels else 0,
        "pictures": pictures * _PICTURE * min(1, side / 128) ** 0.4,
        "tables": times * tables + _TABLE,
    }
    return {kind: size for kind, size in sizes.items() if size}
