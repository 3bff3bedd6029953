"""The occupation model, against halotools and colossus, and in runs, commands and suites."""

import os
import re
import subprocess
import sys
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import h5py
import numpy as np
import pytest
from colossus.cosmology import cosmology as colossus
from colossus.halo import concentration as fits
from colossus.halo import mass_defs, mass_so
from halo_checks import assert_identical, galaxies_in, haloes_with
from helpers import ROOT, alone, options, periodic, settings
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import cKDTree
from scipy.stats import ks_2samp, poisson

from coca_mpi.catalogues.galaxies import Galaxies
from coca_mpi.catalogues.nfw import concentration
from coca_mpi.catalogues.occupation import Tracer
from coca_mpi.config.schema import load_config
from coca_mpi.cosmology.background import Background

APART = Path(sys.prefix, "halotools")  # where launch/test.sh puts it, with its own NumPy
MODEL = {"log_m_min": 13.2, "sigma_log_m": 0.5, "log_m0": 13.1, "log_m1": 13.6, "alpha": 0.9}
SIZE, Z = 900.0, 0.5
RUN = settings(
    24,
    "coca",
    gravity={"short_range": True},
    haloes={"find": True, "min_particles": 8},
    time={"forces": 6},
    output={"redshift_space": True, "pictures": False, "particles": False},
)


def made_up(count, seed=0):
    random = np.random.default_rng(seed)
    masses = 10 ** np.minimum(12.5 + random.exponential(0.45, count), 14.7)
    x, v = random.uniform(0, SIZE, (count, 3)), random.normal(0, 300, (count, 3))
    ids = np.arange(count, dtype=np.uint64)
    return haloes_with(x, v, ids=ids, mvir=masses)


def filled(haloes, seed=1, first_row=0, **keys):
    config = load_config({"haloes": {"find": True}, "galaxies": MODEL | {"mass": "vir"} | keys})
    tracer = Tracer("", config.galaxies, seed)
    return galaxies_in(haloes, 1 / (1 + Z), Background(0.3111), tracer, SIZE, first_row)


@pytest.fixture(autouse=True)
def planck():
    colossus.setCosmology("planck18", {"Om0": 0.3111, "relspecies": False}, persistence="")


@pytest.mark.skipif(not (APART.exists() or find_spec("halotools")), reason="needs halotools")
def test_occupation_orbits_and_clustering_are_those_of_halotools(tmp_path):
    haloes, names = made_up(150_000), [tmp_path / "haloes.npz", tmp_path / "theirs.npz"]
    radii = mass_so.M_to_R(haloes.mvir, Z, "vir") / 1000
    np.savez(
        names[0],
        z=Z,
        size=SIZE,
        masses=haloes.mvir,
        radii=radii,
        parameters=[*MODEL.values()],
        concentrations=fits.concentration(haloes.mvir, "vir", Z, "duffy08"),
        ids=haloes.ids,
        mvir=haloes.mvir,
        positions=haloes.positions,
        velocities=haloes.velocities,
    )
    script = [sys.executable, ROOT / "tests/halotools_mock.py", *names]
    subprocess.run(script, env=os.environ | {"PYTHONPATH": str(APART)}, check=True)
    theirs, ours = dict(np.load(names[1])), filled(haloes).columns()
    ours["hosts"] = ours["halo_ids"].astype(int)

    def measured(galaxies, to_comoving):
        hosts, central = galaxies["hosts"], galaxies["is_central"]
        offsets = periodic(galaxies["positions"] - haloes.positions[hosts], SIZE) * to_comoving
        motions = galaxies["velocities"] - haloes.velocities[hosts]
        bins = np.log10(haloes.mvir[hosts]), np.arange(12.5, 15, 0.4)
        counts = [np.histogram(*bins, weights=1.0 * kind)[0] for kind in (central, ~central)]
        apparent = haloes.positions[hosts] + offsets + galaxies["velocities"] * [0, 0, 0.0114]
        tree = cKDTree(apparent % SIZE, boxsize=SIZE)
        pairs = np.diff(tree.count_neighbors(tree, [0.01, 0.5, 1, 2, 4, 8, 16]))
        distances = np.linalg.norm(offsets, axis=1) / radii[hosts]
        speeds = np.linalg.norm(motions, axis=1) / np.cbrt(haloes.mvir[hosts])
        return np.array(counts), pairs, distances[~central], speeds[~central]

    mine, other = measured(ours, 1), measured(theirs, 1 + Z)  # halotools' radii are physical
    assert np.all(np.abs(mine[0] - other[0]) <= 3.5 * np.sqrt(mine[0] + other[0]))
    assert mine[1] == pytest.approx(other[1], rel=0.04) and mine[1].min() > 3000
    assert max(ks_2samp(mine[n], other[n]).statistic for n in (2, 3)) < 0.012


