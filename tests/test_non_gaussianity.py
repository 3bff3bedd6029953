import numpy as np
import pytest
import scipy.fft
import torch
from helpers import alone, rms, settings
from hypothesis import given
from hypothesis import settings as budget
from hypothesis import strategies as st

import coca_mpi
from coca_mpi.config.schema import load_config
from coca_mpi.cosmology.spectrum import potential_power
from coca_mpi.initial.linear_theory import linear_modes, spectrum_of
from coca_mpi.initial.passes import MemoryPasses
from coca_mpi.initial.products import product_modes
from coca_mpi.mesh.fft import SlabFFT
from coca_mpi.parallel.communicator import Communicator


def mode_numbers(side):
    return np.fft.fftfreq(side, 1 / side).astype(int)


@budget(max_examples=12)
@given(st.integers(1, 7), st.integers(0, 99))
def test_a_product_has_no_aliases(half, seed):
    side, fft = 2 * half, SlabFFT(Communicator(), 2 * half)
    fields = np.random.default_rng(seed).standard_normal((2, side, side, side), np.float32)
    modes = [lambda lo, hi, field=field: fft.forward(field) / side**3 for field in fields]
    found = fft.backward(product_modes(MemoryPasses(fft), *modes)(0, side))

    def resampled(field, new):
        kept, spectrum = np.ix_(*[np.arange(1 - half, half)] * 3), np.zeros((new,) * 3, complex)
        spectrum[kept] = np.fft.fftn(field, norm="forward")[kept]
        return np.fft.ifftn(spectrum, norm="forward").real

    fine = resampled(fields[0], 3 * side) * resampled(fields[1], 3 * side)
    np.testing.assert_allclose(found, resampled(fine, side), atol=1e-5)


def primordial_power(k, a_s, n_s=0.9665, h=0.6766):
    """Φ is 3/5 of the curvature perturbation."""
    return 9 / 25 * 2 * np.pi**2 * a_s / k**3 * (k * h / 0.05) ** (n_s - 1)


@pytest.mark.parametrize(
    "cosmology", [{}, {"m_nu": 0.6}, {"w0": -0.9}, {"w0": -0.7}, {"omega_k": -0.05}], ids=str
)
def test_the_potential_has_the_amplitude_a_s(cosmology):
    pytest.importorskip("camb")
    config, k = load_config({"cosmology": {"a_s": 2.1e-11, **cosmology}}), np.array([0.01, 1])
    found = potential_power(spectrum_of(config), config.cosmology, k)
    np.testing.assert_allclose(found, primordial_power(k, 2.1e-11), rtol=1e-6)


def test_with_sigma_8_the_potential_has_the_amplitude_that_gives_it_in_camb():
    camb = pytest.importorskip("camb")
    cosmology = {"sigma_8": 0.7, "w0": -0.7, "omega_k": -0.05, "h": 0.7, "n_s": 0.93}
    config = load_config({"cosmology": cosmology, "initial": {"power_spectrum": "camb"}})
    parameters = camb.set_params(
        H0=70, ombh2=0.049 * 0.49, omch2=(0.3111 - 0.049) * 0.49, omk=-0.05, w=-0.7, mnu=0,
        ns=0.93, As=1e-9, WantTransfer=True, WantCls=False, kmax=2,
    )  # fmt: skip
    k, scale = np.array([0.01, 1]), (0.7 / camb.get_results(parameters).get_sigma8_0()) ** 2
    curvature = scale * parameters.scalar_power(0.7 * k) * 2 * np.pi**2 / k**3
    found = potential_power(spectrum_of(config), config.cosmology, k)
    np.testing.assert_allclose(found, 9 / 25 * curvature, rtol=0.002)


def test_a_table_of_cambs_spectrum_gives_nearly_its_potential(tmp_path):
    pytest.importorskip("camb")
    spectrum, k = spectrum_of(load_config({"cosmology": {"a_s": 2.1e-11}})), np.array([0.01, 1])
    np.savetxt(tmp_path / "table.txt", np.c_[spectrum.k, 100 * spectrum.power])
    config = load_config({"initial": {"power_spectrum": tmp_path / "table.txt"}})
    found = potential_power(spectrum_of(config), config.cosmology, k)
    np.testing.assert_allclose(found, primordial_power(k, 2.1e-9), rtol=0.015)


