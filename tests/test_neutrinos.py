import sys
from functools import cache

import h5py
import numpy as np
import pytest
from helpers import alone, numpy_errors, options, read_particles, settings

import coca_mpi
from coca_mpi.config.schema import Cosmology, load_config
from coca_mpi.cosmology.background import background_for
from coca_mpi.initial.linear_theory import spectrum_of

camb = pytest.importorskip("camb")
H, SIZE, SIDE, A_S, MASS = 0.6766, 400.0, 32, 2.1e-11, 0.6
REDSHIFTS, FUNDAMENTAL = [3.0, 0.0], 2 * np.pi / SIZE
MASSIVE = {"m_nu": MASS, "a_s": A_S}


@cache
def from_camb(mass):
    parameters = camb.set_params(
        H0=100 * H,
        ombh2=0.049 * H**2,
        omch2=0.2621 * H**2 - mass / 93.04,
        mnu=mass,
        nnu=3.044,
        num_massive_neutrinos=3 * bool(mass),
        ns=0.9665,
        As=A_S,
        WantCls=False,
    )
    parameters.set_matter_power([3.1, 3.0, 2.9, 1.0, 0.0], kmax=3, silent=True)
    return camb.get_results(parameters)


def camb_power(mass, z, k, matter="delta_nonu"):
    return from_camb(mass).get_matter_power_interpolator(False, matter, matter).P(z, k)


def longest_waves(vectors):
    """The power of the waves along the axes, by fundamental: 1 and 2."""
    field = vectors.reshape(SIDE, SIDE, SIDE, 3).astype(float)
    means = [np.moveaxis(field[..., axis], axis, 0).mean(axis=(1, 2)) for axis in range(3)]
    return np.mean(np.abs(np.fft.rfft(means)[:, 1:3]) ** 2, axis=0)


def big_box(mass, **sections):
    return {
        "box": {"particles": SIDE, "size": SIZE, "mesh": 2 * SIDE},
        "cosmology": {"m_nu": mass, "a_s": A_S},
        "initial": {"fixed_amplitude": True},
        "output": {"redshifts": REDSHIFTS},
    } | sections


def test_the_background_is_cambs():
    background, a = background_for(Cosmology(m_nu=MASS, radiation=True)), np.geomspace(1e-4, 1, 9)
    results = from_camb(MASS)
    assert background.omega_nu == pytest.approx(results.get_Omega("nu"), rel=1e-4)
    expected = results.hubble_parameter(1 / a - 1) / (100 * H)
    np.testing.assert_allclose(background.expansion(a), expected, rtol=1e-4)


@pytest.mark.parametrize(
    "sections",
    [
        *({"time": {"method": method}} for method in ("cola", "fastpm", "bullfrog")),
        {"time": {"method": "pm", "steps": 60}},
        {"time": {"method": "cola", "forces": 0}},
        {"time": {"forces": 2}},
        # Not "auto", which varies with the processor: int16 resolves so faint a field less well.
        {
            "time": {"forces": 6},
            "gravity": {"short_range": True},
            "emulator": {"precision": "float32"},
        },
    ],
    ids=str,
)
def test_linear_growth_is_cambs(sections):
    massive, massless = (alone(big_box(mass, **sections)).snapshots for mass in (MASS, 0))
    k = FUNDAMENTAL * np.array([1, 2])
    for z, one, other in zip(REDSHIFTS, massive, massless, strict=True):
        ratio = longest_waves(one.displacements) / longest_waves(other.displacements)
        np.testing.assert_allclose(ratio, camb_power(MASS, z, k) / camb_power(0, z, k), rtol=3e-3)

    def rate(mass):
        return np.sqrt(camb_power(mass, 2.9, k)) - np.sqrt(camb_power(mass, 3.1, k))

    ratio = longest_waves(massive[0].velocities) / longest_waves(massless[0].velocities)
    np.testing.assert_allclose(ratio, (rate(MASS) / rate(0)) ** 2, rtol=5e-3)


def test_the_files_say_which_matter_they_mean(cli, tmp_path):
    config = big_box(MASS, time={"method": "cola", "steps": 3})
    assert cli(*options(config))[0] == 0
    for number, z in enumerate(REDSHIFTS):
        path = tmp_path / f"output/power_00{number}.txt"
        k, cold, _, cold_linear, total, total_linear = np.loadtxt(path).T
        np.testing.assert_allclose(cold_linear, camb_power(MASS, z, k), rtol=3e-3)
        expected = camb_power(MASS, z, k, "delta_tot") / camb_power(MASS, z, k)
        np.testing.assert_allclose([total / cold, total_linear / cold_linear], [expected] * 2, 3e-4)
        assert "cold dark matter and baryons" in path.read_text()
    assert cli("haloes", "output/snapshot_001.hdf5", "--output", "found")[0] == 0
    omega_cb = 0.3111 - MASS / 93.04 / H**2
    for name in ("found/haloes_001.0.hdf5", "output/snapshot_001.hdf5"):
        with h5py.File(tmp_path / name) as file:
            header = dict(file["Header"].attrs)
        assert header["Omega0"] == 0.3111
        assert header["OmegaParticles"] == pytest.approx(omega_cb, rel=1e-4)
    mass = 27.7536627 * omega_cb * (SIZE / SIDE) ** 3
    assert header["MassTable"][1] == pytest.approx(mass, rel=1e-4)


def test_sigma_8_is_that_of_all_matter():
    report = alone(settings(8, cosmology=MASSIVE, time={"steps": 1})).report
    assert report["sigma_8"] == pytest.approx(from_camb(MASS).get_sigma8_0(), rel=1e-3)
    assert 1.02 < report["sigma_8_cold"] / report["sigma_8"] < 1.05
    scaled = settings(8, cosmology={"m_nu": MASS, "sigma_8": 0.7}, time={"steps": 1})
    assert alone(scaled).report["sigma_8"] == pytest.approx(0.7)


