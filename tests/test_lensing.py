"""Convergence and shear, against GLASS, CAMB and a point mass; and in runs, commands and suites."""

import json
import re
from pathlib import Path
from types import SimpleNamespace

import camb
import glass
import h5py
import healpy
import numpy as np
import pytest
from astropy.io import fits
from helpers import alone, options, settings

from coca_mpi.config.reader import as_tables
from coca_mpi.config.schema import load_config
from coca_mpi.cosmology.boltzmann import camb_parameters
from coca_mpi.output.record import first_difference
from coca_mpi.output.snapshots import has_tables
from coca_mpi.simulation.resolve import resolve
from coca_mpi.sky.lensing import convergences, pixel_window, shear_of

NSIDE = 32
CONE = {"z_max": 0.6, "shells": 24, "nside": NSIDE, "particles": False, "shuffle": True}
RUN = settings(
    20,
    box={"size": 600.0},
    time={"steps": 6},
    lightcone=CONE,
    lensing={"sources": [0.6]},
    output={"redshifts": [], "pictures": False},
)


def changed(section, config=RUN, **keys):
    return config | {section: config.get(section, {}) | keys}


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def kappa_of(lens, mass_of):
    """The full sky's map, from masses other than a run's."""
    (kappa,) = convergences([lens.limber], mass_of, lens.shells.number)
    return lens.maps(kappa, np.ones(len(kappa), bool))[0].kappa


def banded(power):
    return np.add.reduceat(power[: 2 * NSIDE], [2, 10, 20, 40])


def test_convergence_and_shear_are_glasss_on_the_same_shells(cli, monkeypatch):
    transform = healpy.map2alm  # GLASS asks for weights, which healpy would download
    monkeypatch.setattr(healpy, "map2alm", lambda *a, use_pixel_weights=0, **k: transform(*a, **k))
    config = changed("cosmology", w0=-0.8, wa=-0.3)
    (maps,) = alone(config, write=True).lensing
    theory = camb.get_background(camb_parameters(load_config(config).cosmology))
    radial, h = theory.comoving_radial_distance, 0.6766

    def between(z, z2=None):
        z = np.asarray(z, float)
        return radial(float(z)) if z2 is None else radial(z2) - radial(z)

    planes = glass.MultiPlaneConvergence(
        SimpleNamespace(
            Omega_m0=0.3111,
            hubble_distance=2997.92458 / h,
            transverse_comoving_distance=between,
            H_over_H0=lambda z: theory.hubble_parameter(z) / (100 * h),
        )
    )
    for path in sorted(Path("output").glob("shell_*")):
        mass, cards = healpy.read_map(path, h=True)
        near, far, low, high = map(dict(cards).get, ("CHI_MIN", "CHI_MAX", "Z_MIN", "Z_MAX"))
        mean = 27.75366 * 0.3111 * 4 * np.pi / 3 * (far**3 - near**3) / len(mass)
        planes.add_plane(mass / mean - 1, (low + high) / 2, high - low)
    planes.add_plane(0 * mass, 0.6)
    assert banded(healpy.anafast(maps.kappa)) == pytest.approx(
        banded(healpy.anafast(planes.kappa)), 0.01
    )

    theirs = glass.shear_from_convergence(planes.kappa, discretized=False)
    ours = healpy.read_map("output/shear_000.fits", field=(0, 1))
    (e_ours, b_ours), (e_theirs, _) = (healpy.map2alm_spin(each, 2) for each in (ours, theirs))
    power = banded(healpy.alm2cl(e_theirs))
    assert banded(healpy.alm2cl(e_ours, e_theirs)) == pytest.approx(power, rel=0.01)
    assert np.all(banded(healpy.alm2cl(b_ours)) < 2e-4 * power)
    np.testing.assert_array_equal(healpy.read_map("output/kappa_000.fits"), maps.kappa)
    ell, c_ell, *_ = np.loadtxt("output/lensing_000.txt").T
    assert banded(np.r_[0, 0, c_ell]) == pytest.approx(banded(healpy.anafast(maps.kappa)), 0.01)
    assert ell[0] == 2

    # A narrow distribution is one plane, and more of them add up.
    Path("two.txt").write_text("z dN/dz\n0.299 0\n0.3 3\n0.301 0\n0.499 0\n0.5 1\n0.501 0")
    assert cli("lensing", "output", "--sources", 0.6, 0.3, 0.5, "two.txt", "--output=more")[0] == 0
    same, near, far, both = (healpy.read_map(f"more/kappa_00{n}.fits") for n in range(4))
    np.testing.assert_array_equal(same, maps.kappa)
    assert np.std(both - (0.75 * near + 0.25 * far)) < 1e-3 * np.std(both)
    assert "z_max = 0.7" in cli("lensing", "output", "--sources", 0.7, "--output=new")[2]
    Path("output/shell_003.fits").unlink()
    assert (
        "shell_003.fits is missing" in cli("lensing", "output", "--sources=0.5", "--output=new")[2]
    )


