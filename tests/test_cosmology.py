import numpy as np
import pytest
from helpers import PMWD
from scipy.integrate import quad
from scipy.special import hyp2f1

from coca_mpi.cosmology.background import Background
from coca_mpi.cosmology.spectrum import LinearSpectrum, fitted_spectrum

A = np.array([0.01, 0.05, 0.3, 0.77, 1.0])


def test_growth_without_dark_energy_is_a_power_law():
    background = Background(1.0)
    np.testing.assert_allclose(background.growth(A), A, rtol=1e-7)
    np.testing.assert_allclose(background.second_growth(A), -3 / 7 * A**2, rtol=1e-7)
    np.testing.assert_allclose(background.growth_momentum(A), A**1.5, rtol=1e-7)
    np.testing.assert_allclose(
        background.comoving_distance(A), 5995.84916 * (1 - A**0.5), atol=1e-3
    )


@pytest.mark.parametrize("omega_m", [0.1, 0.3111, 0.8])
def test_growth_with_a_cosmological_constant_is_the_hypergeometric_one(omega_m):
    exact = A * hyp2f1(1 / 3, 1, 11 / 6, A**3 * (1 - 1 / omega_m))
    background = Background(omega_m)
    np.testing.assert_allclose(background.growth(A), exact / exact[-1], rtol=1e-7)
    np.testing.assert_allclose(background.scale_factor(background.growth(A)), A, rtol=1e-7)
    bouchet = -3 / 7 * omega_m ** (-1 / 143)
    assert background.second_growth(1.0) == pytest.approx(bouchet, rel=2e-3)


def test_sigma_8_agrees_with_adaptive_quadrature():
    k = np.geomspace(1e-4, 1e2, 400)
    spectrum = LinearSpectrum(k, 1e6 * k / (1 + (k / 0.02) ** 2) ** 1.7, "test")

    def integrand(k):
        window = 3 * (np.sin(8 * k) - 8 * k * np.cos(8 * k)) / (8 * k) ** 3
        return 1e6 * k**3 / (1 + (k / 0.02) ** 2) ** 1.7 * window**2 / (2 * np.pi**2)

    assert spectrum.sigma_8 == pytest.approx(quad(integrand, 1e-4, 30, limit=900)[0] ** 0.5, 1e-4)


def test_the_fitted_spectrum_describes_the_field_that_pmwd_drew():
    modes = np.fft.fftn(PMWD["delta_linear"]) / 32**3
    k = 2 * np.pi * np.fft.fftfreq(32, 2.0)
    k = np.sqrt(k[:, None, None] ** 2 + k[:, None] ** 2 + k**2).ravel()[1:]
    whitened = (
        64**3
        * np.abs(modes.ravel()[1:]) ** 2
        / fitted_spectrum(0.3111, 0.049, 0.6766, 0.9665, 0.8102)(k)
    )
    for part in np.array_split(whitened[np.argsort(k)], 4):
        assert part.mean() == pytest.approx(1, abs=3 * np.sqrt(2 / len(part)))


# T(k) from `modelEisenstein98` in Colossus 1.4.0 (Diemer 2018), with a CMB at 2.7255 K.
COLOSSUS = {
    (0.3111, 0.049, 0.6766): [
        0.99229, 0.780864, 0.435987, 0.272197, 0.20428, 0.131848, 0.098283, 0.0553988, 0.0141981,
        0.00149468, 9.05274e-05,
    ],
    (0.2, 0.08, 0.8): [
        0.987419, 0.708684, 0.279864, 0.131832, 0.106505, 0.0503184, 0.0442378, 0.0214733,
        0.00496829, 0.00048613, 2.79624e-05,
    ],
}  # fmt: skip


@pytest.mark.parametrize("cosmology", COLOSSUS)
def test_the_fitted_spectrum_has_the_shape_that_another_code_gives(cosmology):
    k = np.array([0.001, 0.01, 0.03, 0.05, 0.07, 0.1, 0.13, 0.2, 0.5, 2, 10])
    ratio = fitted_spectrum(*cosmology, 0.96, 0.8)(k) / (k**0.96 * np.square(COLOSSUS[cosmology]))
    np.testing.assert_allclose(ratio, ratio[0], rtol=1e-4)
