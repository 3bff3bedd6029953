"""Occupations against AbacusHOD's, tracers that share haloes, and redshift errors."""

import json
from dataclasses import replace

import numpy as np
import pytest
from halo_checks import assert_identical, haloes_with
from helpers import ROOT, options, settings
from hypothesis import given
from hypothesis import settings as examples
from hypothesis import strategies as st
from scipy.stats import ks_2samp

from coca_mpi.catalogues.galaxies import Galaxies
from coca_mpi.catalogues.mocks import box_tracers, populate_box
from coca_mpi.catalogues.occupation import Tracer, mean_occupation
from coca_mpi.catalogues.survey import Selection
from coca_mpi.config.schema import load_config
from coca_mpi.config.tracers import GalaxyOptions
from coca_mpi.cosmology.background import Background
from coca_mpi.dynamics.lightcone import Cone
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.sky.footprint import Footprint
from coca_mpi.sky.shared_footprint import SharedFootprint

ABACUS = json.loads((ROOT / "tests/data/abacus_hod.json").read_text())
MASSES = np.array(ABACUS["masses"])
SIZE = 500.0
COMM = Communicator()


def keys_of(case):
    return {"model": case["model"], **case["parameters"]}


def haloes_of(masses):
    positions = np.random.default_rng(0).uniform(0, SIZE, (len(masses), 3))
    return haloes_with(positions, ids=np.arange(len(masses), dtype=np.uint64), m200m=masses)


HALOES = haloes_of(10 ** np.minimum(12 + np.random.default_rng(1).exponential(0.5, 20_000), 14.5))


def filled(tracers, haloes=HALOES):
    config = load_config({"box": {"size": SIZE}, "haloes": {"find": True}, "tracers": tracers})
    return {
        name: populate_box(Background(0.3), SIZE, 1.0, haloes, tracer)
        for name, tracer in box_tracers(COMM, config, haloes).items()
    }


def centrals_of(galaxies):
    return set(galaxies.halo_ids[galaxies.is_central].tolist())


@pytest.mark.parametrize("case", ABACUS["cases"], ids=lambda case: case["model"])
def test_mean_occupations_are_abacus_hod_s(case):
    model = load_config({"haloes": {"find": True}, "galaxies": keys_of(case)}).galaxies
    expected = [case["centrals"], case["satellites"]]
    np.testing.assert_allclose(mean_occupation(model, MASSES), expected, 1e-6, 1e-14)


def test_two_tracers_are_drawn_as_often_as_by_abacus_hod_s_stacked_chances():
    lrg, elg = ABACUS["cases"][0], ABACUS["cases"][3]
    used = MASSES < 1e15
    repeats = 4000
    haloes = haloes_of(np.repeat(MASSES[used], repeats))
    galaxies = filled({"elg": keys_of(elg), "lrg": keys_of(lrg)}, haloes)
    assert not centrals_of(galaxies["lrg"]) & centrals_of(galaxies["elg"])
    both = np.minimum(np.add(lrg["centrals"], elg["centrals"]), 1)
    for name, case, chances in (
        ("lrg", lrg, lrg["centrals"]),
        ("elg", elg, both - lrg["centrals"]),
    ):
        bins = galaxies[name].halo_ids.astype(int) // repeats
        central = galaxies[name].is_central
        for kind, means in ((central, chances), (~central, case["satellites"])):
            expected = repeats * np.array(means)[used]
            counts = np.bincount(bins[kind], minlength=used.sum())
            assert np.all(np.abs(counts - expected) <= 4 * np.sqrt(expected) + 1), name


@given(st.permutations(["a", "b", "c"]), st.lists(st.floats(0.05, 1), min_size=3, max_size=3))
@examples(max_examples=10)
def test_tracers_never_share_a_central_and_their_order_changes_nothing(order, completeness):
    tracers = {
        name: {"log_m_min": 12.2, "completeness": share}
        for name, share in zip("abc", completeness, strict=True)
    }
    haloes = HALOES.taken(np.arange(3000))
    galaxies = filled(tracers, haloes)
    hosts = [centrals_of(each) for each in galaxies.values()]
    assert len(set.union(*hosts)) == sum(map(len, hosts)) > 0
    for name, again in filled({name: tracers[name] for name in order}, haloes).items():
        assert_identical(vars(galaxies[name]), vars(again))


