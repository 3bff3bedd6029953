"""A survey's mean density, randoms and scatter at any size, and what its draws depend on."""

import json
import logging
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM
from astropy.io import fits
from halo_checks import galaxies_in, haloes_with
from helpers import alone, options, settings
from mpi4py import MPI
from scipy.stats import kstest

from coca_mpi.catalogues.mass_function import fitted_abundance
from coca_mpi.catalogues.mean_density import BoxAbundance, abundance_times, fitted_density
from coca_mpi.catalogues.occupation import Tracer, mean_occupation
from coca_mpi.catalogues.survey import Selection, survey_footprint
from coca_mpi.config.schema import load_config
from coca_mpi.errors import Stopped
from coca_mpi.io.figures import shown_dots
from coca_mpi.io.redshift_table import RedshiftTable
from coca_mpi.output import checkpoints
from coca_mpi.output.galaxies import GalaxyMaker
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.simulation.resolve import resolve
from coca_mpi.sky.inputs import SkyInputs
from coca_mpi.sky.shared_footprint import SharedFootprint

DISTANCE = FlatLambdaCDM(H0=100, Om0=0.3111).comoving_distance
MODEL = {"mass": "fof", "log_m_min": 12.0, "log_m0": 12.0, "log_m1": 14.0, "sigma_log_m": 0.1}
MASS, PER_HALO = 1.1e13, 1.1  # of every made-up halo, and its mean number of galaxies
SLABS, CONTRAST = 8, 0.5  # of equal volume, and the rms density contrast of each
TINY = settings(
    14,
    time={"steps": 4},
    haloes={"linking_length": 0.4, "min_particles": 5},
    lightcone={"z_max": 0.02, "haloes": True, "particles": False, "shells": 0},
    galaxies={"number_density": 3e-3, "mass": "fof"},
    survey={"randoms": 2},
    output={"redshifts": [], "pictures": False, "particles": False},
)


def halo_density(z):
    return 1e-3 * np.exp(-2 * z)


@cache
def field(half_angle, z_min, z_max):
    """A config, its cone, its footprint, and a box that has `halo_density`."""
    cone = {"half_angle": half_angle, "z_min": z_min, "z_max": z_max, "haloes": True}
    config = load_config(
        settings(8, box={"size": 4000}, lightcone=cone, galaxies=MODEL, survey={"randoms": 20})
    )
    cone = resolve(config).cone
    z = np.linspace(z_max, z_min, 3)
    box = BoxAbundance(1e9, 1 / (1 + z), np.array([MASS]), {"fof": 1e9 * halo_density(z)[:, None]})
    return config, cone, survey_footprint(config, cone), box


def made_up_haloes(cone, seed, contrast=CONTRAST, speed=0.0):
    """Poisson points along the z axis, whose density varies from slab to slab."""
    random = np.random.default_rng(seed)
    near, far = cone.radius(cone.a_near), cone.radius(cone.a_far)
    contrasts = random.choice([-contrast, contrast], SLABS)
    count = random.poisson(1.5e-3 * cone.volume)
    shares, turns = random.random((2, count))
    radii = np.cbrt(near**3 + shares * (far**3 - near**3))
    cosines = random.uniform(np.cos(cone.half_angle), 1, count)
    across = np.sqrt(1 - cosines**2) * np.exp(2j * np.pi * turns)
    x = radii[:, None] * np.column_stack([across.real, across.imag, cosines])
    v = random.normal(0, speed, x.shape)
    haloes = haloes_with(x, v, ids=np.arange(count, dtype=np.uint64), masses=np.full(count, MASS))
    haloes = haloes.on_the_sky(cone.background, (0, 0, 0))
    density = halo_density(haloes.z_cosmo) * (1 + contrasts[(shares * SLABS).astype(int)])
    return haloes.taken(1.5e-3 * random.random(count) < density)


def filled(config, cone, haloes, seed=1, shift=0.0):
    a = 1 / (1 + haloes.z_cosmo)
    tracer = Tracer("", config.galaxies, seed, shift)
    galaxies = galaxies_in(haloes, a, cone.background, tracer, cone.size)
    return galaxies.on_the_sky(cone.background, (0, 0, 0))


def surveyed(config, cone, haloes, table, box):
    maker = GalaxyMaker(Communicator(MPI.COMM_SELF), config, cone.background, False, True)
    maker.fill_cone(cone, haloes, SkyInputs(n_of_z_tables=(("survey.n_of_z", table),)), box)
    return SimpleNamespace(
        **vars(maker.on_cone[""]), warnings=maker.warnings, entries=maker.entries
    )


def fitted_to(cone, haloes):
    return fitted_density(Communicator(), cone, haloes.positions, cone.sky_share)


