"""The manual's examples, each against something other than itself.

The code is read from the pages. test_layout.py checks only that it runs.
"""

import itertools
import re
import shlex

import h5py
import numpy as np
import pytest
from helpers import ROOT, numpy_density
from scipy.integrate import quad
from scipy.special import erf

import coca_mpi

OMEGA_M = 0.3111


def blocks(page, language="python"):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)


def names_after(code):
    names = {}
    exec("\n".join(code), names)
    return names


def hubble(a):
    """H / H0 in flat ΛCDM."""
    return np.sqrt(OMEGA_M / a**3 + 1 - OMEGA_M)


def growth(a):
    """D(a) / D(1), by Heath's integral."""

    def unscaled(end):
        return hubble(end) * quad(lambda x: (x * hubble(x)) ** -3, 0, end)[0]

    return unscaled(a) / unscaled(1)


def growth_rate(a):
    return np.log(growth(1.001 * a) / growth(a / 1.001)) / np.log(1.001**2)


def lattice(side, size):
    return np.indices((side,) * 3).reshape(3, -1).T * (size / side)


def wave_numbers(n_max):
    """Whole vectors shorter than `n_max`, with one of each pair n and -n."""
    span = range(-int(n_max), int(n_max) + 1)
    n = np.array([each for each in itertools.product(span, repeat=3) if each > (0, 0, 0)])
    return n[np.linalg.norm(n, axis=1) < n_max]


def direct_modes(positions, n, size, weights=1.0):
    """Fourier coefficients of points, summed with no mesh."""
    phases = (2 * np.pi / size * positions.T).astype("f")
    angles = (each @ phases for each in n.astype("f"))
    return np.array([np.mean(weights * (np.cos(x) - 1j * np.sin(x))) for x in angles])


def in_redshift_space(positions, velocities, a):
    return positions + velocities * [0, 0, 1] / (100 * a * hubble(a))


def slope(found, expected):
    return np.vdot(expected, found).real / np.vdot(expected, expected).real


def linear_field(noise, size):
    config = {"box": {"particles": len(noise), "size": size}, "time": {"method": "cola"}}
    return coca_mpi.differentiate(config, noise, output="linear")[0]


