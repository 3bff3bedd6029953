"""Gaussian matter behind the cone, against pyccl and CAMB, and other skies from one box."""

from pathlib import Path

import camb
import healpy
import numpy as np
import pyccl
import pytest
from astropy.io import fits
from helpers import alone, options
from hypothesis import given, settings
from hypothesis import strategies as st
from lensing_checks import (
    ccl_cosmology,
    ccl_spectra,
    lenses_of,
    lensing_run,
    maps_from,
    plane_tracer,
)

from coca_mpi.config.schema import load_config
from coca_mpi.cosmology.boltzmann import camb_parameters
from coca_mpi.simulation.resolve import resolve
from coca_mpi.sky.lensing import mean_masses, pixel_window


def completed(sources, **cone):
    return lensing_run(sources, "gaussian", **cone)


def behind_an_empty_cone(config):
    """The maps and spectra, if the shells are uniform."""
    lenses = lenses_of(config)
    shells = lenses[0].shells
    means = mean_masses(lenses[0].cone.background, shells)
    return maps_from(lenses, lambda shell: np.full(shells.pixels, means[shell]))


def test_the_theory_of_deep_sources_and_the_cmb_is_pyccls(tmp_path):
    z = np.linspace(0, 3, 151)
    dndz = z**2 * np.exp(-((z / 0.6) ** 1.5))
    np.savetxt(tmp_path / "nz.txt", np.c_[z, dndz])
    planes = [0.4, 0.7, 2.0, 1090]
    _, cross = behind_an_empty_cone(completed([*planes, str(tmp_path / "nz.txt")], nside=64))
    tracers = [plane_tracer(each) for each in planes]
    tracers.append(pyccl.WeakLensingTracer(ccl_cosmology(), dndz=(z, dndz)))
    ell = np.array([20, 60, 128])
    expected = ccl_spectra(tracers, ell) * pixel_window(64, ell)
    np.testing.assert_allclose(cross.theory[..., ell - 2], expected, rtol=0.01)


def test_the_gaussian_maps_have_pyccls_spectra_and_correlations():
    planes = [0.8, 1.5, 1090]
    maps, cross = behind_an_empty_cone(completed(planes, nside=128))
    expected = ccl_spectra([plane_tracer(z, z_min=0.6) for z in planes], cross.ell)
    ratios = cross.c_ell / expected / pixel_window(128, cross.ell)
    for low, high in ((2, 40), (40, 130), (130, 257)):
        modes = (2 * cross.ell + 1) * (low <= cross.ell) * (cross.ell < high)
        # The CMB and the nearest source are correlated by 0.4, so they scatter most.
        scatter = 2 * (2 / modes.sum()) ** 0.5
        np.testing.assert_allclose(np.average(ratios, -1, modes), 1, atol=0.005 + 2 * scatter)
    kappa = maps[2].kappa / maps[2].kappa.std()
    assert np.mean(kappa**3) == pytest.approx(0, abs=0.03)
    assert np.mean(kappa**4) == pytest.approx(3, abs=0.06)
    poles = np.r_[kappa[:3000], kappa[-3000:]]  # where only the lowest m count
    assert poles.std() == pytest.approx(1, abs=0.1)


def test_the_cmbs_distance_has_radiation_and_its_map_has_the_neutrinos_once():
    config = completed([1090], nside=16) | {"cosmology": {"a_s": 2.1e-9, "m_nu": 0.5}}
    (lens,) = lenses_of(config)
    distance = camb.get_background(camb_parameters(lens.config.cosmology)).comoving_radial_distance
    found = lens.limber.background.comoving_distance(1 / 1091)
    assert found == pytest.approx(0.6766 * distance(1090), rel=2e-4)
    (maps,), _ = behind_an_empty_cone(config)
    drawn = healpy.alm2cl(lens.limber.gaussian_modes())[maps.ell]
    assert maps.c_ell.sum() == pytest.approx(drawn.sum(), rel=5e-3)  # twice would lose 5%


def test_a_table_that_covers_only_the_box_still_serves_the_cmb(tmp_path):
    config = completed([1090], nside=64)
    config["box"] = {"size": 128.0, "particles": 64}
    (whole,) = lenses_of(config)
    k = np.geomspace(0.04, 3, 300)
    np.savetxt(tmp_path / "short.txt", np.c_[k, whole.spectrum(k)])
    (short,) = lenses_of(config | {"initial": {"power_spectrum": str(tmp_path / "short.txt")}})
    np.testing.assert_allclose(short.limber.gaussian_modes(), whole.limber.gaussian_modes(), 0.01)


