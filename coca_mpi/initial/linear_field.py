"""The linear density of a run: drawn from its seed, or made from the user's file."""

import numpy as np

from coca_mpi.config.schema import Config
from coca_mpi.cosmology.spectrum import LinearSpectrum
from coca_mpi.initial.noise import Noise, colour, gaussian_modes, mode_amplitudes, restyle
from coca_mpi.io.fields import LatticeField
from coca_mpi.mesh.fft import SlabFFT
from coca_mpi.simulation.linear_theory import background_of


def given_field(config: Config) -> LatticeField | None:
    for name in ("field", "white_noise"):
        if location := getattr(config.initial, name):
            return LatticeField(f"initial.{name}", location, config.box.particles)
    return None


def drawn_modes(
    config: Config, spectrum: LinearSpectrum, rows: tuple[int, int], threads: int = 1
) -> np.ndarray:
    """Rows of the Fourier coefficients of the linear density at a = 1, from the seed."""
    initial, side = config.initial, config.box.particles
    noise = Noise(initial.seed, initial.fixed_amplitude, initial.invert_phases)
    return gaussian_modes(
        noise, mode_amplitudes(spectrum, config.box.size, side), side, rows, threads
    )


def convert_modes(
    config: Config, spectrum: LinearSpectrum, modes: np.ndarray, first_row: int
) -> None:
    """The same, in place, from rows of the plain transform of the `given_field`."""
    initial, side = config.initial, config.box.particles
    if initial.field:
        growth = background_of(config).growth(initial.field_scale_factor or 1.0)
        modes *= np.float32(1 / (growth * side**3))
        return
    modes *= np.float32(side**-1.5)
    restyle(modes, initial.fixed_amplitude, initial.invert_phases)
    colour(modes, first_row, mode_amplitudes(spectrum, config.box.size, side))


def linear_modes(fft: SlabFFT, config: Config, spectrum: LinearSpectrum) -> np.ndarray:
    """This rank's rows. Collective."""
    field = given_field(config)
    if field is None:
        return drawn_modes(config, spectrum, fft.rows, fft.team.threads)
    modes = fft.forward(field.read(*fft.rows))
    convert_modes(config, spectrum, modes, fft.rows[0])
    return modes
