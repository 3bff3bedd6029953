"""What a fit to tracers needs: weights, the linear field, several times, and any cosmology."""

import jax
import numpy as np
import pytest
import torch
from helpers import ROOT, settings

import coca_mpi
from coca_mpi.config.schema import load_config
from coca_mpi.cosmology.boltzmann import camb_theory
from coca_mpi.initial.linear_theory import spectrum_of

SIDE, SIZE, TIMES = 12, 120.0, [0.3, 1.5]
NOISE, WEIGHTS = np.random.default_rng(0).normal(size=(2, SIDE, SIDE, SIDE)).astype("f")


def run(method="cola", **sections):
    sections = {"time": {"steps": 3}, "output": {"redshift_space": True}} | sections
    return settings(SIDE, method, box={"size": SIZE}, **sections)


def half_square(values):
    return np.sum(np.square(values, dtype=float)) / 2


def test_the_linear_field_is_the_coloured_noise():
    k = 2 * np.pi * np.fft.fftfreq(SIDE, SIZE / SIDE)
    k = np.sqrt(k[:, None, None] ** 2 + k[:, None] ** 2 + k**2)
    power = np.where(k > 0, spectrum_of(load_config(run()))(np.maximum(k, 0.01)), 0)
    expected = np.fft.ifftn(np.fft.fftn(NOISE) * np.sqrt(power * (SIDE / SIZE) ** 3)).real
    linear, pullback = coca_mpi.differentiate(run(), NOISE, output="linear")
    np.testing.assert_allclose(linear, expected, atol=1e-5)
    gradient = pullback(linear)
    assert np.sum(gradient.white_noise * NOISE) == pytest.approx(np.sum(expected**2), rel=1e-4)
    assert 0.8102 * gradient.cosmology["sigma_8"] == pytest.approx(np.sum(expected**2), rel=1e-3)


def test_several_redshifts_are_those_of_separate_runs_in_the_order_given():
    for output in ("density", "particles"):
        together, pullback = coca_mpi.differentiate(run(), NOISE, output=output, redshifts=TIMES)
        grad_noise = 0
        for n, z in enumerate(TIMES):
            config = run(output={"redshifts": [z], "redshift_space": True})
            alone, own_pullback = coca_mpi.differentiate(config, NOISE, output=output)
            np.testing.assert_array_equal(np.take(together, n, int(output == "particles")), alone)
            grad_noise += own_pullback(alone).white_noise
        assert np.std(pullback(together).white_noise - grad_noise) < 1e-4 * grad_noise.std()


def test_weights_are_painted_where_the_particles_are():
    config = run(output={})
    (x, _), _ = coca_mpi.differentiate(config, NOISE, output="particles")
    cells = np.moveaxis(np.indices(NOISE.shape), 0, -1) + x * (SIDE / SIZE)
    expected, low = np.full(NOISE.shape, -1.0), np.floor(cells).astype(int)
    for corner in np.ndindex(2, 2, 2):
        shares = np.prod(1 - np.abs(cells - low - corner), axis=-1)
        np.add.at(expected, tuple(np.moveaxis((low + corner) % SIDE, -1, 0)), shares * WEIGHTS)
    found, _ = coca_mpi.differentiate(config, NOISE, weights=WEIGHTS)
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_a_biased_tracers_gradient_matches_finite_differences_in_torch_and_jax():
    def loss(simulate, noise, bias, omega_m):
        config, cosmology = run(initial={"f_nl": 300.0}), {"omega_m": omega_m}
        linear = simulate(config, noise, cosmology, output="linear")
        weights = 1 + bias[:, None, None, None] * linear
        return (simulate(config, noise, cosmology, redshifts=TIMES, weights=weights) ** 2).sum()

    given = NOISE.astype(float), np.array([0.5, 1.0]), np.array(0.3)
    tensors = tuple(map(torch.tensor, given))
    by_torch = torch.func.grad(loss, (1, 2, 3))(coca_mpi.torch_simulate, *tensors)
    by_jax = jax.jit(jax.grad(loss, (1, 2, 3)), static_argnums=0)(coca_mpi.jax_simulate, *given)
    for n, (slope, other) in enumerate(zip(by_torch, by_jax, strict=True)):
        np.testing.assert_allclose(other, slope, atol=1e-3 * slope.abs().max())
        step = 1e-3 * slope / slope.square().mean().sqrt()
        above, below = (
            loss(coca_mpi.torch_simulate, *tensors[:n], tensors[n] + s, *tensors[n + 1 :])
            for s in (step, -step)
        )
        assert float(above - below) / 2 == pytest.approx(float((slope * step).sum()), rel=0.01)


PAIRS = {"time": {"forces": 4}, "gravity": {"short_range": True}}


@pytest.mark.parametrize(
    ("method", "sections", "cosmology", "steps"),
    [
        ("cola", {}, {"m_nu": 0.3, "a_s": 2e-9}, {"m_nu": 0.02, "a_s": 2e-11}),
        ("coca", PAIRS, {"m_nu": 0.3, "sigma_8": 0.6}, {"m_nu": 0.02}),
        ("cola", {"initial": {"power_spectrum": "camb"}}, {"omega_m": 0.3}, {"omega_m": 0.002}),
        (
            "cola",
            {"initial": {"power_spectrum": str(ROOT / "configs/tutorial_power.txt")}},
            {"omega_m": 0.3, "w0": -1.0, "sigma_8": 0.8},
            {"omega_m": 0.002, "w0": 0.02, "sigma_8": 0.002},
        ),
    ],
)
def test_derivatives_with_camb_neutrinos_and_tables(method, sections, cosmology, steps):
    def at(**changes):
        config = run(method, cosmology=cosmology | changes, **sections)
        return coca_mpi.differentiate(config, NOISE)

    density, pullback = at()
    calls = camb_theory.cache_info().misses
    slopes = pullback(density).cosmology
    assert "w0" in slopes and camb_theory.cache_info().misses == calls
    assert ("n_s" in slopes) == ("w0" not in steps) and ("a_s" in slopes) == ("a_s" in steps)
    for name, step in steps.items():
        ends = [half_square(at(**{name: cosmology[name] + s})[0]) for s in (step, -step)]
        assert slopes[name] == pytest.approx((ends[0] - ends[1]) / (2 * step), rel=0.01), name
    assert camb_theory.cache_info().misses <= calls + 4 * len(steps)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": NOISE, "output": "particles"}, "weights need"),
        ({"weights": NOISE, "redshifts": TIMES}, r"weights must have the shape \(2, 12"),
        ({"weights": np.nan * NOISE}, "weights has NaN"),
        ({"redshifts": [1], "output": "linear"}, "is today's"),
        *(({"redshifts": z}, "different numbers") for z in ([], 1, [1, 1.0])),
        ({"redshifts": [50]}, "before the start"),
        ({"redshifts": [-1]}, "redshifts"),
    ],
)
def test_a_request_that_makes_no_sense_is_refused(options, message):
    with pytest.raises(coca_mpi.InputError, match=message):
        coca_mpi.differentiate(run(), NOISE, **options)
