"""Cores, spherical masses, members, samples, and haloes on a light-cone."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from colossus.cosmology import cosmology as colossus
from colossus.halo import mass_so
from halo_checks import SIZE, assert_identical, assert_the_cones_groups, clumpy, haloes_with
from helpers import ROOT, alone, options, periodic, settings
from hypothesis import given
from hypothesis import settings as examples
from hypothesis import strategies as st
from scipy.spatial import cKDTree

from coca_mpi.catalogues.friends import Spill, details_at, find_haloes
from coca_mpi.catalogues.haloes import longest
from coca_mpi.catalogues.spheres import density_contrast
from coca_mpi.config.schema import OVERDENSITIES, HaloOptions
from coca_mpi.cosmology.background import Background
from coca_mpi.parallel.communicator import Communicator

PLANCK = Background(0.3111)
EVERYTHING = details_at(HaloOptions(overdensities=OVERDENSITIES, members=True), PLANCK, 1.0)
FOUND = {"find": True, "overdensities": ["200m", "200c"], "members": True, "min_particles": 8}
RUN = settings(24, "coca", gravity={"short_range": True}, haloes=FOUND, time={"forces": 6})


def test_masses_and_centres_are_subfinds():
    data = np.load(ROOT / "tests/data/subfind_48.npz")
    x, mass = data["kpc"] / 1000, 2.775366e11 * 0.3111 / 8
    ours = find_haloes(
        Communicator(), [(np.arange(len(x)), x, 0 * x)], 24, 48**3, mass, details=EVERYTHING
    )
    offsets, rows = cKDTree(ours.core_positions, boxsize=24).query(data["centre"] % 24)
    assert np.median(offsets / ours.r200m[rows]) < 0.04
    for name in ("m200m", "m200c"):
        assert np.median(np.abs(getattr(ours, name)[rows] / data[name] - 1)) < 0.01


@pytest.mark.parametrize("z", [0, 1.5])
def test_each_overdensity_is_colossuss(z):
    universe = colossus.setCosmology(
        "planck18", {"Om0": 0.3111, "relspecies": False}, persistence=""
    )
    for name in OVERDENSITIES:
        expected = mass_so.densityThreshold(z, name) / universe.rho_m(z)
        assert density_contrast(name, PLANCK, 1 / (1 + z)) == pytest.approx(expected, rel=1e-4)


@given(st.integers(0, 999))
@examples(max_examples=8)
def test_spheres_hold_their_mass_whatever_the_blocks_and_the_order(tmp_path_factory, seed):
    ids, x, v = clumpy(seed, 20_000)
    keys, order = (SIZE, len(ids), 2.0, 0.2, 100), np.random.default_rng(seed).permutation(len(ids))
    haloes = find_haloes(Communicator(), [(ids, x, v)], *keys, details=EVERYTHING)
    spill = Spill(tmp_path_factory.mktemp("spill"), 1)
    mixed = find_haloes(
        Communicator(), [(ids[order], x[order], v[order])], *keys, spill, EVERYTHING
    )
    assert_identical(haloes.columns(), mixed.columns())
    tree, big = cKDTree(x % SIZE, boxsize=SIZE), haloes.m200c > 400
    inside = tree.query_ball_point(haloes.core_positions, haloes.r200c, return_length=True)
    assert big.sum() > 5 and 2.0 * inside[big] == pytest.approx(haloes.m200c[big], rel=0.03)
    starts = np.cumsum(haloes.lengths) - haloes.lengths
    assert len(set(haloes.members)) == haloes.lengths.sum()
    assert haloes.members[starts].tolist() == haloes.ids.tolist()


def test_a_core_is_the_dense_end_of_a_lopsided_halo():
    random = np.random.default_rng(0)
    x = np.r_[random.normal(0, 0.03, (300, 3)), random.normal([0.5, 0, 0], 0.15, (500, 3))]
    v = np.repeat([[100.0, 0, 0], [-60.0, 0, 0]], [300, 500], axis=0)
    halo = find_haloes(
        Communicator(), [(np.arange(800), x, v)], SIZE, 50**3, 1.0, details=EVERYTHING
    )
    assert np.abs(periodic(halo.core_positions, SIZE)).max() < 0.02 < 0.25 < halo.positions[0, 0]
    assert halo.core_velocities[0, 0] == pytest.approx(100, abs=3)


def test_a_run_and_the_command_write_the_same_properties(cli):
    assert cli(*options(RUN), "--set=output.redshifts=0.5", "--set=cosmology.w0=-0.8")[0] == 0
    words = "--overdensities", "200m", "200c", "--members", "--min-particles", 8
    assert cli("haloes", "output/snapshot_000.hdf5", "--output", "again", *words)[0] == 0
    with (
        h5py.File("output/haloes_000.0.hdf5") as run,
        h5py.File("again/haloes_000.0.hdf5") as again,
    ):
        group = run["Group"]
        for name in ("Group_M_Mean200", "Group_R_Crit200", "GroupCorePos", "GroupOffset"):
            np.testing.assert_allclose(again["Group"][name], group[name], 1e-3)
        assert run["IDs/ID"][:][group["GroupOffset"][:]].tolist() == group["GroupID"][:].tolist()
        volumes = 4 * np.pi / 3 * group["Group_R_Mean200"][:] ** 3
        np.testing.assert_allclose(group["Group_M_Mean200"], 200 * 27.75 * 0.3111 * volumes, 1e-3)


@pytest.mark.parametrize(("key", "value"), [("sample_density", 25 / 48**3), ("sample_mass", 2e13)])
def test_the_multipoles_are_of_the_sample(cli, key, value):
    assert cli(*options(RUN), f"--set=haloes.{key}={value}", "--set=output.pictures=false")[0] == 0
    with h5py.File("output/haloes_000.0.hdf5") as file:
        masses = 1e10 * file["Group/GroupMass"][:]
    count = 25 if key == "sample_density" else np.sum(masses >= value)
    assert count < len(masses)
    assert f"of {count} haloes" in Path("output/halo_multipoles_000.txt").read_text()


def test_a_sample_of_equal_haloes_fills_the_box():
    ids = np.arange(1000, dtype=np.uint64)
    haloes = haloes_with(ids, ids=ids, lengths=np.full(1000, 20))
    assert longest(Communicator(), haloes, 300).ids.mean() == pytest.approx(500, abs=50)


TILED = {"mode": "scola", "tile": 24, "buffer": 8}
CONE = {"z_max": 0.04, "z_min": 0.005, "half_angle": 35, "direction": [1, 2, -1], "haloes": True}


@pytest.mark.parametrize(
    ("tiling", "shuffle", "layer"), [({}, False, 3.0), ({}, True, 64.0), (TILED, True, 20.0)]
)
def test_a_cones_haloes_are_scipys_groups_of_its_particles(monkeypatch, tiling, shuffle, layer):
    healpy = pytest.importorskip("healpy")
    monkeypatch.setattr("coca_mpi.assembly.setup.LAYER", layer)
    cone = CONE | {"observer": [3, -50, 7], "shuffle": shuffle}
    result = alone({**RUN, "lightcone": cone, "tiling": tiling})
    haloes, particles = result.lightcone_haloes, result.lightcone
    assert_the_cones_groups(haloes.columns(), particles.ids, particles.positions, 0.4, 8)

    big, tree = haloes.m200m > 100 * 6.9e11, cKDTree(particles.positions)
    inside = tree.query_ball_point(
        haloes.core_positions[big], haloes.r200m[big], return_length=True
    )
    assert big.sum() > 5 and 6.907e11 * inside == pytest.approx(haloes.m200m[big], rel=0.025)

    offsets = haloes.positions - cone["observer"]
    np.testing.assert_allclose((haloes.ra, haloes.dec), healpy.vec2ang(offsets, lonlat=True))
    distances = colossus.setCosmology("planck18", persistence="").comovingDistance(
        0.0, haloes.z_cosmo
    )
    np.testing.assert_allclose(np.linalg.norm(offsets, axis=1), distances, 1e-4)
    away = np.sum(offsets * haloes.velocities, axis=1) / distances
    np.testing.assert_allclose((1 + haloes.z_obs) / (1 + haloes.z_cosmo) - 1, away / 299792, 1e-3)

    bare = alone({**RUN, "lightcone": cone | {"particles": False}, "tiling": tiling})
    assert bare.lightcone is None
    assert_identical(haloes.columns(), bare.lightcone_haloes.columns())