def flat(z_min, z_max, density=3e-4):
    return RedshiftTable(np.array([z_min, z_max]), np.full(2, density))


@pytest.mark.parametrize("half_angle", [0.8, 180], ids=["2 square degrees", "the whole sky"])
def test_counts_randoms_and_nz_are_right_over_many_seeds(half_angle):
    z_min, z_max, depth = (0.05, 0.28, 0.3) if half_angle < 1 else (0.01, 0.03, 0.04)
    config, cone, footprint, box = field(half_angle, 0, depth)
    mean_density = partial(box.galaxy_density, Tracer("", config.galaxies, 1))
    shared = SharedFootprint(Communicator(), footprint)
    table = flat(z_min, z_max)
    near, far = DISTANCE([z_min, z_max]).value
    counts, fixed_thinning = [], []
    for seed in range(40):
        galaxies = filled(config, cone, made_up_haloes(cone, seed), seed)
        tracer = Tracer("", config.galaxies, seed)
        selection = Selection(Communicator(), cone, shared, table, galaxies, tracer, mean_density)
        (randoms,) = selection.randoms(2000)
        np.testing.assert_allclose(np.append(selection.rows.NZ, randoms.NZ), 3e-4)
        z = galaxies.z_obs[footprint.at(galaxies.positions) > 0]
        z = z[(z > z_min) & (z < z_max)]
        counts.append(len(selection.rows))
        fixed_thinning.append(np.sum(3e-4 / (PER_HALO * halo_density(z))))
    volumes = (DISTANCE(randoms.Z).value ** 3 - near**3) / (far**3 - near**3)
    assert kstest(volumes, "uniform").pvalue > 0.003

    asked = 3e-4 * footprint.effective_area / 3 * (far**3 - near**3)
    assert np.mean(counts) == pytest.approx(asked, abs=3 * np.std(counts) / 40**0.5)
    # Thinning adds less than Poisson's noise, so the counts keep all the patch's variance.
    assert np.std(np.subtract(counts, fixed_thinning)) < 1.1 * asked**0.5
    slabs = SLABS * (far**3 - near**3) / cone.radius(cone.a_far) ** 3
    assert np.std(counts) == pytest.approx(np.sqrt(asked + (CONTRAST * asked) ** 2 / slabs), 0.3)


def test_a_number_density_leaves_a_patch_its_sample_variance():
    config, cone, _, box = field(4, 0.2, 0.3)
    config = config.changed("galaxies", number_density=8e-4)
    haloes = made_up_haloes(cone, 0, contrast=0)
    sparser = haloes.taken(np.arange(0, len(haloes), 2))
    usual, void = (
        surveyed(config, cone, each, flat(0.21, 0.29), box) for each in (haloes, sparser)
    )
    assert len(usual.lightcone_galaxies) == pytest.approx(8e-4 * cone.volume, rel=0.08)
    assert len(void.lightcone_galaxies) / len(usual.lightcone_galaxies) == pytest.approx(
        0.5, abs=0.04
    )
    assert len(void.survey) / len(usual.survey) == pytest.approx(0.5, abs=0.07)
    assert void.entries["galaxies"] == usual.entries["galaxies"] and not void.warnings


def test_randoms_follow_the_galaxies_to_the_cones_ends():
    config, cone, _, box = field(30, 0.5, 0.515)
    maker = surveyed(config, cone, made_up_haloes(cone, 0, contrast=0, speed=350), None, box)
    edges = [0.5, 0.501, 0.503, 0.512, 0.514, 0.515]
    galaxies, randoms = (np.histogram(rows.Z, edges)[0] for rows in (maker.survey, maker.randoms))
    assert np.all(np.abs(galaxies - randoms / 20) < 3.5 * np.sqrt(galaxies))
    assert galaxies.min() > 800
    # Half of those at the very end have left the cone.
    at_the_end = maker.randoms.NZ[maker.randoms.Z.argmin()]
    assert at_the_end == pytest.approx(PER_HALO * halo_density(0.5) / 2, rel=0.03)


@pytest.mark.parametrize(("z_min", "z_max"), [(0.42, 0.71), (0, 2)])
def test_a_few_times_give_the_density_at_all_redshifts(z_min, z_max):
    cone = {"z_min": z_min, "z_max": z_max, "haloes": True}
    setup = resolve(
        load_config(settings(8, box={"size": 1000}, lightcone=cone, galaxies={"mass": "fof"}))
    )
    edges = np.geomspace(1e12, 1e16, 41)
    masses, z = np.sqrt(edges[:-1] * edges[1:]), np.linspace(z_min, z_max, 30)

    def haloes(a):
        abundance = fitted_abundance(setup.spectrum, setup.background, a[:, None, None], edges)
        return abundance * np.diff(np.log(edges))

    times = np.array(abundance_times(setup.config, setup.cone_nodes))
    box = BoxAbundance(1e9, times, masses, {"fof": 1e9 * haloes(times)})
    exact = haloes(1 / (1 + z)) @ mean_occupation(setup.config.galaxies, masses).sum(0)
    tracer = Tracer("", setup.config.galaxies, 1)
    np.testing.assert_allclose(box.galaxy_density(tracer, z), exact, 0.005)
    assert len(times) <= 6 and set(times) <= set(setup.cone_nodes)