def long_waves(noise, side):
    """The same white noise on a coarser lattice."""
    kept = np.r_[: side // 2, -side // 2 : 0]
    modes = np.fft.fftn(noise, norm="ortho")[np.ix_(kept, kept, kept)]
    return np.fft.ifftn(modes, norm="ortho").real.astype("f")


def model_modes(page, noise):
    """The sampling page's data vector, as Fourier coefficients of δ."""
    real, imaginary = np.split(np.array(page["fitted_modes"](page["tracers"](noise))), 2)
    return (real + 1j * imaginary) / np.sqrt(2 * page["NUMBER_DENSITY"] * page["SIZE"] ** 3)


def n_body_modes(page, noise, n):
    """The same tracers from a run with pair forces."""
    side = len(noise)
    size = page["SIZE"]
    config = {
        "box": {"particles": side, "size": size},
        "gravity": {"short_range": True},
        "output": {"redshifts": [0.5]},
    }
    (moved, velocities), _ = coca_mpi.differentiate(config, noise, output="particles")
    positions = lattice(side, size) + moved.reshape(-1, 3)
    seen = in_redshift_space(positions, velocities.reshape(-1, 3), 1 / 1.5)
    weights = 1 + page["BIAS"] * growth(1 / 1.5) * linear_field(noise, size).ravel()
    return direct_modes(seen, n, size, weights)


def test_the_samplers_tracers_follow_kaisers_formula_with_a_bias_of_two(caplog):
    page = names_after(blocks("sampling.md")[:2])
    page.update(SIZE=256.0, K_MAX=0.051)
    noise = np.random.default_rng(11).normal(size=(32, 32, 32)).astype("f")
    # The difference of a pair of universes has no second order.
    found = (model_modes(page, noise) - model_modes(page, -noise)) / 2
    n = wave_numbers(0.051 * 256 / (2 * np.pi))
    linear = growth(1 / 1.5) * np.fft.fftn(linear_field(noise, 256), norm="forward")[tuple(n.T)]
    mu_squared = n[:, 2] ** 2 / np.sum(n**2, axis=1)
    across = mu_squared == 0
    assert page["GROWTH"] == pytest.approx(growth(1 / 1.5), abs=1e-3)
    assert slope(found[across], linear[across]) == pytest.approx(2, rel=0.05)
    kaiser = (2 + growth_rate(1 / 1.5) * mu_squared) * linear
    assert slope(found, kaiser) == pytest.approx(1, abs=0.05)
    assert not caplog.messages


def test_the_samplers_model_matches_a_finer_n_body_run_on_the_scales_that_it_fits():
    page = names_after(blocks("sampling.md")[:2])
    noise = np.random.default_rng(12).normal(size=(32, 32, 32)).astype("f")
    n = wave_numbers(page["K_MAX"] * page["SIZE"] / (2 * np.pi))
    expected = n_body_modes(page, noise, n)
    found = model_modes(page, long_waves(noise, 16))
    shot_noise = 1 / (page["NUMBER_DENSITY"] * page["SIZE"] ** 3)
    assert np.sum(np.abs(found) ** 2) == pytest.approx(np.sum(np.abs(expected) ** 2), rel=0.05)
    assert np.mean(np.abs(found - expected) ** 2) < 0.05 * shot_noise


def test_the_gradients_examples_match_differences_of_plain_runs(tmp_path, caplog):
    page = names_after(blocks("gradients.md"))
    assert not caplog.messages
    noise = page["noise"]

    def loss(white, omega_m):
        np.save(tmp_path / "noise.npy", white)
        changes = {
            "initial": {"white_noise": str(tmp_path / "noise.npy")},
            "cosmology": {"omega_m": omega_m},
        }
        positions = coca_mpi.simulate(page["config"] | changes).positions
        return np.sum((numpy_density(positions, 128, 16) - 1) ** 2)

    examples = [
        (OMEGA_M, 2 * page["gradient"].white_noise, 2 * page["gradient"].cosmology["omega_m"]),
        (0.3, page["white"].grad.numpy(), float(page["omega_m"].grad)),
        (0.3, np.array(page["by_noise"]), float(page["by_omega_m"])),
    ]
    for omega_m, grad_noise, grad_omega_m in examples:
        step = 2e-4 * grad_noise / grad_noise.std()
        change = (loss(noise + step, omega_m) - loss(noise - step, omega_m)) / 2
        assert np.sum(grad_noise * step) == pytest.approx(change, rel=0.01)
        change = (loss(noise, omega_m + 2e-4) - loss(noise, omega_m - 2e-4)) / 2
        assert 2e-4 * grad_omega_m == pytest.approx(change, rel=0.01)


def test_the_python_pages_snapshots_grow_and_move_as_linear_theory_says():
    early, late = names_after(blocks("python.md")[:1])["result"].snapshots
    assert (early.redshift, late.redshift) == pytest.approx((1, 0))

    def longest_waves(snapshot, vectors):
        """The divergence at the box's three fundamental modes, up to a common factor."""
        start = snapshot.positions - snapshot.displacements
        return np.mean(vectors * np.exp(-2j * np.pi * start / 64), axis=0)

    before = longest_waves(early, early.displacements)
    after = longest_waves(late, late.displacements)
    assert slope(before, after) == pytest.approx(growth(0.5), rel=0.05)
    km_per_s = 100 * 0.5 * hubble(0.5) * growth_rate(0.5)  # for each Mpc/h of displacement
    assert slope(longest_waves(early, early.velocities), before) == pytest.approx(
        km_per_s, rel=0.05
    )


def tinker_counts(masses, redshift, size):
    """The haloes in each step of log M (200m, in M☉/h), by Tinker et al. (2008) and CAMB."""
    k, power = np.loadtxt(ROOT / "configs/tutorial_power.txt", unpack=True)
    density = 2.775e11 * OMEGA_M
    x = k * (3 * masses[:, None] / (4 * np.pi * density)) ** (1 / 3)
    window = 3 * (np.sin(x) - x * np.cos(x)) / x**3
    variance = np.sum(k**3 * power * window**2 * np.gradient(np.log(k)), axis=1) / (2 * np.pi**2)
    a = 1 / (1 + redshift)
    sigma = growth(a) * np.sqrt(variance)
    shape = (sigma / (2.57 * a**0.0107)) ** (-1.47 * a**0.06) + 1
    multiplicity = 0.186 * a**0.14 * shape * np.exp(-1.19 / sigma**2)
    return -multiplicity * density / masses * np.gradient(np.log(sigma)) * size**3


def test_the_posteriors_galaxies_match_a_mass_function_and_its_summaries_a_direct_sum(
    cli, tmp_path
):
    design, training = blocks("posterior.md")[:2]
    page = names_after([design])
    log_m_min = page["low"][2]
    log_m1 = page["high"][3]
    # The last row has the prior's heaviest particles and the galaxies in its lightest haloes.
    rows = [[OMEGA_M, 0.81, log_m_min, log_m1, seed] for seed in (1, 2)]
    rows.append([page["high"][0], page["low"][1], log_m_min, log_m1, 3])
    np.savetxt("design.csv", rows, "%.6g", ",", header=",".join([*page["names"], "seed"]))
    code, _, warned = cli(ROOT / "configs/galaxy_suite.toml", "--parameters", "design.csv")
    assert code == 0 and "lightest" not in warned

    catalogues = []
    for row in (1, 2):
        with h5py.File(tmp_path / f"output/row_000{row}/galaxies_000.hdf5") as file:
            catalogues.append([file[f"Galaxies/{name}"][:] for name in ("Position", "Velocity")])
    masses = np.geomspace(1e12, 3e15, 200)
    centrals = (1 + erf((np.log10(masses) - log_m_min) / 0.2)) / 2
    occupation = centrals * (1 + np.maximum(masses - 10**13.3, 0) / 10**log_m1)
    expected = 2 * np.sum(occupation * tinker_counts(masses, 0.5, 128))
    count = sum(len(positions) for positions, _ in catalogues)
    # The page's figure is the mean of 128 other runs. Two runs scatter about it by 5%.
    assert count / expected == pytest.approx(0.87, abs=0.12)

    reading = training[: training.index("# A flow")].replace("from sbi.inference import NPE", "")
    exec(reading, page)
    np.testing.assert_allclose(page["theta"], np.array(rows)[:, :4], rtol=1e-5)
    log_p0, ratio = np.split(page["summaries"][0], 2)
    n = wave_numbers(len(log_p0) + 0.5)
    power = 128**3 * np.abs(direct_modes(in_redshift_space(*catalogues[0], 1 / 1.5), n, 128)) ** 2
    length = np.linalg.norm(n, axis=1)
    shell = np.rint(length).astype(int) - 1
    legendre = (3 * (n[:, 2] / length) ** 2 - 1) / 2
    total = np.bincount(shell, power)
    np.testing.assert_allclose(np.exp(log_p0), total / np.bincount(shell), rtol=0.01)
    np.testing.assert_allclose(ratio, 5 * np.bincount(shell, legendre * power) / total, atol=0.02)


def test_the_tutorials_three_runs_stand_to_gadget_4_as_it_says(cli, tmp_path):
    """They are given the smaller box and the linear field of the stored GADGET-4 run."""
    with h5py.File(ROOT / "tests/data/gadget_48.h5") as file:
        np.save("field.npy", file["delta_linear"][:].astype("f"))
        positions = lattice(48, 48) + file["final_displacement"][:].reshape(-1, 3)
        lengths = file["haloes/length"][:]
    (tmp_path / "configs").symlink_to(ROOT / "configs")
    same_universe = "--set box.size=48 --set box.particles=48 --set initial.field=field.npy"
    for line in "".join(blocks("tutorial.md", "sh")[:2]).splitlines():
        assert cli(*shlex.split(f"{line} {same_universe} --set output.pictures=false")[1:])[0] == 0

    n = wave_numbers(7.5)
    n = n[np.linalg.norm(n, axis=1) > 6.5]  # the seventh shell, at k = 0.92 h/Mpc
    expected = 48**3 * np.mean(np.abs(direct_modes(positions, n, 48)) ** 2)
    coca, fastpm, mesh = (
        np.loadtxt(f"{folder}/power_001.txt")[6, 1] / expected
        for folder in ("first", "fastpm", "mesh")
    )
    assert coca == pytest.approx(1, abs=0.015)
    assert fastpm < 0.97 and mesh < 0.92

    masses = names_after(blocks("tutorial.md")[:1])["masses"]
    particle = 2.775e11 * OMEGA_M  # M☉/h in a cell of 1 Mpc/h
    assert masses[0] == masses.max()
    assert masses[:20].sum() == pytest.approx(particle * np.sort(lengths)[-20:].sum(), rel=0.05)
