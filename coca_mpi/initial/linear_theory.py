"""From a config to its background, its linear spectrum and its linear field."""

from collections.abc import Mapping

import numpy as np

from coca_mpi.config.schema import Config
from coca_mpi.cosmology.background import Background, background_for
from coca_mpi.cosmology.boltzmann import camb_theory
from coca_mpi.cosmology.lattice import Lattice
from coca_mpi.cosmology.neutrinos import Neutrinos
from coca_mpi.cosmology.spectrum import LinearSpectrum, fitted_spectrum
from coca_mpi.errors import InputError
from coca_mpi.initial.linear_field import LinearField
from coca_mpi.initial.noise import Noise
from coca_mpi.initial.passes import MemoryPasses
from coca_mpi.initial.table_spectrum import box_wavenumbers, table_spectrum
from coca_mpi.io.fields import LatticeField, planes_checksum
from coca_mpi.mesh.fft import SlabFFT
from coca_mpi.parallel.communicator import Communicator


def background_of(config: Config) -> Background:
    return background_for(config.cosmology)


def needs_camb(config: Config) -> bool:
    return config.initial.power_spectrum == "camb" or config.cosmology.m_nu > 0


def _camb_theory(config: Config) -> tuple[LinearSpectrum, Neutrinos | None]:
    return camb_theory(config.cosmology, max(10.0, box_wavenumbers(config)[1]))


def neutrinos_of(config: Config) -> Neutrinos | None:
    """Return the linear response of any massive neutrinos. It depends on no input file."""
    return _camb_theory(config)[1] if config.cosmology.m_nu else None


def spectrum_of(config: Config) -> LinearSpectrum:
    """Return the linear spectrum today of the cold matter, which the particles represent."""
    c = config.cosmology
    from_camb, neutrinos = _camb_theory(config) if needs_camb(config) else (None, None)
    if config.initial.uses_table:
        matter = table_spectrum(config, background_of(config))
    elif from_camb:
        matter = from_camb if c.sigma_8 is None else from_camb.normalised(c.sigma_8)
    else:
        matter = fitted_spectrum(c.omega_m, c.omega_b, c.h, c.n_s, c.sigma_8)
    return matter.of_cold_matter(neutrinos) if neutrinos else matter


def given_field(config: Config) -> LatticeField | None:
    """Open the density or the white noise that the config names, if there is one."""
    for name in ("field", "white_noise"):
        location = getattr(config.initial, name)
        if location:
            return LatticeField(f"initial.{name}", location, config.box.particles)
    return None


def lattice_of(config: Config, spectrum: LinearSpectrum) -> Lattice:
    return Lattice.of(background_of(config), spectrum, config.box.cell, config.initial.a_start)


def linear_field_of(config: Config, spectrum: LinearSpectrum) -> LinearField:
    """Return the field that a run starts from, which has any boost for the lattice."""
    initial = config.initial
    noise = Noise(initial.seed, initial.fixed_amplitude, initial.invert_phases, initial.generator)
    a = initial.field_scale_factor or 1.0
    growth = background_of(config).growth(a) if initial.field else None
    return LinearField(
        spectrum,
        config.cosmology,
        config.box.size,
        noise,
        initial.f_nl,
        given_field(config),
        growth,
        lattice_of(config, spectrum).boost if initial.lattice_correction else None,
    )


def linear_modes(fft: SlabFFT, config: Config, spectrum: LinearSpectrum) -> np.ndarray:
    """Return this rank's rows of the true linear density's Fourier coefficients. Collective."""
    uncorrected = config.changed("initial", lattice_correction=False)
    return linear_field_of(uncorrected, spectrum).modes(MemoryPasses(fft))(*fft.rows)


def _check_unchanged(field: LatticeField, checksum: int | None) -> None:
    batches = field.finite_batches(0, field.side)
    if sum(planes_checksum(first, planes) for first, planes in batches) != checksum:
        raise InputError(f"{field.key}: {field.location} has changed since the run: put it back")


def linear_contrast(
    config: Config, spectrum: LinearSpectrum, checksums: Mapping[str, int]
) -> np.ndarray:
    """Return a run's whole linear density contrast today, (N, N, N) float32, with a mean of 0.

    A field or noise from the user must still have its checksum among the run's `checksums`.
    """
    fft = SlabFFT(Communicator(), config.box.particles)
    modes = linear_modes(fft, config, spectrum)
    if field := given_field(config):
        _check_unchanged(field, checksums.get(field.key))
    modes[0, 0, 0] = 0
    return fft.backward(modes)