def test_without_the_box_the_fit_is_unbiased_in_a_small_field_and_close_in_a_wide_one():
    cone, z = field(0.8, 0, 0.3)[1], np.array([0.15, 0.25])
    fits_ = [fitted_to(cone, made_up_haloes(cone, seed, 0))(z) for seed in range(40)]
    np.testing.assert_allclose(np.mean(fits_, axis=0), halo_density(z), 0.15)
    assert np.min(fits_ / halo_density(z)) > 0.5
    cone, z = field(3, 0.1, 1.0)[1], np.linspace(0.3, 1, 8)
    fitted = fitted_to(cone, made_up_haloes(cone, 0, 0))
    np.testing.assert_allclose(fitted(z), halo_density(z), 0.06)


def test_a_galaxy_stays_in_the_survey_whatever_happens_to_the_others():
    config, cone, _, box = field(4, 0.2, 0.3)
    haloes = made_up_haloes(cone, 0)

    def selected(config=config, haloes=haloes, density=3e-4):
        return set(surveyed(config, cone, haloes, flat(0.21, 0.29, density), box).survey.RA)

    usual = selected()
    assert len(usual & selected(config.changed("galaxies", log_m1=14.01))) > 0.99 * len(usual)
    assert selected(density=2e-4) < usual and len(usual) > 300
    assert selected(haloes=haloes.taken(np.arange(len(haloes))[::-1])) == usual
    assert selected(haloes=haloes.taken(haloes.ra > 90)) < usual


def test_a_picture_shows_the_same_galaxies_when_one_is_dropped():
    ra = np.random.default_rng(0).uniform(0, 360, 100_000)
    before, after = set(ra[shown_dots(ra)]), set(ra[1:][shown_dots(ra[1:])])
    assert len(before - after) <= 1 and len(before) < len(ra) / 2
    assert kstest(np.array([*before]) / 360, "uniform").pvalue > 0.003


def test_no_galaxies_are_warned_of(caplog):
    config, cone, _, box = field(0.8, 0, 0.3)
    haloes = made_up_haloes(cone, 0)
    with caplog.at_level(logging.INFO, "coca_mpi"):
        maker = surveyed(config.changed("galaxies", log_m_min=16), cone, haloes, None, box)
    assert "no galaxies on the light-cone" in maker.warnings[0] and "satellites" not in caplog.text
    (warning,) = surveyed(config, cone, haloes, flat(0.1, 0.2, 1e-12), box).warnings
    assert "the survey has no galaxies" in warning


@pytest.mark.parametrize(
    ("keys", "harmless", "warning"),
    [
        ({"galaxies": MODEL, "survey": {"randoms": 1}}, "box.size=600", "37 times in the survey"),
        ({"lensing": {"sources": 0.2}}, "box.size=600", "10 times across the lensing map"),
        ({}, "lightcone.observer=0,0,0", "lightcone.observer only shifts"),
    ],
)
def test_repeats_and_an_idle_observer_are_warned_of(cli, keys, harmless, warning):
    # The survey's sphere has 4.19 (206.5 / 100)³ boxes, and the map's 3.54 (286 / 100) a side.
    z_max = 0.2 if "lensing" in keys else 0.07
    cone = {"z_max": z_max, "haloes": True, "shuffle": True, "observer": [1, 2, 3]}
    words = options(settings(32, box={"size": 100}, lightcone=cone, **keys))
    assert warning in cli("plan", *words)[2]
    code, _, warned = cli("plan", *words, f"--set={harmless}")
    assert code == 0 and warning.lstrip("0123456789") not in warned


def stopped_before_the_last_force(config, monkeypatch):
    def before_force(self, state):
        if state.index == len(self.stages) - 1:
            checkpoints.save_checkpoint(self.comm, self.record, state, self.block_output)
            raise Stopped("for the test")

    with monkeypatch.context() as patch, pytest.raises(Stopped):
        patch.setattr(checkpoints.Checkpointer, "before_force", before_force)
        alone(config, write=True)


