"""The spectra between lensing sources, against healpy, pyccl and Poisson's statistics."""

from dataclasses import astuple
from pathlib import Path

import healpy
import numpy as np
import pyccl
import pytest
from helpers import alone
from hypothesis import given, settings
from hypothesis import strategies as st
from lensing_checks import ccl_spectra, lenses_of, lensing_run, maps_from, plane_tracer

import coca_mpi
from coca_mpi.output.lensing import read_cross_spectra
from coca_mpi.sky import harmonics

SOURCES = [0.3, 0.6, 0.45]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lensing")
    config = lensing_run(SOURCES, half_angle=100, nside=16)
    config["output"]["directory"] = str(folder)
    return folder, alone(config, write=True)


def assert_equal_spectra(found, expected):
    for ours, theirs in zip(astuple(found), astuple(expected), strict=True):
        np.testing.assert_array_equal(ours, theirs)


def test_cross_spectra_are_those_of_the_masked_maps(run):
    folder, result = run
    cross = result.lensing_cross
    maps = [np.nan_to_num(each.kappa - np.nanmean(each.kappa)) for each in result.lensing]
    sky_share = result.lensing[0].mask.mean()
    for i, j in np.ndindex(3, 3):
        expected = healpy.anafast(maps[i], maps[j], iter=1)[cross.ell] / sky_share
        np.testing.assert_allclose(cross.c_ell[i, j], expected, rtol=1e-4)
    for i, own in enumerate(result.lensing):
        for name in ("c_ell", "theory", "shot_noise"):
            np.testing.assert_array_equal(getattr(cross, name)[i, i], getattr(own, name))
    assert_equal_spectra(coca_mpi.load(folder).lensing_cross, cross)


def test_the_command_gives_the_runs_cross_spectra_in_its_own_order(cli, run):
    folder, result = run
    assert cli("lensing", folder, "--sources", 0.45, 0.3, "--output=again")[0] == 0
    again = read_cross_spectra(Path("again"), 2)
    for name in ("c_ell", "theory", "shot_noise"):
        expected = getattr(result.lensing_cross, name)[np.ix_([2, 0], [2, 0])]
        np.testing.assert_allclose(getattr(again, name), expected, rtol=1e-12)

    Path("again/lensing_cross.hdf5").unlink()  # which earlier releases did not write
    diagonal = read_cross_spectra(Path("again"), 2)
    np.testing.assert_allclose(diagonal.c_ell.diagonal(), again.c_ell.diagonal(), rtol=1e-8)
    assert np.isnan(diagonal.c_ell[0, 1]).all()


def test_overwriting_with_one_source_leaves_no_cross_spectra_of_two(cli, run):
    words = "lensing", run[0], "--output=again", "--overwrite", "--sources", 0.3
    assert cli(*words, 0.2)[0] == 0
    assert cli(*words)[0] == 0
    assert read_cross_spectra(Path("again"), 1).c_ell.shape == (1, 1, 31)


def test_the_theory_between_sources_is_pyccls():
    lenses = lenses_of(lensing_run(SOURCES, nside=64))
    _, cross = maps_from(lenses, lambda shell: np.zeros(12 * 64**2))
    ell = np.array([20, 60, 128])
    expected = ccl_spectra([plane_tracer(z) for z in SOURCES], ell)
    np.testing.assert_allclose(
        (cross.theory / cross.pixel_window)[..., ell - 2], expected, rtol=0.01
    )


def test_the_shot_noise_between_sources_is_that_of_poisson_particles():
    lenses = lenses_of(lensing_run(SOURCES, nside=64))
    edges = lenses[0].shells.edges
    volume = lenses[0].config.box.cell ** 3
    means = 4 * np.pi / 3 * np.diff(edges**3) / volume / (12 * 64**2)
    mass = pyccl.physical_constants.RHO_CRITICAL / 1e10 * 0.3111 * volume
    rng = np.random.default_rng(1)
    _, cross = maps_from(lenses, lambda shell: mass * rng.poisson(means[shell], 12 * 64**2))
    modes = 2 * cross.ell + 1
    np.testing.assert_allclose(cross.c_ell @ modes, cross.shot_noise @ modes, rtol=0.05)


@pytest.fixture(scope="module")
def small_lenses():
    return lenses_of(lensing_run(SOURCES, nside=4))


@settings(max_examples=15)
@given(st.integers(0, 40_000), st.permutations(range(3)))
def test_memory_and_order_change_only_how_often_a_shell_is_read(small_lenses, free_bytes, order):
    masses = np.random.default_rng(2).exponential(1e6, (6, 192))
    read = []

    def mass_of(shell):
        read.append(shell)
        return masses[shell]

    expected, _ = maps_from(small_lenses, mass_of)
    assert read == list(range(6))
    found, _ = maps_from([small_lenses[i] for i in order], mass_of, free_bytes)
    for maps, number in zip(found, order, strict=True):
        np.testing.assert_array_equal(maps.kappa, expected[number].kappa)
    if free_bytes < 20_000:
        assert read.count(0) == 1 + 3


def test_healpy_gives_the_same_maps_where_there_is_no_ducc(monkeypatch):
    lenses = lenses_of(lensing_run([0.6], nside=16))
    masses = np.random.default_rng(3).exponential(1e5, (6, 3072))
    assert harmonics.has_ducc()
    (ducc,), _ = maps_from(lenses, masses.__getitem__)
    monkeypatch.setattr(harmonics, "has_ducc", lambda: False)
    (plain,), _ = maps_from(lenses, masses.__getitem__)
    np.testing.assert_allclose(ducc.c_ell, plain.c_ell, rtol=1e-9)
    np.testing.assert_allclose(ducc.shear, plain.shear, atol=1e-6 * plain.shear.std())
    modes = healpy.map2alm(masses[0])
    plain = harmonics.synthesis(modes, 16)
    monkeypatch.undo()
    np.testing.assert_allclose(harmonics.synthesis(modes, 16), plain, atol=1e-4)
