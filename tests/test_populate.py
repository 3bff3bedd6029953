"""`populate` and `observe`, and the files and commands of named tracers."""

import json
import pickle
import shutil
from dataclasses import replace
from pathlib import Path

import h5py
import healpy
import numpy as np
import pytest
from astropy.io import fits
from halo_checks import assert_identical
from helpers import ROOT, alone, options, settings
from mpi4py import MPI

import coca_mpi
from coca_mpi import InputError, observe, populate
from coca_mpi.simulation import populating

BASE = settings(
    14,
    time={"steps": 4},
    haloes={"find": True, "linking_length": 0.4, "min_particles": 5},
    lightcone={"z_max": 0.025, "half_angle": 60, "haloes": True, "particles": False, "shells": 0},
    survey={"randoms": 2},
    output={"pictures": False, "particles": False},
)
MODEL = {"number_density": 3e-3, "central_velocity_bias": 0.2, "redshift_error": 100}
TRACERS = {
    "LRG": {"number_density": 2e-3, "completeness": 0.6, "mass": "fof"},
    "elg": {"model": "hmq", "number_density": 2e-3, "fkp_power": 4000, "redshift_error": 50},
}
CAP = np.where(healpy.pix2vec(8, np.arange(768))[2] > 0.7, np.arange(768) % 2 / 2 + 0.5, 0)


def run_in(folder, **sections):
    return alone(BASE | sections | {"output": BASE["output"] | {"directory": folder}}, write=True)


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return run_in(tmp_path_factory.mktemp("plain"), galaxies=MODEL)


@pytest.fixture(scope="module")
def named(tmp_path_factory):
    """A run of two tracers with an n(z) each, whose files have since been deleted."""
    folder = tmp_path_factory.mktemp("named")
    tables = {"survey": folder / "survey.txt", "elg": folder / "e$$lg.txt"}
    tables["survey"].write_text("0.005 1e-3\n0.02 1e-3")
    tables["elg"].write_text("0.01 2e-4\n0.02 4e-4")
    tracers = TRACERS | {"elg": TRACERS["elg"] | {"n_of_z": tables["elg"]}}
    survey = {"randoms": 2, "n_of_z": tables["survey"]}
    result = run_in(folder / "run", tracers=tracers, survey=survey)
    for path in tables.values():
        path.unlink()
    return result


def folder_of(result):
    return Path(result.report["config"]["output"]["directory"])


def loaded(result):
    return coca_mpi.load(folder_of(result), MPI.COMM_SELF)


def assert_same_galaxies(ours, theirs):
    assert len(ours) > 20 and vars(ours).keys() == vars(theirs).keys()
    assert_identical(vars(ours), vars(theirs))


def assert_same_survey(tables, made):
    for ours, theirs in zip(tables, (made.survey, made.randoms), strict=True):
        assert len(ours) > 20
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("open_run", [lambda result: result, loaded], ids=["simulated", "loaded"])
def test_a_runs_keys_or_none_give_its_own_galaxies_and_survey(plain, open_run):
    result = open_run(plain)
    for keys in ({}, MODEL):
        assert_same_galaxies(populate(result.snapshots[0], **keys), plain.galaxies)
        assert_same_galaxies(populate(result, **keys), plain.lightcone_galaxies)
    pickled = pickle.loads(pickle.dumps(populate(result)))
    for galaxies in (None, pickled, result.lightcone_galaxies):
        assert_same_survey(observe(result, galaxies), plain)
    assert_same_survey(observe(result, randoms=2, redshift_error=100, footprint=None), plain)


@pytest.mark.parametrize("open_run", [lambda result: result, loaded], ids=["simulated", "loaded"])
@pytest.mark.parametrize("name", TRACERS)
def test_each_tracer_is_the_same_from_a_run_its_files_and_the_functions(named, open_run, name):
    result = open_run(named)
    made = named.tracers[name]
    stored = result.tracers[name]
    on_cone = populate(result, tracer=name.upper())
    assert_same_galaxies(on_cone, made.lightcone_galaxies)
    assert_same_galaxies(stored.lightcone_galaxies, made.lightcone_galaxies)
    assert_same_galaxies(stored.galaxies, populate(result.snapshots[0], tracer=name))
    assert_same_survey((stored.survey, stored.randoms), made)
    assert_same_survey(observe(result, on_cone), made)
    assert_same_survey(observe(result, stored.lightcone_galaxies), made)
    assert_same_survey(observe(result, tracer=name), made)
    assert result.survey is None and result.galaxies is None