def test_shear_is_tangential_about_a_mass_with_the_stated_signs():
    nside, centre = 64, healpy.ang2vec(40, 0, lonlat=True)
    angles = np.arccos(centre @ healpy.pix2vec(nside, np.arange(12 * nside**2)))
    shear = shear_of(healpy.map2alm(np.exp(-0.5 * (angles / 0.03) ** 2)), nside)
    east, north_east = (
        shear[:, healpy.ang2pix(nside, *at, lonlat=True)] for at in ((49, 0), (46.4, 6.4))
    )
    size = 2 * 0.03**2 / np.radians(9) ** 2
    assert east == pytest.approx([-size, 0], abs=0.15 * size)  # along the meridian
    assert north_east == pytest.approx([0, -size], abs=0.15 * size)  # from north-west to south-east


def test_the_pixel_window_is_that_of_averaging():
    np.random.seed(0)
    modes = healpy.synalm(np.ones(48))
    coarse = healpy.map2alm(healpy.ud_grade(healpy.alm2map(modes, 128), 16), 47)
    ratio = healpy.alm2cl(coarse, modes) / healpy.alm2cl(modes)
    assert pixel_window(16, np.arange(8, 33)) == pytest.approx(ratio[8:33] ** 2, abs=0.03)


@pytest.mark.parametrize("cosmology", [{"w0": -0.8}, {"m_nu": 0.5}], ids=str)
def test_the_theory_is_cambs(cosmology):
    config = changed(
        "initial", changed("cosmology", a_s=2.1e-9, **cosmology), power_spectrum="camb"
    )
    setup = resolve(load_config(changed("lightcone", config, nside=256)))
    parameters, limber = camb_parameters(setup.config.cosmology), setup.lenses[0].limber
    parameters.InitPower.set_params(As=2.1e-9, ns=0.9665)
    parameters.NonLinearModel.set_params(halofit_version="takahashi")
    power = camb.get_matter_power_interpolator(parameters, zs=np.linspace(0, 0.7, 8), kmax=5)
    background = camb.get_background(parameters)
    z = np.linspace(0.002, 0.6, 300)
    chi = background.comoving_radial_distance(z) * 0.6766
    weight = (1.5 * 0.3111 / 2997.92**2 * (1 + z) * (1 - chi / chi[-1])) ** 2
    for ell in (20, 100, 300):
        expected = np.trapezoid(weight * power.P(z, (ell + 0.5) / chi, grid=False), chi)
        assert limber.at(limber.power, ell) == pytest.approx(
            expected, rel=0.04 if "m_nu" in cosmology else 0.015
        )


def test_neutrinos_lens_where_they_cluster():
    setup = resolve(load_config(changed("lightcone", changed("cosmology", m_nu=1.0), nside=64)))
    (lens,), background = setup.lenses, setup.background
    edges, ripple = lens.shells.edges, np.zeros(healpy.Alm.getsize(191), complex)
    ripple[[3, 120]] = 0.01
    contrast = healpy.alm2map(ripple, 64)
    means = 27.7536627 * background.omega_cb * 4 * np.pi / 3 * np.diff(edges**3) / len(contrast)
    kappa = kappa_of(lens, lambda shell: means[shell] * (1 + contrast))
    chi = np.linspace(0, edges[-1], 500)
    total = np.trapezoid(chi * (1 - chi / chi[-1]) / background.scale_factor_at_distance(chi), chi)
    large, small = healpy.map2alm(kappa)[[3, 120]].real / (0.015 * 0.3111 / 2997.92**2 * total)
    cold = background.omega_cb / 0.3111
    assert cold < small < (1 + 2 * cold) / 3 < (2 + cold) / 3 < large < 1


@pytest.mark.pictures
def test_a_part_of_the_sky_is_that_part_of_the_whole(cli):
    (whole,) = alone(RUN).lensing
    cone = changed(
        "output", changed("lightcone", half_angle=50, direction=[1, 1, 0]), pictures=True
    )
    (part,) = alone(cone, write=True).lensing
    np.testing.assert_allclose(part.kappa[part.mask], whole.kappa[part.mask], atol=1e-7)
    assert 0.15 < part.mask.mean() < (1 - np.cos(np.radians(50))) / 2
    stored, cards = healpy.read_map("output/kappa_000.fits", h=True)
    assert "OBJECT" not in dict(cards) and np.array_equal(stored != healpy.UNSEEN, part.mask)
    assert part.c_ell[20:].sum() == pytest.approx(whole.c_ell[20:].sum(), rel=0.3)
    assert Path("output/lensing_000.png").exists()