def test_a_table_is_of_all_matter(tmp_path):
    k = np.geomspace(1e-3, 3, 300)
    np.savetxt(tmp_path / "p.txt", np.c_[k, 100 * camb_power(MASS, 0, k, "delta_tot")])
    config = {"cosmology": {"m_nu": MASS}, "initial": {"power_spectrum": tmp_path / "p.txt"}}
    spectrum = spectrum_of(load_config(config))
    np.testing.assert_allclose(spectrum(k), 100 * camb_power(MASS, 0, k), rtol=1e-3)
    assert any("all matter" in warning for warning in spectrum.warnings)


def test_a_checkpoint_and_a_light_cone_keep_the_neutrinos(cli, tmp_path, monkeypatch):
    config = settings(16, "coca", cosmology={"m_nu": MASS}, lightcone={"z_max": 0.01, "shells": 0})
    words = options(config | {"output": {"pictures": False}})
    assert cli(*words, "--set", "output.directory=whole")[0] == 0
    with monkeypatch.context() as patch:
        patch.setattr("coca_mpi.output.stopping.seconds_in", lambda text: 0)
        assert cli(*words, "--set", "checkpoint.wall_time=00:00:01")[0] == 75
    assert cli(*words, "--resume")[0] == 0
    for stem in ("snapshot_000", "lightcone"):
        whole, resumed = (read_particles(tmp_path / name, stem) for name in ("whole", "output"))
        assert len(whole["Velocities"]) > 1000
        np.testing.assert_array_equal(whole["Velocities"], resumed["Velocities"])


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"initial": {"power_spectrum": "eisenstein-hu"}}, "has no neutrinos"),
        ({"initial": {"power_spectrum": "p.txt", "table_redshift": 9}}, "table_redshift"),
        ({"cosmology": {"m_nu": 1.5}}, "from 0 to 1"),
        ({"cosmology": {"m_nu": 1, "omega_m": 0.07}}, "must exceed the baryons and neutrinos"),
        ({"cosmology": {"a_s": 2e-9, "sigma_8": 0.8}}, "both set the amplitude"),
        ({"cosmology": {"a_s": 2.1}}, "near 2.1e-9"),
        ({"cosmology": {"a_s": 2e-9}, "initial": {"power_spectrum": "p.txt"}}, "a_s needs"),
    ],
)
def test_what_cannot_work_is_refused_by_name(sections, message):
    with pytest.raises(coca_mpi.InputError, match=message):
        alone(settings(8, **{"cosmology": {"m_nu": 0.1}} | sections))


def test_the_gradient_by_the_noise_matches_finite_differences():
    config = settings(8, "coca", box={"size": 200}, cosmology={"m_nu": 1.0}, time={"forces": 3})
    noise, direction = np.random.default_rng(0).normal(size=(2, 8, 8, 8))

    def loss(noise):
        (x, v), pullback = coca_mpi.differentiate(config, noise, output="particles")
        return np.sum(x**2, dtype=float) / 2, lambda: pullback(x, 0 * v)

    gradient = loss(noise)[1]()
    direction += gradient.white_noise / gradient.white_noise.std()
    slope = (loss(noise + 1e-2 * direction)[0] - loss(noise - 1e-2 * direction)[0]) / 2e-2
    assert np.sum(gradient.white_noise * direction) == pytest.approx(slope, rel=2e-3)
    assert {"m_nu", "sigma_8"} <= set(gradient.cosmology) and "a_s" not in gradient.cosmology


def test_tiles_with_second_order_walls_agree_with_the_global_run():
    config = settings(32, box={"size": 128}, cosmology={"m_nu": 0.4}, time={"steps": 8})
    tiled = alone(config | {"tiling": {"mode": "scola", "boundary": "second-order"}})
    bias, scatter = numpy_errors(tiled, alone(config), 128, 32, k_max=0.5)
    assert np.abs(bias).max() < 0.005 and scatter.max() < 1e-3


def test_tiles_follow_the_linear_growth_of_each_scale():
    """Neutrinos change this growth by 2 to 3%. The massless runs take out the tiling's error."""

    def growth(mass, **tiling):
        config = big_box(mass, time={"method": "cola", "steps": 5}, tiling=tiling)
        early, today = (s.displacements[np.argsort(s.ids)] for s in alone(config).snapshots)
        return longest_waves(today) / longest_waves(early)

    tiled = {"mode": "scola", "tile": 200, "buffer": 150}
    expected = growth(MASS) / growth(0)
    np.testing.assert_allclose(growth(MASS, **tiled) / growth(0, **tiled), expected, rtol=3e-3)


@pytest.mark.parametrize("architecture", ["one-pass", "paper"])
def test_a_model_can_be_trained_with_them(cli, tmp_path, architecture):
    training = {"iterations": 2, "particles": [8], "reference_steps": 4, "forces": [3]}
    network = {"architecture": architecture, "channels": 2}
    config = settings(8, "coca", cosmology={"m_nu": 0.4}, time={"steps": 4})
    recipe = {"training": training | {"simulations": [1, 1, 1]}, "calibration": {"seeds": 0}}
    code, _, error = cli("train", *options(config | recipe | {"network": network}))
    assert code == 0, error
    model = {"model": str(tmp_path / "training/model.safetensors")}
    assert not alone(config | {"emulator": model}).report["warnings"]


def test_without_camb_one_line_says_how_to_get_it(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "camb", None)
    code, _, error = cli("--set", "cosmology.m_nu=0.123")
    assert (code, error) == (2, "error: cosmology.m_nu needs CAMB: run `pip install camb`\n")