def test_tracers_can_be_added_to_a_run_that_had_others(plain, named):
    for name in TRACERS:
        galaxies = populate(plain, tracer=name, tracers=TRACERS)
        assert_same_galaxies(galaxies, named.tracers[name].lightcone_galaxies)


def test_tracers_have_their_own_n_of_z_weights_and_randoms(named):
    lrg, elg = named.tracers.values()
    assert lrg.survey.NZ.max() == 1e-3 and 3e-4 < elg.survey.NZ.max() <= 4e-4
    assert not np.isin(elg.randoms.RA, lrg.randoms.RA).any()
    rows = fits.getdata(folder_of(named) / "randoms_elg.fits")
    np.testing.assert_allclose(rows["WEIGHT_FKP"], 1 / (1 + 4000 * rows["NZ"] * rows["COMP"]))
    with h5py.File(folder_of(named) / "galaxies_elg_000.hdf5") as file:
        assert file["Galaxies"].attrs["model"] == "hmq"
    entry = named.report["tracers"]["elg"]
    assert entry["survey"]["galaxies"] == len(elg.survey) and entry["cone"]["gamma"] == 4.12


def test_keys_change_the_runs_model_and_another_model_starts_afresh(plain):
    box = plain.snapshots[0]
    rarer = populate(box, number_density=1e-3)
    assert len(rarer) < len(plain.galaxies) / 2
    assert populate(box, number_density=None).origin.tracer.shift == 0
    model = populate(box, model="hmq", kappa=10, logM_cut=12).origin.tracer.options
    assert (model.log_m0, model.log_m1, model.number_density) == (13, 13.53, None)
    assert model.central_velocity_bias == 0.2


def test_a_threshold_that_the_runs_density_undoes_is_warned_of_once(plain, caplog):
    populating._warn_of_fixed_density.cache_clear()
    box = plain.snapshots[0]
    for keys in ({"alpha": 0.9}, {"log_m_min": 13.1, "number_density": 3e-3}):
        populate(box, **keys)
    assert "still holds" not in caplog.text
    for log_m_min in (13.1, 13.2):
        populate(box, log_m_min=log_m_min)
    assert caplog.text.count("number_density still holds") == 1


def test_an_occupation_may_use_any_property_of_the_haloes(plain):
    haloes = plain.lightcone_haloes
    hot = haloes.dispersions > np.median(haloes.dispersions)
    galaxies = populate(plain, occupation=lambda haloes: (hot, 2))
    centrals = galaxies.halo_rows[galaxies.is_central]
    np.testing.assert_array_equal(centrals, np.flatnonzero(hot))
    satellites = len(galaxies) - len(centrals)
    assert satellites == pytest.approx(2 * len(haloes), abs=4 * np.sqrt(2 * len(haloes)))
    assert (haloes.m200m == 0).any() and np.isfinite(galaxies.z_obs).all()
    survey, _ = observe(plain, galaxies, n_of_z=([0.005, 0.02], [1e-3, 1e-3]))
    assert len(survey) == pytest.approx(1e-3 * np.pi / 3 * (59.7**3 - 15**3), rel=0.2)


def test_an_occupation_under_a_new_name_takes_the_centrals_that_are_left(named):
    rest = populate(named, tracer="rest", occupation=lambda haloes: (1, 0))
    taken = [each.lightcone_galaxies for each in named.tracers.values()]
    rows = np.concatenate([each.halo_rows[each.is_central] for each in (*taken, rest)])
    np.testing.assert_array_equal(np.sort(rows), np.arange(len(named.lightcone_haloes)))