@pytest.mark.parametrize(
    ("key", "cause"),
    [
        ("lensing.sources=0.61", "beyond the cone"),
        ("lensing.sources=absent.txt", "absent.txt"),
        ("lightcone.z_min=0.1", "z_min = 0"),
        ("lightcone.shells=0", "shells of 1 or more"),
        ("cosmology.omega_k=0.05", "geometry is flat"),
        ("lightcone.half_angle=1", "raise lightcone.nside"),
    ],
)
def test_what_cannot_be_lensed_is_refused_before_the_run(cli, key, cause):
    code, printed, error = cli(*options(RUN), f"--set={key}")
    assert code == 2 and cause in error and "force" not in printed


def test_thick_shells_and_a_small_box_draw_warnings_whose_advice_works(cli):
    words = "plan", *options(changed("lightcone", changed("box", particles=256), nside=512))
    assert not cli(*words)[2] and "box is too small" in cli(*words, "--set=box.size=60")[2]
    enough = re.search(r"too thick.*shells = (\d+)", cli(*words, "--set=lightcone.shells=2")[2])[1]
    assert not cli(*words, f"--set=lightcone.shells={enough}")[2]


def test_a_suite_gathers_each_sources_spectrum(cli):
    Path("rows.csv").write_text("sigma_8\n0.6\n0.9\n")
    config = changed("lightcone", changed("lensing", sources=[0.2, 0.3]), z_max=0.3, shells=4)
    assert cli(*options(config), "--parameters=rows.csv")[0] == 0
    with h5py.File("output/suite.hdf5") as file:
        spectra = file["lensing/C_l"][:]
    np.testing.assert_allclose(spectra[1, 0], np.loadtxt("output/row_0002/lensing_000.txt")[:, 1])
    assert (
        spectra.shape == (2, 2, 2 * NSIDE - 1) and spectra[1, 1, :9].sum() > spectra[0, 1, :9].sum()
    )
    report = json.loads(Path("output/row_0001/run.json").read_text())
    assert [each["source"] for each in report["lensing"]] == ["z = 0.2", "z = 0.3"]


def test_each_bin_of_a_table_is_a_source_and_the_log_says_how_it_was_read(cli):
    Path("bins.txt").write_text("z_low,BIN1,BIN2\n0.1,3,0\n0.2,1,1\n0.3,0,3\n")
    config = changed("lensing", sources=["bins.txt", 0.3, "bins.txt:BIN2"])
    config = changed("lightcone", config, z_max=0.4, shells=4, nside=8)
    code, printed, _ = cli(*options(config))
    assert code == 0
    assert "BIN1 is dN/dz in bins with lower edges in column z_low" in printed
    assert "mean redshift is 0.1750" in printed
    means = [fits.getval(f"output/kappa_00{n}.fits", "Z_MEAN", 1) for n in range(4)]
    assert means == pytest.approx([0.175, 0.325, 0.3, 0.325])
    report = json.loads(Path("output/run.json").read_text())
    names = [each["source"] for each in report["lensing"]]
    assert names == ["bins.txt:BIN1", "bins.txt:BIN2", "z = 0.3", "bins.txt:BIN2"]
    assert has_tables(load_config(config))
    Path("output/lensing_003.txt").unlink()
    assert not has_tables(load_config(config))


def test_omitting_the_matter_behind_the_cone_is_a_deep_run_without_its_far_shells(cli):
    deep = changed("lightcone", nside=8, shells=8)
    setup = resolve(load_config(deep))
    half = float(1 / setup.background.scale_factor_at_distance(setup.shells.farthest / 2) - 1)
    shallow = changed("lensing", changed("lightcone", deep, z_max=half, shells=4), beyond="omit")
    assert cli(*options(deep), "--set=output.directory=deep")[0] == 0
    code, _, warnings = cli(*options(shallow))
    assert code == 0

    def near_half_only(shell):
        mass = healpy.read_map(f"deep/shell_00{shell}.fits")
        edges = setup.shells.edges[shell : shell + 2]
        mean = 27.7536627 * 0.3111 * 4 * np.pi / 3 * np.diff(edges**3) / len(mass)
        return mass if shell < 4 else np.full(len(mass), mean)

    expected = kappa_of(setup.lenses[0], near_half_only)
    kappa, cards = healpy.read_map("output/kappa_000.fits", h=True)
    assert np.std(kappa - expected) < 0.02 * np.std(expected)
    loss = f"{dict(cards)['LOST100']:.1%} at l = 100"
    assert loss in warnings and loss in Path("output/lensing_000.txt").read_text()