def measured_over_local_bispectrum(side, size, seeds, triangles):
    """From a pair of fields with f_nl = ±100. Triangles are in fundamentals."""
    fft, n = SlabFFT(Communicator(), side), mode_numbers(side)
    radius = np.sqrt(n[:, None, None] ** 2 + n[:, None] ** 2 + n[: side // 2 + 1] ** 2)
    k = 2 * np.pi / size * np.maximum(radius, 1)

    def summed(fields, sides):
        shells = (np.where(abs(radius - r) < 1, f, 0) for f, r in zip(fields, sides, strict=True))
        return np.prod([scipy.fft.irfftn(shell) for shell in shells], axis=0).sum()

    def density(seed, f_nl):
        tables = {"box": {"particles": side, "size": size}, "cosmology": {"a_s": 2.1e-9}}
        config = load_config(
            tables | {"initial": {"seed": seed, "f_nl": f_nl, "fixed_amplitude": True}}
        )
        return linear_modes(fft, config, spectrum_of(config)).astype(complex), spectrum_of(config)

    power, found = primordial_power(k, 2.1e-9) / size**3, np.zeros(len(triangles))
    for seed in seeds:
        for sign in (1, -1):
            modes, spectrum = density(seed, 100 * sign)
            potential = modes * np.sqrt(power / (spectrum(k) / size**3))
            found += [sign * summed([potential] * 3, sides) / 2 for sides in triangles]
    orders = [(power, power, 1), (power, 1, power), (1, power, power)]
    expected = [2 * 100 * sum(summed(order, sides) for order in orders) for sides in triangles]
    return found / len(seeds) / expected


def test_the_bispectrum_is_the_local_one():
    pytest.importorskip("camb")
    triangles = [(2, 12, 12), (5, 7, 11), (4, 4, 7)]
    ratios = measured_over_local_bispectrum(32, 1000.0, range(100), triangles)
    np.testing.assert_allclose(ratios, 1, atol=0.05)


def early(f_nl, **sections):
    config = settings(16, time={"steps": 1}, output={"redshifts": [19]}, **sections)
    config["initial"] = {"f_nl": f_nl, **config.get("initial", {})}
    result = alone(config)
    return result.displacements[np.argsort(result.ids)]


def test_the_phases_are_those_of_the_gaussian_run():
    plus, gaussian, minus = (early(f_nl) for f_nl in (300, 0, -300))
    assert rms((plus + minus) / 2 - gaussian) < 1e-2 * rms(plus - minus) > 1e-5 * rms(gaussian)


@pytest.mark.parametrize("from_file", [False, True])
def test_scola_starts_from_the_same_field(tmp_path, from_file):
    np.save(tmp_path / "noise.npy", np.random.default_rng(1).standard_normal((16, 16, 16)))
    initial = {"white_noise": tmp_path / "noise.npy"} if from_file else {}
    tiled = early(3000, initial=initial, tiling={"mode": "scola", "tile": 16, "buffer": 4})
    whole = early(3000, initial=initial)
    assert rms(tiled - whole) < 1e-3 * rms(whole - early(0, initial=initial))


@pytest.mark.parametrize("f_nl", [0.0, 2000.0])
def test_gradients_agree_with_finite_differences(f_nl):
    noise, weights, direction = np.random.default_rng(2).standard_normal((3, 12, 12, 12))

    def evaluated(f_nl=f_nl, noise=noise, **cosmology):
        config = settings(12, box={"size": 600}, time={"steps": 2}, cosmology=cosmology)
        config["initial"] = {"f_nl": f_nl}
        (moved, _), pullback = coca_mpi.differentiate(config, noise, output="particles")
        grad_moved = np.cumsum(weights[..., None] * np.ones(3), axis=0)
        return np.vdot(moved, grad_moved), pullback(grad_moved, 0 * grad_moved)

    def slope(name, value, step, scale=None):
        above, below = (evaluated(**{name: value + sign * step})[0] for sign in (1, -1))
        return (above - below) / (2 * (scale or step))

    gradient = evaluated()[1]
    assert (
        gradient.cosmology["f_nl"] == gradient.f_nl == pytest.approx(slope("f_nl", f_nl, 200), 0.01)
    )
    for name, value in (("sigma_8", 0.8102), ("omega_m", 0.3111), ("n_s", 0.9665)):
        assert gradient.cosmology[name] == pytest.approx(slope(name, value, 0.005), 0.01)
    along = slope("noise", noise, 0.02 * direction, 0.02)
    assert np.vdot(gradient.white_noise, direction) == pytest.approx(along, 0.01)


def test_torch_takes_f_nl():
    noise, config = (
        np.random.default_rng(3).standard_normal((8, 8, 8)),
        settings(8, time={"steps": 1}),
    )
    f_nl = torch.tensor(50.0, requires_grad=True)
    coca_mpi.torch_simulate(config, torch.tensor(noise), {"f_nl": f_nl}).square().sum().backward()
    density, pullback = coca_mpi.differentiate(config | {"initial": {"f_nl": 50}}, noise)
    assert f_nl.grad.item() == pytest.approx(pullback(2 * density).f_nl, 1e-4)


def test_a_users_density_cannot_take_f_nl():
    with pytest.raises(coca_mpi.InputError, match="initial.f_nl cannot apply"):
        load_config({"initial": {"field": "delta.npy", "f_nl": 1}})
