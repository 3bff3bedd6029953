import numpy as np
import pytest
from helpers import PMWD, alone, rms, settings
from scipy import stats

from coca_mpi.cosmology.background import Background
from coca_mpi.cosmology.spectrum import fitted_spectrum
from coca_mpi.initial.lpt import LptFields
from coca_mpi.initial.noise import Noise, gaussian_modes, mode_amplitudes
from coca_mpi.mesh.fft import SlabFFT
from coca_mpi.parallel.communicator import Communicator


def white(seed, side, **options):
    modes = np.empty((side, side, side // 2 + 1), np.complex64)
    Noise(seed, **options).fill(modes, 0)
    return modes


@pytest.mark.parametrize("side", [2, 6, 32])
def test_noise_is_the_spectrum_of_a_real_field(side):
    modes = white(3, side)
    field = np.fft.irfftn(modes, (side,) * 3, (0, 1, 2))
    np.testing.assert_allclose(np.fft.rfftn(field), modes, atol=2e-5)


def test_noise_is_gaussian_white_and_independent_between_seeds():
    a, b = (np.fft.irfftn(white(seed, 48), norm="ortho").ravel() for seed in (1, 2))
    assert stats.kstest(a, "norm").pvalue > 0.01
    for other in (b, np.roll(a, 1), np.roll(a, 48), np.roll(a, 48**2)):
        assert abs(np.mean(a * other)) < 4 / 48**1.5


def test_two_waves_give_the_analytic_second_order():
    side, (k1, k2), (a1, a2) = 16, 2 * np.pi * np.array([1, 3]) / 16, (0.3, 0.2)
    x, y, _ = np.indices((side,) * 3)
    fft = SlabFFT(Communicator(), side)
    delta = (a1 * np.cos(k1 * x) + a2 * np.cos(k2 * y)).astype(np.float32)
    psi = LptFields(fft, fft.forward(delta) / side**3).psi
    second = a1 * a2 / (k1**2 + k2**2)
    expected = [
        a1 / k1 * np.sin(k1 * x),
        a2 / k2 * np.sin(k2 * y),
        0 * x,
        second * k1 * np.sin(k1 * x) * np.cos(k2 * y),
        second * k2 * np.cos(k1 * x) * np.sin(k2 * y),
        0 * x,
    ]
    np.testing.assert_allclose(psi, expected, atol=1e-6)


@pytest.mark.parametrize("method", ["cola", "pm", "bullfrog"])
def test_the_start_matches_pmwd(method, pmwd_field):
    start = alone(settings(32, method, initial={"field": pmwd_field}, output={"redshifts": [19]}))
    assert rms(start.displacements[::7] - PMWD["lpt_displacement"]) < 1e-6
    assert rms(start.velocities[::7] - PMWD["lpt_velocity"]) < 1e-3


def test_initial_power_holds_up_to_the_nyquist_frequency():
    side, size, a = 32, 200.0, 0.001
    config = settings(side, box={"size": size}, initial={"a_start": a}, output={"redshifts": [999]})
    psi = np.fft.fftn(alone(config).displacements.reshape(side, side, side, 3), axes=(0, 1, 2))
    k = np.stack(
        np.meshgrid(*[2 * np.pi * np.fft.fftfreq(side, size / side)] * 3, indexing="ij"), -1
    )
    power = np.abs(np.sum(k * psi, axis=-1) / side**3 / Background(0.3111).growth(a)) ** 2 * size**3
    radius, nyquist = np.linalg.norm(k, axis=-1), np.pi * side / size
    outer = (radius > 0.7 * nyquist) & (radius < 0.99 * nyquist)
    linear = fitted_spectrum(0.3111, 0.049, 0.6766, 0.9665, 0.8102)
    assert np.mean(power[outer] / linear(radius[outer])) == pytest.approx(1, abs=0.04)


def test_threads_do_not_change_the_modes():
    amplitudes = mode_amplitudes(fitted_spectrum(0.3, 0.05, 0.7, 1.0, 0.8), 100.0, 20)
    one, three = (gaussian_modes(Noise(5), amplitudes, 20, (0, 20), n) for n in (1, 3))
    np.testing.assert_array_equal(one, three)