@pytest.mark.parametrize("z_source", [1.5, 1090])
def test_the_share_of_power_that_is_omitted_is_cambs(z_source):
    config = changed("initial", changed("cosmology", a_s=2.1e-9), power_spectrum="camb")
    setup = resolve(load_config(changed("lensing", config, sources=[z_source], beyond="omit")))
    parameters = camb_parameters(setup.config.cosmology)
    parameters.InitPower.set_params(As=2.1e-9, ns=0.9665)
    parameters.NonLinearModel.set_params(halofit_version="takahashi")
    z = np.geomspace(1.002, 1 + z_source, 1000) - 1
    power = camb.get_matter_power_interpolator(
        parameters, zs=[0, *z[27::36]], kmax=5, extrap_kmax=1e3
    )
    chi = camb.get_background(parameters).comoving_radial_distance(z) * 0.6766
    for ell, share in setup.lenses[0].lost_shares.items():
        terms = ((1 + z) * (1 - chi / chi[-1])) ** 2 * power.P(z, (ell + 0.5) / chi, grid=False)
        expected = np.trapezoid(terms * (z > 0.6), chi) / np.trapezoid(terms, chi)
        assert share == pytest.approx(expected, abs=0.01)


def test_a_config_stored_before_the_key_beyond_still_matches():
    now = as_tables(load_config(RUN))
    stored = now | {"lensing": {"sources": [0.6]}}
    assert first_difference(stored, now) is None
    omitting = as_tables(load_config(changed("lensing", beyond="omit")))
    assert "lensing.beyond" in first_difference(stored, omitting)


def test_a_footprint_masks_the_maps_of_a_run_with_no_galaxies():
    _, latitude = healpy.pix2ang(8, np.arange(768), lonlat=True)
    healpy.write_map("mask.fits", 0.5 * (latitude > 30), dtype=np.float64)
    config = changed("lightcone", nside=8, shells=4)
    (whole,) = alone(config).lensing
    (part,) = alone(changed("survey", config, footprint="mask.fits"), write=True).lensing
    np.testing.assert_array_equal(part.mask, latitude > 30)
    np.testing.assert_allclose(part.kappa[part.mask], whole.kappa[part.mask], atol=1e-7)
    assert not Path("output/survey.fits").exists()


def test_advice_for_sources_behind_the_cone_works(cli):
    Path("tail.txt").write_text("z_low z_high BIN1 BIN2\n0.2 0.4 99 0\n0.4 0.8 1 99\n0.8 1.2 0 1")
    words = "plan", *options(changed("lensing", sources=["tail.txt"]))
    depth = re.search(r"lightcone.z_max = ([\d.]*\d)", cli(*words)[2])[1]
    assert depth in ("1.16", "1.17") and cli(*words, f"--set=lightcone.z_max={depth}")[0] == 0

    for keys in (["lensing.sources=1090"], ["lensing.sources=15", "box.size=100"]):
        words = "plan", *options(RUN), *(f"--set={key}" for key in keys)
        code, _, error = cli(*words)
        assert code == 2 and 'lensing.beyond = "omit"' in error and "z_max" not in error
        assert cli(*words, "--set=lensing.beyond=omit")[0] == 0


@pytest.mark.parametrize("source", ["0", "-1", "0.0", "1e5"])
def test_a_source_at_an_impossible_redshift_is_not_taken_for_a_file(cli, source):
    code, _, error = cli("plan", *options(RUN), f"--set=lensing.sources={source}")
    assert code == 2 and "redshift must be a number from 0.001 to 10000" in error


@pytest.mark.parametrize(
    "key", ["lightcone.half_angle=0.01", "lightcone.half_angle=1", "survey.footprint=dot.fits"]
)
def test_advice_for_a_cone_that_holds_no_pixel_works(cli, key):
    healpy.write_map("dot.fits", np.arange(12 * 64**2) == 9000, dtype=np.float32, coord="G")
    words = "plan", *options(RUN), f"--set={key}"
    code, _, error = cli(*words)
    name, value = re.search(r"raise (lightcone.\w+) to ([\d.]+)", error).groups()
    assert code == 2 and cli(*words, f"--set={name}={value}")[0] == 0
