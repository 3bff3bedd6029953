"""From a config to its background, its linear spectrum and its linear field."""

from functools import lru_cache

import numpy as np

from coca_mpi.config.schema import Config, Cosmology
from coca_mpi.cosmology.background import Background, radiation_density
from coca_mpi.cosmology.boltzmann import camb_spectrum
from coca_mpi.cosmology.spectrum import LinearSpectrum, fitted_spectrum
from coca_mpi.errors import InputError
from coca_mpi.initial.linear_field import LinearField
from coca_mpi.initial.noise import Noise
from coca_mpi.initial.passes import MemoryPasses
from coca_mpi.io.fields import LatticeField
from coca_mpi.mesh.fft import SlabFFT
from coca_mpi.simulation.table_spectrum import box_wavenumbers, table_spectrum


@lru_cache(maxsize=64)
def _background(c: Cosmology) -> Background:
    omega_r = radiation_density(c.h, c.n_eff) if c.radiation else 0.0
    background = Background(c.omega_m, c.omega_k, omega_r, c.w0, c.wa)
    if c.w0 + c.wa > -0.1 and abs(background.omega_de) > 1e-12:
        raise InputError(
            f"cosmology.w0 + cosmology.wa is {c.w0 + c.wa:g}; it must be below -0.1, or dark "
            "energy would matter in the early universe"
        )
    if np.any(background.expansion_squared(np.geomspace(1e-5, 1.02, 2000)) <= 1e-3):
        raise InputError("with this cosmology.omega_k and omega_m, the universe stops expanding")
    return background


def background_of(config: Config) -> Background:
    return _background(config.cosmology)


def spectrum_of(config: Config) -> LinearSpectrum:
    c = config.cosmology
    if config.initial.uses_table:
        return table_spectrum(config, background_of(config))
    assert c.sigma_8 is not None
    if config.initial.power_spectrum == "camb":
        return camb_spectrum(c, max(10.0, box_wavenumbers(config)[1])).normalised(c.sigma_8)
    return fitted_spectrum(c.omega_m, c.omega_b, c.h, c.n_s, c.sigma_8)


def given_field(config: Config) -> LatticeField | None:
    for name in ("field", "white_noise"):
        if location := getattr(config.initial, name):
            return LatticeField(f"initial.{name}", location, config.box.particles)
    return None


def linear_field_of(config: Config, spectrum: LinearSpectrum) -> LinearField:
    initial = config.initial
    noise = Noise(initial.seed, initial.fixed_amplitude, initial.invert_phases)
    a = initial.field_scale_factor or 1.0
    growth = background_of(config).growth(a) if initial.field else None
    return LinearField(spectrum, config.box.size, noise, given_field(config), growth)


def linear_modes(fft: SlabFFT, config: Config, spectrum: LinearSpectrum) -> np.ndarray:
    """This rank's rows of the linear density's Fourier coefficients. Collective."""
    return linear_field_of(config, spectrum).modes(MemoryPasses(fft))(*fft.rows)