def test_a_sources_map_is_the_same_beside_any_others_and_from_the_command(cli):
    code, _, warned = cli(*options(completed([1.5, 0.6, 1090], nside=8)))
    assert code == 0 and "left out" not in warned
    assert cli("lensing", "output", "--sources", 1090, 3, 1.5, "--output=again")[0] == 0
    for flag in ("refuse", "omit", "gaussian"):
        sources = (0.6,) if flag == "refuse" else (0.6, 1.5)
        words = "--sources", *sources, f"--beyond={flag}", f"--output={flag}"
        assert cli("lensing", "output", *words)[0] == 0

    def stored(folder, number):
        return [fits.getdata(f"{folder}/{n}_00{number}.fits").tobytes() for n in ("kappa", "shear")]

    assert stored("again", 0) == stored("output", 2)
    assert stored("again", 2) == stored("output", 0) == stored("gaussian", 1) != stored("omit", 1)
    assert stored("refuse", 0) == stored("output", 1)
    share = fits.getval("output/kappa_000.fits", "GAUS100", 1)
    assert share == pytest.approx(fits.getval("omit/kappa_001.fits", "LOST100", 1), abs=1e-3)
    assert f"{share:.1%} at l = 100" in Path("output/lensing_000.txt").read_text()


def test_a_field_from_a_file_is_told_to_have_a_seed_of_its_own(cli):
    np.save("noise.npy", np.random.default_rng(0).normal(size=(12, 12, 12)))
    words = "plan", *options(completed([2.0], nside=8)), "--set=initial.white_noise=noise.npy"
    assert "lightcone.seed of its own" in cli(*words)[2]
    assert "lightcone.seed" not in cli(*words, "--set=lightcone.seed=2")[2]


def gaussian_modes(nside, box_seed, sky_seed, inverted=False):
    config = completed([2.0], nside=nside, seed=sky_seed)
    (lens,) = lenses_of(config | {"initial": {"seed": box_seed, "invert_phases": inverted}})
    ell = np.arange(3 * nside)
    modes = healpy.almxfl(lens.limber.gaussian_modes(), pixel_window(nside, ell) ** -0.5)
    return healpy.resize_alm(modes, ell[-1], ell[-1], 23, 23)


@settings(max_examples=3)
@given(st.integers(0, 2**62), st.integers(0, 2**62))
def test_gaussian_matter_follows_both_seeds_and_not_the_resolution(box_seed, sky_seed):
    modes = gaussian_modes(8, box_seed, sky_seed)
    np.testing.assert_allclose(gaussian_modes(16, box_seed, sky_seed, True), -modes, rtol=1e-9)
    for seeds in ((box_seed + 1, sky_seed), (box_seed, sky_seed + 1)):
        assert abs(np.corrcoef(modes, gaussian_modes(8, *seeds))[0, 1]) < 0.25


@pytest.mark.parametrize("shuffle", [True, False])
def test_another_seed_gives_another_sky_from_a_box_that_holds_the_cone(shuffle):
    def run(**seed):
        config = lensing_run([0.1], z_max=0.1, nside=8, shuffle=shuffle, **seed)
        return alone(config | {"initial": {"seed": 5}, "output": {}})

    usual, same, other = run(), run(seed=5), run(seed=6)
    np.testing.assert_array_equal(same.lensing[0].kappa, usual.lensing[0].kappa)
    assert np.corrcoef(other.lensing[0].kappa, usual.lensing[0].kappa)[0, 1] < 0.3
    np.testing.assert_array_equal(other.positions, usual.positions)


def test_with_no_shuffling_another_sky_is_one_unbroken_view_of_the_box():
    config = lensing_run([], shuffle=False, seed=6, particles=True, shells=0, z_max=0.4)
    config["cosmology"] = {"sigma_8": 1e-5}  # the particles stay on their lattice
    cone = resolve(load_config(config)).cone
    assert cone.far > cone.size
    rotation, observer = cone.view(0)
    cells = (alone(config).lightcone.positions @ rotation + observer) / cone.cell
    np.testing.assert_allclose(cells, np.rint(cells), atol=1e-3)
    assert len(cells) == pytest.approx(cone.volume / cone.cell**3, rel=0.01)