def test_a_fainter_tracer_changes_nothing_and_a_brighter_one_only_some_centrals():
    lrg = {"log_m_min": 13, "completeness": 0.5}
    alone = filled({"lrg": lrg})["lrg"]
    assert_identical(vars(alone), vars(filled({"elg": {"model": "hmq"}, "lrg": lrg})["lrg"]))
    beside = filled({"lrg": lrg, "rare": {"log_m_min": 13.1, "completeness": 0.05}})["lrg"]
    assert_identical(*(vars(each.taken(~each.is_central)) for each in (alone, beside)))
    assert 0.93 < len(centrals_of(alone) & centrals_of(beside)) / len(centrals_of(alone)) < 0.99


def test_twins_have_satellites_of_their_own():
    twins = filled({name: {"log_m1": 13, "completeness": 0.5} for name in "ab"})
    a, b = (each.taken(~each.is_central) for each in twins.values())
    assert len(a) == pytest.approx(len(b), rel=0.06)
    assert not np.isin(a.velocities[:, 0], b.velocities[:, 0]).any()


@pytest.mark.parametrize(
    "keys", [{"log_m_min": 12}, {"model": "hmq"}, {"model": "hmq", "satellite_amplitude": 0}]
)
def test_a_number_density_allows_for_the_centrals_that_others_take(keys):
    density = 2500 / SIZE**3
    tracers = {"bright": {"log_m_min": 13}, "faint": keys | {"number_density": density}}
    faint = filled(tracers)["faint"]
    assert len(faint) == pytest.approx(2500, abs=170) and faint.is_central.mean() > 0.3


def test_a_number_density_that_no_shift_reaches_is_reported():
    keys = {"model": "hmq", "satellite_amplitude": 0, "number_density": len(HALOES) / SIZE**3}
    config = load_config({"box": {"size": SIZE}, "haloes": {"find": True}, "galaxies": keys})
    (tracer,) = box_tracers(COMM, config, HALOES).values()
    galaxies = populate_box(Background(0.3), SIZE, 1.0, HALOES, tracer)
    assert len(galaxies) / len(HALOES) == pytest.approx(tracer.reached, abs=0.015)
    assert f"only {tracer.reached:.0%} of galaxies.number_density" in tracer.warnings[0]


def test_a_plan_warns_of_lost_centrals_and_refuses_too_many_galaxies(cli):
    config = settings(64, gravity={"short_range": True}, haloes={"find": True})
    twins = [f"--set=tracers.{name}.log_m_min=13.8" for name in "ab"]
    assert "b loses about" in cli("plan", *options(config), *twins)[2]
    halves = [f"--set=tracers.{name}.completeness=0.5" for name in "ab"]
    code, _, warned = cli("plan", *options(config), *twins, *halves)
    assert code == 0 and "loses" not in warned
    assert "[tracers.b] would give" in cli("plan", *options(config), "--set=tracers.b.log_m1=8")[2]


@pytest.mark.parametrize("error", [300, 9000])
def test_redshift_errors_are_gaussian_and_the_randoms_and_nz_follow_them(error):
    config = load_config(settings(8, box={"size": 1000}, lightcone={"z_min": 0.1, "z_max": 0.3}))
    cone = Cone.of(config, Background(0.3111), None)
    positions = np.random.default_rng(1).uniform(-900, 900, (200_000, 3))
    radii = np.linalg.norm(positions, axis=1)
    positions = positions[(radii > cone.near) & (radii < cone.far)]
    names = "is_central", "halo_ids", "halo_masses", "halo_rows", "keys"
    galaxies = Galaxies(positions, 0 * positions, **dict.fromkeys(names, np.arange(len(positions))))
    galaxies = galaxies.on_the_sky(cone.background, cone.observer)
    tracer = Tracer("", replace(GalaxyOptions().completed(), redshift_error=error), seed=1)
    sky = SharedFootprint(COMM, Footprint.within((0, 0, 1), np.pi))

    def mean_density(z):
        return np.full_like(z, 200_000 / 1800**3)

    selection = Selection(COMM, cone, sky, None, galaxies, tracer, mean_density)
    survey, randoms = selection.gathered(100_000)
    assert ks_2samp(survey.Z, randoms.Z).pvalue > 0.01
    assert np.sum(1 / survey.NZ) == pytest.approx(cone.volume, rel=0.012)
    speeds = 299792.458 * (survey.Z - survey.Z_COSMO) / (1 + survey.Z_COSMO)
    middle = np.abs(survey.Z_COSMO - 0.2) < 0.02
    assert np.std(speeds[middle]) == pytest.approx(error, rel=0.04)
