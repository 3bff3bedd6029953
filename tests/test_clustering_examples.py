"""The estimators of docs/hod-fit.md and docs/covariance.md, on points whose clustering is known.

The code is read from the pages. test_layout.py runs them whole, on simulations.
"""

from types import SimpleNamespace

import numpy as np
import pytest
from helpers import alone, settings
from scipy.special import eval_legendre
from survey_window import BOX_ELLS, CONFIGS, RANDOMS, Window
from test_worked_examples import blocks, hubble, names_after

import coca_mpi

SIZE = 90.0  # Mpc/h, of the periodic box
WIDTH = 3.0  # Mpc/h: a cluster's rms radius along one axis
SPEED = 700.0  # km/s: the rms along one axis, within a cluster
CLUSTER_DENSITY = 1.5e-4  # (h/Mpc)³
MEMBERS = 1.0  # the mean in a cluster
SURVEYS = 16


def clusters(random, centres, members, width):
    """Return Poisson numbers of galaxies in Gaussian balls, whose P(k) is known in closed form."""
    hosts = np.repeat(centres, random.poisson(members, len(centres)), axis=0)
    return {
        "positions": random.normal(hosts, width),
        "velocities": random.normal(0, SPEED, hosts.shape),
    }


@pytest.fixture(scope="module")
def fit_page():
    return names_after(blocks("hod-fit.md")[:1])


def test_the_fits_pair_counts_are_those_of_a_direct_sum(fit_page):
    random = np.random.default_rng(1)
    galaxies = SimpleNamespace(**clusters(random, random.uniform(0, SIZE, (150, 3)), 5, 1.0))
    found = fit_page["counts"](galaxies, SIZE, side=3)

    a_h = 100 * hubble(1 / 1.5) / 1.5
    assert fit_page["A_H"] == pytest.approx(a_h, rel=1e-4)
    seen = galaxies.positions + galaxies.velocities * [0, 0, 1 / fit_page["A_H"]]
    apart = (seen[:, None] - seen + SIZE / 2) % SIZE - SIZE / 2
    r_p = np.where(np.abs(apart[..., 2]) < 30, np.hypot(apart[..., 0], apart[..., 1]), 0)
    x, y = (seen[:, :2] % SIZE // 30).T
    for column, counted in enumerate(found):
        own = r_p[3 * x + y == column]
        assert list(counted) == [len(own), *np.histogram(own, fit_page["EDGES"])[0]]
    assert found.sum(0).min() > 100


def test_the_fits_wp_is_that_of_gaussian_clusters(fit_page):
    random = np.random.default_rng(2)
    size = 200.0
    galaxies = SimpleNamespace(**clusters(random, random.uniform(0, size, (300, 3)), 12, 2.0))
    density, *wp = fit_page["density_and_wp"](fit_page["counts"](galaxies, size)[0], size**3)
    edges = fit_page["EDGES"]
    share_of_pairs = -np.diff(np.exp(-((edges / 4) ** 2)))
    expected = share_of_pairs / (np.pi * np.diff(edges**2)) * size**3 / 300
    assert density == len(galaxies.positions) / size**3
    np.testing.assert_allclose(wp[:4], expected[:4], rtol=0.12)
    assert abs(wp[-1]) < 0.03 * wp[0]


@pytest.fixture(scope="module")
def surveys():
    """The page's P0 and P2 of many surveys of clusters, (surveys, 2, bins), and their window."""
    page = names_after(blocks("covariance.md")[:1])
    page["SETTINGS"].update(ngrid=dict.fromkeys("xyz", 32), range=[0.02, 0.18])
    cone = {"z_min": 0.15, "z_max": 0.25, "shells": 0}
    result = alone(settings(8, box={"size": 1024.0}, time={"method": "cola"}, lightcone=cone))
    selection = {
        "footprint": CONFIGS / "survey_patch.fits.gz",
        "n_of_z": CONFIGS / "two_tracers_nz.txt",
        "randoms": RANDOMS,
        "mean_density": CLUSTER_DENSITY * MEMBERS,
    }
    low, high = np.array([[-720, 40, 40], [-320, 380, 320]])  # Mpc/h, around the survey
    found = []
    for seed in range(SURVEYS):
        random = np.random.default_rng(seed)
        count = random.poisson(CLUSTER_DENSITY * np.prod(high - low))
        galaxies = clusters(random, random.uniform(low, high, (count, 3)), MEMBERS, WIDTH)
        survey, randoms = coca_mpi.observe(result, galaxies, seed=seed, **selection)
        found.append([page["multipole"](survey, randoms, ell) for ell in (0, 2)])
    return np.array(found), Window(np.linspace(0.02, 0.18, 5))


def expected_of_clusters(window):
    """Return the P0 and P2 that the survey should see, at its central redshift of 0.2."""
    k = np.arange(0.002, 1, 0.004)
    mu = np.linspace(0, 1, 201)[1::2, None]
    smearing = SPEED * 1.2 / (100 * hubble(1 / 1.2))
    power = np.exp(-(k**2) * (WIDTH**2 + (mu * smearing) ** 2)) / CLUSTER_DENSITY
    true = [(2 * ell + 1) * np.mean(eval_legendre(ell, mu) * power, axis=0) for ell in BOX_ELLS]
    return window.mean(k, k**2 * 0.004 / (2 * np.pi**2), true)


def test_the_surveys_mean_multipoles_are_the_true_ones_through_the_window(surveys):
    found, window = surveys
    expected = expected_of_clusters(window)
    errors = np.sqrt(window.gaussian_variance(expected) / SURVEYS)
    assert np.abs((found.mean(0) - expected) / errors).max() < 3
    assert found.mean(0)[0, 1:].sum() == pytest.approx(expected[0, 1:].sum(), rel=0.1)
    assert found.mean(0)[1, 1:].sum() == pytest.approx(expected[1, 1:].sum(), rel=0.2)


def test_the_surveys_scatter_is_the_gaussian_one(surveys):
    found, window = surveys
    ratios = found.var(0, ddof=1) / window.gaussian_variance(expected_of_clusters(window))
    assert ratios.mean() == pytest.approx(1, abs=0.3)