def test_a_run_stores_its_model_its_abundance_and_each_galaxys_halo(cli, monkeypatch):
    config = TINY | {"haloes": TINY["haloes"] | {"find": True}}
    config["output"] = TINY["output"] | {"redshifts": [1.0, 0.0]}
    stopped_before_the_last_force(config, monkeypatch)
    assert Path("output/galaxies_000.hdf5").exists()
    assert cli(*options(config), "--resume")[0] == 0
    models = json.loads(Path("output/run.json").read_text())["galaxies"]
    names = ["galaxies_000", "galaxies_001", "lightcone_galaxies"]
    for name, model in zip(names, [*models["boxes"], models["cone"]], strict=True):
        with h5py.File(f"output/{name}.hdf5") as file:
            assert dict(file["Galaxies"].attrs) == pytest.approx(model)
        assert model["log_m1"] - model["log_m_min"] == pytest.approx(1) and model["log_m1"] != 14
    survey, header = fits.getdata("output/survey.fits", header=True)
    assert {name: header[name] for name in model} == pytest.approx(model)

    # The stored masses, asked for with no number density, give the same survey.
    del model["number_density"]
    Path("model.toml").write_text(
        "[galaxies]\n" + "\n".join(f"{name} = {value!r}" for name, value in model.items())
    )
    code, _, warned = cli("galaxies", "output", "model.toml", "--output=again")
    assert code == 0 and "fitted to the cone's own" not in warned, warned
    again = fits.getdata("again/survey.fits")
    for column in ("Z", "NZ", "HALO_ROW"):
        np.testing.assert_allclose(again[column], survey[column], 1e-9)

    centrals = survey[survey["IS_CENTRAL"] == 1]
    assert len(set(centrals["HALO_ROW"])) == len(centrals) > 5 * len(set(centrals["HALO_ID"]))
    with h5py.File("output/lightcone_haloes.0.hdf5", "r+") as file:
        np.testing.assert_array_equal(
            file["Group/GroupID"][:][survey["HALO_ROW"]], survey["HALO_ID"]
        )
        hosts = file["Group/Z_COSMO"][:][centrals["HALO_ROW"]]
        np.testing.assert_allclose(hosts, centrals["Z_COSMO"], atol=2e-3)
        stored = {name: values[:] for name, values in file["coca_mpi/abundance"].items()}
        del file["coca_mpi/abundance"]
    with h5py.File("output/haloes_001.0.hdf5") as file:
        today = 1e10 * file["Group/GroupMass"][:].sum()
    assert stored["counts_fof"][-1] @ stored["masses"] == pytest.approx(today, rel=0.003)

    code, _, warned = cli("galaxies", "output", "--output=fitted")
    assert code == 0 and "fitted to the cone's own" in warned
    assert np.median(fits.getdata("fitted/survey.fits")["NZ"]) == pytest.approx(3e-3, rel=0.15)


def test_counting_the_box_changes_no_particle_and_no_halo(monkeypatch):
    config = TINY | {"lightcone": TINY["lightcone"] | {"particles": True}}
    counted = alone(config)
    monkeypatch.setattr("coca_mpi.assembly.job.abundance_times", lambda *_: [])
    plain = alone(config)
    np.testing.assert_array_equal(counted.lightcone.positions, plain.lightcone.positions)
    np.testing.assert_array_equal(counted.lightcone_haloes.m200m, plain.lightcone_haloes.m200m)


@pytest.mark.parametrize("mode", ["global", "scola"])
def test_a_run_goes_on_from_files_without_the_abundance(cli, monkeypatch, mode):
    config = TINY | {"lightcone": TINY["lightcone"] | {"z_max": 0.3, "half_angle": 2}}
    with monkeypatch.context() as patch:
        patch.setattr("coca_mpi.assembly.job.abundance_times", lambda *_: [])
        if mode == "global":
            patch.setattr("coca_mpi.output.haloes.AbundanceCounter.block_observers", lambda *_: [])
            stopped_before_the_last_force(config, monkeypatch)
        else:
            config["tiling"] = {"mode": "scola", "tile": 14.0, "buffer": 4.0}
            assert cli("prepare", *options(config))[0] == cli("tiles", *options(config))[0] == 0
    code, _, warned = cli(*options(config), "--resume")
    assert code == 0 and "fitted to the cone's own" in warned
    assert len(fits.getdata("output/survey.fits")) > 1000


def test_scola_counts_the_box_only_for_a_survey_or_a_number_density():
    tiling = {"mode": "scola", "tile": 14.0, "buffer": 4.0}
    config, nodes = load_config(TINY | {"tiling": tiling}), [0.98, 0.99, 1.0]
    assert abundance_times(config, nodes) == [0.98, 1.0]
    config = replace(config, survey=type(config.survey)())
    assert abundance_times(config, nodes) == [0.98, 1.0]
    assert abundance_times(config.changed("galaxies", number_density=None), nodes) == []