@pytest.mark.parametrize("name", ["200m", "vir", "200c", "500c"])
def test_concentrations_are_duffys(name):
    masses, fitted = np.geomspace(1e12, 1e15, 4), name.replace("500", "200")
    expected = fits.concentration(masses, fitted, Z, "duffy08")
    masses, _, expected = mass_defs.changeMassDefinition(masses, expected, Z, fitted, name)
    found = concentration(name, masses, 1 / (1 + Z))
    assert found == pytest.approx(expected, rel=0.04 if name == "500c" else 1e-5)


@pytest.mark.parametrize("mean", [0.3, 900])
def test_satellites_are_poissons(mean):
    count = round(2e5 / (1 + mean))
    haloes = replace(made_up(count), mvir=np.full(count, mean * 1e13))
    galaxies = filled(haloes, log_m_min=8, log_m0=8, log_m1=13, alpha=1)
    counts = np.bincount(galaxies.halo_ids.astype(int)) - 1
    assert ks_2samp(counts, poisson.rvs(mean, size=10 * count, random_state=0)).pvalue > 0.01


@given(st.integers(0, 2**63 - 1), st.integers(0, 200))
def test_a_halos_galaxies_do_not_depend_on_the_others(seed, cut):
    haloes = made_up(200)
    parts = [haloes.taken(rows) for rows in np.split(np.arange(200), [cut])]
    apart = [filled(parts[0], seed), filled(parts[1], seed, first_row=cut)]
    assert_identical(filled(haloes, seed).columns(), Galaxies.stacked(apart).columns())


def test_copies_and_seeds_draw_anew_and_biases_scale_only_velocities():
    haloes = made_up(20_000)
    usual, copy = filled(haloes), replace(haloes, positions=haloes.positions - SIZE)
    assert len({len(each) for each in (usual, filled(copy), filled(haloes, seed=2))}) == 3
    biased = filled(haloes, central_velocity_bias=0.4, satellite_velocity_bias=0.5)
    np.testing.assert_array_equal(biased.positions, usual.positions)
    before, after = (g.velocities - haloes.velocities[g.halo_ids] for g in (usual, biased))
    central, masses = usual.is_central, usual.halo_masses
    np.testing.assert_allclose(after[~central], before[~central] / 2, atol=1e-9)
    circular = np.sqrt(4.301e-6 * masses / mass_so.M_to_R(masses, Z, "vir"))[:, None]
    assert np.std((after / circular)[central]) == pytest.approx(0.4 / 2**0.5, rel=0.02)


