"""Multipoles, the mass function and the slice."""

import numpy as np
import pytest
from helpers import alone, settings
from hypothesis import given
from hypothesis import strategies as st

from coca_mpi.analysis.density import Density
from coca_mpi.analysis.projection import projected, smoothed, within_slice
from coca_mpi.analysis.redshift_space import halo_modes, multipoles, shift_per_velocity
from coca_mpi.catalogues.columns import Catalogue
from coca_mpi.catalogues.mass_function import fitted_abundance, mass_function
from coca_mpi.config.schema import load_config
from coca_mpi.dynamics.particles import Particles
from coca_mpi.initial.linear_theory import background_of, spectrum_of
from coca_mpi.mesh.fft import SlabFFT
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.regions import Region

DEFAULT = load_config()


def test_linear_multipoles_follow_kaiser(tmp_path):
    """Mode by mode, since a small shell's directions are far from uniform."""
    side, size, z = 32, 2000.0, 1.0
    config = settings(
        side,
        box={"size": size},
        cosmology={"sigma_8": 0.2},
        initial={"fixed_amplitude": True},
        time={"steps": 2, "forces": 0},
        output={
            "directory": str(tmp_path),
            "redshifts": [z],
            "redshift_space": True,
            "power_mesh": 64,
        },
    )
    alone(config, write=True)
    k, *measured, modes = np.loadtxt(tmp_path / "multipoles_000.txt")[:4].T

    checked, n = load_config(config), np.indices((11,) * 3).reshape(3, -1) - 5
    n = n[:, n.any(axis=0)]
    radius = np.linalg.norm(n, axis=0)
    mu, shell = n[2] / radius, np.rint(radius).astype(int)
    f = (0.3111 * (1 + z) ** 3 / (0.3111 * (1 + z) ** 3 + 0.6889)) ** 0.55
    linear = spectrum_of(checked)(2 * np.pi / size * radius)
    power = linear * background_of(checked).growth(1 / (1 + z)) ** 2 * (1 + f * mu**2) ** 2
    assert np.array_equal(2 * modes, np.bincount(shell)[1:5]) and np.all(np.diff(k) > 0)
    for order, found in zip((0, 2, 4), measured, strict=True):
        weight = (2 * order + 1) * np.polynomial.Legendre.basis(order)(mu)
        expected = np.bincount(shell, power * weight)[1:5] / (2 * modes)
        np.testing.assert_allclose(found / measured[0], expected / measured[0], atol=0.02)