@pytest.mark.parametrize("mean_density", [None, 0.02])
def test_the_users_galaxies_follow_the_footprint_and_n_of_z(plain, tmp_path, mean_density):
    positions = np.random.default_rng(0).uniform(-100, 100, (160_000, 3))
    own = {"positions": positions, "velocities": np.tile([0, 0, 30], (len(positions), 1))}
    n_of_z = np.array([[0.005, 0.01], [0.02, 0.01]])
    keys = {"mean_density": mean_density, "redshift_error": 0}
    survey, randoms = observe(plain, own, footprint=CAP, n_of_z=n_of_z, **keys)
    expected = 0.01 * CAP.mean() * 4 * np.pi / 3 * (59.7**3 - 15**3)
    assert len(survey) == pytest.approx(expected, abs=3 * expected**0.5)
    assert len(randoms) == 2 * len(survey) and "HALO_ID" not in survey.dtype.names
    doppler = 299792.458 * (survey.Z - survey.Z_COSMO) / (1 + survey.Z_COSMO)
    np.testing.assert_allclose(doppler, 30 * np.sin(np.radians(survey.DEC)), 1e-6)
    for rows in (survey, randoms):
        completeness = CAP[healpy.ang2pix(8, rows.RA, rows.DEC, lonlat=True)]
        np.testing.assert_allclose(rows.NX, 0.01 * completeness)
        np.testing.assert_allclose(rows.WEIGHT_FKP, rows.WEIGHT / (1 + 100 * completeness))

    healpy.write_map(tmp_path / "cap.fits", CAP, dtype=np.float64)
    np.savetxt(tmp_path / "nz.txt", n_of_z)
    files = {"footprint": tmp_path / "cap.fits", "n_of_z": tmp_path / "nz.txt"}
    backwards, _ = observe(plain, (positions[::-1], own["velocities"]), **files, **keys)
    np.testing.assert_array_equal(backwards[::-1], survey)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"log_mmin": 13}, "did you mean 'galaxies.log_m_min'"),
        ({"alpha": "steep"}, "galaxies.alpha must be"),
        ({"alpha": np.float64(3.5)}, "from 0 to 3, not 3.5$"),
        ({"mass": "vir"}, 'have only "fof" and "200m"'),
        ({"gamma": 1}, "needs galaxies.model"),
        (
            {"number_density": None, "log_m0": 8, "log_m1": 8, "mass": "fof"},
            "more than the haloes have particles",
        ),
        ({"tracer": "lrg"}, "no tracer 'lrg'"),
        ({"tracer": "a b", "alpha": 1}, "cannot name"),
        ({"tracers": TRACERS}, "give tracer=NAME"),
        ({"occupation": 1}, "must be a function"),
        ({"occupation": lambda haloes: None}, "must return two arrays"),
        ({"occupation": lambda haloes: haloes.masses}, "must return two arrays"),
        ({"occupation": lambda haloes: (1, haloes.positions)}, r"satellites of shape \(\d+, 3\)"),
        ({"occupation": lambda haloes: (1.5, 0)}, "centrals of 1.5 for halo 0"),
        ({"occupation": lambda haloes: (np.nan, 0)}, "centrals of nan"),
        ({"occupation": lambda haloes: (1, -1)}, "satellites of -1"),
        ({"occupation": lambda haloes: (1, np.inf)}, "satellites of inf"),
        ({"occupation": lambda haloes: (1, haloes.masses)}, "more than the haloes have"),
        ({"occupation": lambda haloes: (1, 0), "logM1": 13}, "log_m1 has no effect"),
    ],
)
def test_populate_refuses_bad_input(plain, keys, cause):
    with pytest.raises(InputError, match=cause):
        populate(plain.snapshots[0], **keys)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"log_m_min": 13}, "no key 'log_m_min'"),
        ({"randoms": -1}, "survey.randoms must be"),
        ({"footprint": np.ones(768)}, "outside the run's cone"),
        ({"footprint": np.ones(100)}, "100 values"),
        ({"footprint": "nowhere.fits"}, "No such file"),
        ({"n_of_z": ([1, 2], [1e-4, 1e-4])}, "outside the cone"),
        ({"n_of_z": ([0.02, 0.01], [1e-4, 1e-4])}, "rise"),
        ({"n_of_z": ([0.01, 0.02], [500, 900])}, "from 0 to 1"),
        ({"n_of_z": [1e-4, 1e-4]}, "pair of arrays"),
        ({"mean_density": lambda z: z[:3]}, "one for each redshift"),
        ({"galaxies": {"positions": np.ones((4, 3))}}, "no velocities"),
        ({"galaxies": (np.ones((4, 3)), np.ones((3, 3)))}, r"shape \(3, 3\), not \(4, 3\)"),
        ({"galaxies": (np.full((4, 3), np.nan), np.ones((4, 3)))}, "must be finite"),
        ({"galaxies": (np.full((4, 3), 900), np.ones((4, 3)))}, "none of the galaxies is on"),
        ({"galaxies": (np.ones((4, 3)), np.full((4, 3), 3e5))}, "in km/s"),
    ],
)
def test_observe_refuses_bad_input(plain, keys, cause):
    with pytest.raises(InputError, match=cause):
        observe(plain, **keys)