def test_a_run_reaches_the_number_density_and_the_command_fills_it_again(cli):
    config = RUN | {"galaxies": MODEL | {"number_density": 0.01}}
    galaxies = alone(config, write=True).galaxies
    assert len(galaxies) == pytest.approx(0.01 * 48**3, abs=110)
    assert galaxies.positions.min() >= 0 and galaxies.positions.max() < 48
    assert cli("galaxies", "output", "--output", "same")[0] == 0
    with h5py.File("same/galaxies_000.hdf5") as file:
        np.testing.assert_allclose(file["Galaxies/Position"], galaxies.positions, atol=1e-5)
        np.testing.assert_allclose(file["Galaxies/HaloMass"], galaxies.halo_masses)
    assert cli("spectra", "same/galaxies_000.hdf5", "--output", "spectra")[0] == 0
    for name in ("same/galaxy_multipoles_000.txt", "spectra/multipoles.txt"):
        np.testing.assert_allclose(
            np.loadtxt(name), np.loadtxt("output/galaxy_multipoles_000.txt"), 1e-3
        )
    Path("rare.toml").write_text('[galaxies]\nmass = "fof"\nlog_m_min = 14')
    printed = cli("galaxies", "output", "rare.toml", "--output", "rare")[1]
    assert 0 < int(re.search(r"(\d+) galaxies at", printed)[1]) < 20
    for words, cause in (
        (["--output=same"], "--overwrite"),
        (["--output=output"], "holds a run"),
        (["--output=new", "--set=galaxies.mass=vir"], 'has only "fof" and "200m"'),
        (["--output=new", "--set=cosmology.omega_m=0.2"], "of another run"),
    ):
        code, _, error = cli("galaxies", "output", *words)
        assert code == 2 and cause in error and not Path("new").exists()
    assert "no finished run" in cli("galaxies", "same", "--output=new")[2]


def test_a_released_catalogue_can_be_filled_and_measured(cli):
    folder = ROOT / "tests/data/released_2/survey"
    assert cli("galaxies", folder, "--set=galaxies.mass=fof", "--output=new")[0] == 0
    assert cli("spectra", folder / "haloes_000.0.hdf5", "--output=new")[0] == 0
    stored = np.loadtxt(folder / "halo_multipoles_000.txt")
    np.testing.assert_allclose(np.loadtxt("new/multipoles.txt"), stored, 1e-3)


def test_the_cell_that_a_warning_names_resolves_the_model(cli):
    words = options(
        settings(64, gravity={"short_range": True}, haloes={"find": True}, galaxies=MODEL)
    )
    cell = float(re.search(r"of ([\d.]+) Mpc/h would resolve", cli("plan", *words)[2])[1])
    warned = [cli("plan", *words, f"--set=box.size={64 * c}")[2] for c in (cell, cell + 0.11)]
    assert ["would resolve" in text for text in warned] == [False, True]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ("galaxies.alpha=1", "needs haloes"),
        ("haloes.find=true galaxies.log_m_min=1e13", "from 8 to 17"),
        ("haloes.find=true galaxies.log_m1=8", "past the limit"),
        ("haloes.sample_mass=1e13 haloes.sample_density=1e-4", "keep one"),
        ("haloes.find=true galaxies.alpha=1 survey.randoms=3", "needs lightcone.haloes"),
        ("lightcone.haloes=true lightcone.z_max=0.1 survey.randoms=3", "needs galaxies"),
    ],
)
def test_what_cannot_be_served_is_refused_before_the_run(cli, keys, cause):
    code, _, error = cli(*(f"--set={key}" for key in keys.split()))
    assert code == 2 and cause in error and not list(Path().glob("output/*.*"))


def test_a_suite_varies_the_model_and_gathers_the_multipoles(cli):
    Path("rows.csv").write_text("logM1,alpha,seed\n12.5,1,3\n13.5,0.9,3\n")
    assert cli(*options(RUN), "--parameters", "rows.csv")[0] == 0
    with h5py.File("output/suite.hdf5") as file:
        assert file["parameters/galaxies.log_m1"][:].tolist() == [12.5, 13.5]
        assert file["parameters/galaxies.alpha"][1] == 0.9 and file["seed"][1] == 3
        first, second = file["galaxy_multipoles/P0"][:, 0]
    np.testing.assert_allclose(
        second, np.loadtxt("output/row_0002/galaxy_multipoles_000.txt")[:, 1]
    )
    assert first[0] != second[0]
