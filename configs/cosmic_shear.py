"""A tomographic data vector of cosmic shear, for `run --summary`; see docs/cosmic-shear.md."""

from pathlib import Path
from types import SimpleNamespace

import glass
import healpy
import numpy as np
import pyccl
from glass.galaxies import _kappa_ia_nla  # GLASS has not yet given it a public name

Z, *DNDZ = np.loadtxt(Path(__file__).with_name("cosmic_shear_nz.txt")).T
GALAXIES = 1.4 * (60 * 180 / np.pi) ** 2  # in a steradian, for each bin
SIGMA_E = 0.26  # of each component of the ellipticity
A_IA = 0.5  # the amplitude of non-linear alignments
BANDS = (30, 60, 100, 150, 220)  # edges in ℓ
PAIRS = list(zip(*np.triu_indices(len(DNDZ)), strict=True))


def cosmology_of(result, **options):
    """Return the run's cosmology for pyccl, if it is ΛCDM with the default linear spectrum."""
    keys = result.report["config"]["cosmology"]
    return pyccl.Cosmology(
        Omega_c=keys["omega_m"] - keys["omega_b"],
        Omega_b=keys["omega_b"],
        h=keys["h"],
        n_s=keys["n_s"],
        sigma8=keys["sigma_8"],
        transfer_function="eisenstein_hu",
        **options,
    )


def alignments(result, cosmology):
    """Return each bin's effective κ from the alignments of the galaxies in the cone."""
    for_glass = SimpleNamespace(
        h=cosmology["h"],
        Omega_m0=cosmology["Omega_m"],
        critical_density0=cosmology.rho_x(1.0, "critical"),
        growth_factor=lambda z: cosmology.growth_factor(1 / (1 + z)),
    )
    kappa = 0.0
    for shell in result.shells:
        z = np.linspace(shell.z_near, shell.z_far, 20)
        shares = [np.trapezoid(np.interp(z, Z, n), z) / np.trapezoid(n, Z) for n in DNDZ]
        kappa += np.outer(shares, _kappa_ia_nla(shell.delta, z.mean(), A_IA, for_glass))
    return kappa


def baryons(result, cosmology):
    """Return the change in each bin's κ, when BaryonForge moves the mass around the haloes."""
    np.trapz = np.trapezoid  # BaryonForge is written for NumPy 1
    import BaryonForge as forge

    h = cosmology["h"]
    haloes = result.lightcone_haloes
    gas = {"M_c": 1e14 / h, "mu_beta": 0.4, "theta_ej": 4, "theta_co": 0.1, "gamma": 2, "delta": 7}
    stars = {"A": 0.045, "M1": 2.5e11 / h, "eta": 0.3, "eta_delta": 0.3, "epsilon_h": 0.015}
    others = {"tau": -1.5, "tau_delta": 0, "a": 0.3, "n": 2, "epsilon": 4, "p": 0.3, "q": 0.707}
    parameters = {**gas, **stars, **others, "proj_cutoff": 50}
    pixel = forge.utils.HealPixel(healpy.get_nside(result.shells[0].mask))
    kinds = forge.Profiles.Schneider19.DarkMatterOnly, forge.Profiles.Schneider19.DarkMatterBaryon
    profiles = [forge.utils.ConvolvedProfile(kind(**parameters), pixel) for kind in kinds]
    model = forge.Baryonification2D(*profiles, cosmology_of(result, matter_power_spectrum="linear"))
    model.setup_interpolator(z_max=result.shells[-1].z_far, N_samples_z=10, verbose=False)
    keys = forge.utils.build_cosmodict(cosmology)
    tracers = [pyccl.WeakLensingTracer(cosmology, dndz=(Z, n)) for n in DNDZ]
    kappa = 0.0
    for shell in result.shells:
        in_shell = (shell.z_near <= haloes.z_cosmo) & (haloes.z_cosmo < shell.z_far)
        own = in_shell & (haloes.m200c > 0)
        if not own.any():
            continue
        columns = haloes.ra[own], haloes.dec[own], haloes.m200c[own] / h, haloes.z_cosmo[own]
        catalogue = forge.HaloLightConeCatalog(*columns, keys)
        mass = np.nan_to_num(1.0 + shell.delta).astype(float)
        plane = forge.LightconeShell(mass, cosmo=keys)
        moved = forge.BaryonifyShell(catalogue, plane, 10, model, verbose=False).process()
        chi = np.linspace(shell.chi_near, shell.chi_far, 20) / h
        weights = [np.trapezoid(tracer.get_kernel(chi)[0], chi) for tracer in tracers]
        kappa += np.outer(weights, moved - mass)
    return kappa


def shape_noise(result):
    """Return each bin's E modes of the pixels' mean ellipticities, and their expected C_ℓ."""
    mask = result.lensing[0].mask
    highest = result.lensing_cross.ell[-1]
    config = result.report["config"]
    rng = np.random.default_rng([config["initial"]["seed"], config["lightcone"].get("seed") or 0])
    sigma = SIGMA_E / np.sqrt(GALAXIES * 4 * np.pi / len(mask))
    noise = [mask * glass.ellipticity_gaussian(len(mask), sigma, rng=rng, xp=np) for _ in DNDZ]
    modes = [healpy.map2alm_spin([each.real, each.imag], 2, highest)[0] for each in noise]
    return np.array(modes), SIGMA_E**2 / GALAXIES


def spectra(result, with_baryons=False):
    """Return band powers, (pairs of bins, bands), without the pixel window and the noise's mean."""
    cosmology = cosmology_of(result)
    cross = result.lensing_cross
    ell = cross.ell
    mask = result.lensing[0].mask
    edges = np.array([edge for edge in BANDS if edge <= ell[-1]])
    weights = (2 * ell + 1.0) * (edges[:-1, None] <= ell) * (ell < edges[1:, None])
    weights /= weights.sum(axis=1, keepdims=True)

    def modes_of(maps):
        masked = [np.where(mask, each - each[mask].mean(), 0) for each in maps]
        return np.array([healpy.map2alm(each, lmax=ell[-1], iter=1) for each in masked])

    def band_powers(modes, noise=0.0):
        powers = [healpy.alm2cl(modes[i], modes[j])[ell] / mask.mean() for i, j in PAIRS]
        biases = [[noise * (i == j)] for i, j in PAIRS]
        return (np.array(powers) - biases) / cross.pixel_window @ weights.T

    tracers = [pyccl.WeakLensingTracer(cosmology, dndz=(Z, n)) for n in DNDZ]
    theory = [cosmology.angular_cl(tracers[i], tracers[j], ell) for i, j in PAIRS]
    signal = modes_of([each.kappa for each in result.lensing])
    summary = {"ell": weights @ ell, "pyccl": theory @ weights.T, "noiseless": band_powers(signal)}
    if with_baryons:
        signal += modes_of(baryons(result, cosmology))
        summary["baryons"] = band_powers(signal)
    signal += modes_of(alignments(result, cosmology))
    summary["aligned"] = band_powers(signal)
    noise, noise_power = shape_noise(result)
    summary["data"] = band_powers(signal + noise, noise_power)
    return summary


def spectra_with_baryons(result):
    return spectra(result, with_baryons=True)