def test_the_wrong_source_is_refused(plain, named):
    other = alone(BASE | {"initial": {"seed": 2}, "survey": {}})
    for call, cause in (
        (lambda: populate(plain.haloes), "takes a Snapshot or a Result"),
        (lambda: populate(replace(plain, lightcone_haloes=None)), "result.snapshots"),
        (lambda: populate(named), "give tracer='LRG' or 'elg'"),
        (lambda: observe(named), "give tracer='LRG' or 'elg'"),
        (lambda: observe(plain.snapshots[0]), "takes a Result"),
        (lambda: observe(plain, plain.galaxies), "are of a box"),
        (lambda: observe(other, populate(plain)), "of another run"),
        (lambda: observe(named, populate(named, tracer="lrg"), tracer="elg"), "tracers.LRG"),
        (lambda: observe(other), "has no galaxies"),
    ):
        with pytest.raises(InputError, match=cause):
            call()


def test_an_earlier_releases_haloes_are_filled_by_the_mass_that_they_have():
    box = coca_mpi.load(ROOT / "tests/data/released_2/survey", MPI.COMM_SELF).snapshots[0]
    galaxies = populate(box, log_m_min=8, log_m0=17)
    np.testing.assert_array_equal(galaxies.halo_masses, box.haloes.masses)


def test_the_command_remakes_each_tracer_and_removes_only_their_files(named, cli):
    source = folder_of(named)
    assert cli("galaxies", source, "--output=new", "--set=tracers.lrg.fkp_power=0")[0] == 0
    ours = sorted(path.name for path in Path("new").glob("[!.]*"))
    patterns = "galaxies_{}_000.hdf5 lightcone_galaxies_{}.hdf5 galaxy_multipoles_{}_000.txt"
    patterns += " survey_{}.fits randoms_{}.fits"
    assert ours == sorted(each.format(name) for each in patterns.split() for name in TRACERS)
    np.testing.assert_array_equal(fits.getdata("new/survey_elg.fits"), named.tracers["elg"].survey)
    assert (fits.getdata("new/survey_LRG.fits")["WEIGHT_FKP"] == 1).all()

    users = {"survey_old.fits": "survey_elg.fits", "galaxies_old_000.hdf5": "galaxies_elg_000.hdf5"}
    for copy, original in users.items():
        shutil.copy(f"new/{original}", f"new/{copy}")
    Path("one.toml").write_text("[galaxies]\nalpha = 1")
    assert "--overwrite" in cli("galaxies", source, "one.toml", "--output=new")[2]
    assert cli("galaxies", source, "one.toml", "--output=new", "--overwrite")[0] == 0
    left = {path.name for path in Path("new").glob("[!.]*")}
    assert left == {*users, *(each.replace("_{}", "") for each in patterns.split())}


def test_a_run_is_resumed_or_overwritten_by_its_tracers(named, cli):
    shutil.copytree(folder_of(named), "output")
    Path("output/survey_north.fits").write_text("the user's")
    words = options(BASE | {"survey": {}, "lightcone": {}, "tracers.qso": {"alpha": 1}})
    assert "[tracers.LRG] has been removed" in cli(*words, "--resume")[2]
    code, _, warned = cli(*words, "--overwrite", "--set=tracers.qso.fkp_power=1")
    assert code == 0 and "tracers.qso.fkp_power has no effect" in warned
    left = {path.name for path in Path("output").glob("*") if path.name[:3] in ("gal", "sur")}
    assert left == {"galaxies_qso_000.hdf5", "galaxy_multipoles_qso_000.txt", "survey_north.fits"}
    assert (
        json.loads(Path("output/run.json").read_text())["tracers"]["qso"]["boxes"][0]["seed"] == 1
    )