def test_the_multipoles_of_haloes_match_pylians():
    library, assignment = pytest.importorskip("Pk_library"), pytest.importorskip("MAS_library")
    shifting = pytest.importorskip("redshift_space_library")
    side, size, z = 32, 64.0, 0.5
    result = alone(settings(side, time={"steps": 4}, output={"redshifts": [z]}))
    x, v = result.positions[::7].copy(), result.velocities[::7].copy()
    fft, haloes = SlabFFT(Communicator(), side), Catalogue(x.copy(), v)
    shifting.pos_redshift_space(x, v, size, 100 * np.sqrt(0.3111 * (1 + z) ** 3 + 0.6889), z, 2)
    counts = np.zeros((side,) * 3, np.float32)
    assignment.MA(x, counts, size, "CIC")
    # Its shells start at whole frequencies and ours are centred on them: keep what both share.
    n = np.fft.fftfreq(side, 1 / side) ** 2
    shared = np.sqrt(n[:, None, None] + n[:, None] + n[: side // 2 + 1]) % 1 < 0.5
    delta = np.fft.irfftn(np.fft.rfftn(counts / counts.mean() - 1) * shared).astype(np.float32)
    theirs = library.Pk(delta, size, 2, "CIC", 1, False)
    shift = shift_per_velocity(background_of(DEFAULT), 1 / (1 + z))
    ours = multipoles(fft, size, halo_modes(fft, size, haloes, shift, False) * shared)
    expected = (theirs.Pk.T * theirs.Nmodes3D)[:, :15]
    found = (np.array(ours[1:4]) * ours.modes)[:, :15]
    np.testing.assert_allclose(found / expected[0], expected / expected[0], atol=1e-4)


def test_haloes_move_along_z_by_their_velocity_over_a_h():
    rng, fft, size = np.random.default_rng(1), SlabFFT(Communicator(), 8), 50.0
    x, v = rng.uniform(0, size, (40, 3)), rng.normal(0, 900, (40, 3))
    shift = shift_per_velocity(background_of(DEFAULT), 0.5)
    found = halo_modes(fft, size, Catalogue(x.copy(), v), shift)
    x[:, 2] = (x[:, 2] + v[:, 2] / (50 * np.sqrt(0.3111 * 8 + 0.6889))) % size
    expected = Density(Communicator(), 8, 8, True).add_positions(x, size, 40).modes(fft)
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("z", [0.0, 1.5])
def test_the_fit_matches_colossus(z):
    cosmology = pytest.importorskip("colossus.cosmology.cosmology")
    theirs = pytest.importorskip("colossus.lss.mass_function")
    cosmology.setCosmology(
        "test",
        flat=True,
        H0=67.66,
        Om0=0.3111,
        Ob0=0.049,
        sigma8=0.8102,
        ns=0.9665,
        relspecies=False,
        persistence="",
    )
    edges = np.geomspace(1e10, 4e14, 24)
    masses = edges[:-1, None] * (edges[1] / edges[0]) ** ((np.arange(20) + 0.5) / 20)
    expected = theirs.massFunction(masses.ravel(), z, mdef="fof", model="watson13", q_out="dndlnM")
    ours = fitted_abundance(spectrum_of(DEFAULT), background_of(DEFAULT), 1 / (1 + z), edges)
    np.testing.assert_allclose(ours, expected.reshape(masses.shape).mean(axis=1), rtol=0.02)


@given(st.lists(st.integers(0, 10**7), max_size=30), st.integers(2, 500), st.floats(5, 20))
def test_every_halo_is_in_one_bin(extra, least, log_mass):
    found = mass_function(Communicator(), least + np.array(extra, int), least, 10**log_mass, 10.0)
    assert len(found.counts) and found.counts.sum() == len(extra)
    assert 1e3 * found.abundance @ np.diff(np.log(found.edges)) == pytest.approx(len(extra))


def lattice(block):
    return Particles.of(block, *np.zeros((2, 3, block.size), np.float32))


@pytest.mark.parametrize("planes", [1, 3, 8])
def test_a_lattice_looks_even(planes):
    particles = lattice(Region((0, 0, 0), (8, 8, 8)))
    particles.x += np.float32(-9.3)
    image = smoothed(projected(Communicator(), [particles], 8, planes), 8)
    assert image.mean() == pytest.approx(1) and image.std() < 0.01


def test_a_clump_is_sharp_and_where_its_halo_is():
    particles = lattice(Region((0, 0, 0), (8, 8, 8)))
    for z, seen in ((7.9, True), (1.0, True), (2.1, False), (6.9, False)):
        particles.x[:] = np.c_[[2.0625, 5.5625, z]] - np.indices((8, 8, 8)).reshape(3, -1)
        image = smoothed(projected(Communicator(), [particles], 8, 2), 8)
        assert within_slice(np.array(z), 8, 2) == seen == image.any()
        assert image[15:18, 43:46].sum() >= 0.95 * image.sum()  # within 0.2 of a cell


def test_a_huge_lattice_has_a_small_picture():
    assert projected(Communicator(), [lattice(Region((0, 0, 0), (2, 2, 2)))], 6000, 4).shape == (
        1000,
        1000,
    )


@pytest.mark.parametrize("redshift_space", [False, True])
def test_a_runs_tables_describe_its_haloes(tmp_path, redshift_space):
    output = {"directory": str(tmp_path), "redshift_space": redshift_space, "power_mesh": 32}
    finder = {"find": True, "min_particles": 5, "linking_length": 0.4}
    haloes = alone(settings(time={"steps": 4}, haloes=finder, output=output), write=True).haloes
    assert (tmp_path / "multipoles_000.txt").exists() == redshift_space
    x = haloes.positions + haloes.velocities * [0, 0, redshift_space / 100]
    n = np.array([n for n in np.ndindex(3, 3, 3) if 0 < np.abs(np.subtract(n, 1)).sum() < 3]) - 1
    power = 32.0**3 * np.abs(np.exp(2j * np.pi * x @ n.T / 32).mean(axis=0)) ** 2
    quadrupole = 2.5 * np.mean(power * (3 * n[:, 2] ** 2 / np.sum(n**2, axis=1) - 1))
    first_shell = np.loadtxt(tmp_path / "halo_multipoles_000.txt")[0, 1:3]
    np.testing.assert_allclose(first_shell, [power.mean(), quadrupole], atol=2e-3 * power.mean())
    _, _, counts, _, low, high = np.loadtxt(tmp_path / "mass_function_000.txt").T
    assert np.array_equal(counts, np.histogram(haloes.masses, [*low, high[-1]])[0])
    assert counts.sum() == len(haloes) > 10
