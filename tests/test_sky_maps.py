"""Mass shells with no particles: their pixels, their memory, checkpoints, tiles and shuffling."""

import tracemalloc
from pathlib import Path

import h5py
import healpy
import numpy as np
import pytest
from helpers import alone, options, settings
from hypothesis import given
from hypothesis import strategies as st

from coca_mpi.checks.memory import memory_per_node, memory_refusal
from coca_mpi.config.schema import load_config
from coca_mpi.output import checkpoints
from coca_mpi.simulation.resolve import resolve
from coca_mpi.sky.shells import Shells

CONE = {"z_max": 0.3, "shells": 5, "nside": 32, "observer": [10, -20, 33], "shuffle": True}
QUIET = {"redshifts": [], "pictures": False}
TILED = {"mode": "scola", "tile": 150, "buffer": 50}


@pytest.fixture(autouse=True)
def no_sky_picture(monkeypatch):
    """The picture of the shells is drawn whatever `output.pictures` says, and is slow."""
    monkeypatch.setattr("coca_mpi.output.shells.ShellSink.draw", lambda self: None)


def config_with(tiling=None, **cone):
    box, time = {"size": 300.0}, {"steps": 16}
    return settings(
        10, box=box, time=time, lightcone=CONE | cone, output=QUIET, tiling=tiling or {}
    )


def shells_in(folder):
    return np.array([healpy.read_map(path) for path in sorted(Path(folder).glob("shell_*"))])


@given(st.integers(0, 12), st.integers(0, 999))
def test_pixels_are_healpys(order, seed):
    x = np.random.default_rng(seed).normal(size=(3000, 3))
    x[:1000, :2] *= np.geomspace(1e-4, 1, 1000)[:, None]
    x = np.r_[x, [[0, 0, 1], [0, 0, -1]]].astype(np.float32)
    found = Shells(0.5, 3.5, 6, 1 << order).indices(x, (0.0, 0.0, 0.0), range(6))
    np.testing.assert_array_equal(found % 2**28, healpy.vec2pix(1 << order, *x.T.astype(float)))
    shells = (2 * np.linalg.norm(x.astype(float), axis=1) - 1).astype(int).clip(0, 5)
    np.testing.assert_array_equal(found >> 28, shells)


@pytest.mark.parametrize(
    ("tiling", "more"), [({}, {}), (TILED, {"half_angle": 50}), (TILED, {"haloes": True})]
)
def test_maps_alone_are_the_maps_of_the_particles(cli, monkeypatch, tiling, more):
    assert cli(*options(config_with(tiling, **more)), "--set=output.directory=whole")[0] == 0
    with h5py.File("whole/lightcone.hdf5") as file:
        offsets = file["PartType1/Coordinates"][:].astype(float) / 1000 - CONE["observer"]
    shells, (_, header) = shells_in("whole"), healpy.read_map("whole/shell_004.fits", h=True)
    counts, header = np.bincount(healpy.vec2pix(32, *offsets.T), minlength=12288), dict(header)
    assert np.abs(shells.sum(0) / header["PARTMASS"] - counts).sum() < 5 < 1e4 < counts.sum()
    assert (header.get("OBJECT") == "FULLSKY") == ("half_angle" not in more)

    thin = config_with(tiling, particles=False, subsample=0.1, **more)
    assert cli(*options(thin))[0] == 0
    np.testing.assert_array_equal(shells_in("output"), shells)
    with h5py.File("output/lightcone.hdf5") as file:
        mass = file["Header"].attrs["MassTable"][1] * len(file["PartType1/ParticleIDs"])
    assert mass == pytest.approx(shells.sum(), rel=0.2)

    if not tiling:
        monkeypatch.setattr("coca_mpi.output.lightcone.save_archive", None)  # nothing is spooled
    assert cli(*options(config_with(tiling, particles=False, **more)), "--overwrite")[0] == 0
    np.testing.assert_array_equal(shells_in("output"), shells)
    assert not Path("output/lightcone.hdf5").exists()


def test_maps_and_haloes_resume_bit_for_bit_from_every_checkpoint(cli, monkeypatch):
    config = config_with(particles=False, haloes=True, half_angle=60)
    config["haloes"] = {"linking_length": 0.5, "min_particles": 2, "members": True}
    config |= {"galaxies": {"log_m1": 16}, "time": {"method": "cola", "steps": 10}}
    assert cli(*options(config), "--set=output.directory=whole")[0] == 0
    monkeypatch.setattr(checkpoints.Deadline, "reason", lambda self: "out of time")
    assert [cli(*options(config), "--resume")[0] for _ in range(12)] == [75] * 11 + [0]
    np.testing.assert_array_equal(shells_in("output"), shells_in("whole"))
    for name, dataset in (("haloes.0", "IDs/ID"), ("galaxies", "Galaxies/Position")):
        with (
            h5py.File(f"output/lightcone_{name}.hdf5") as a,
            h5py.File(f"whole/lightcone_{name}.hdf5") as b,
        ):
            assert len(a[dataset]) > 5 and np.array_equal(a[dataset], b[dataset])


def test_each_layer_is_the_box_turned_and_shifted_anew():
    config = config_with(shells=0) | {"cosmology": {"sigma_8": 1e-6}}
    cone, turns = alone(config).lightcone, []
    offsets = cone.positions - CONE["observer"]
    lattice = 30.0 * np.transpose(np.unravel_index(cone.ids.astype(int) - 1, (10,) * 3))
    layers = np.linalg.norm(offsets, axis=1) // 300
    for layer in range(3):
        turn, observer = resolve(load_config(config)).cone.view(layer)
        copies = (offsets @ turn + observer - lattice)[layers == layer] / 300
        assert np.abs(copies - copies.round()).max() < 1e-5 and np.linalg.det(turn) > 0.999
        turns.append(turn)
    assert min(np.abs(turns[n] - turns[n - 1]).max() for n in range(3)) > 0.1
    assert len(cone.ids) == pytest.approx(4.189 * (834.4 / 30) ** 3, rel=0.01)


def test_shuffled_velocities_turn_with_the_box():
    cone = alone(config := config_with(shells=0, z_max=0.09)).lightcone
    turn, _ = resolve(load_config(config)).cone.view(0)
    today = alone(config | {"output": {"redshifts": [0.05]}}).velocities[cone.ids - 1]
    assert np.std(cone.velocities @ turn - today) < 0.03 * np.std(today)


def test_memory_does_not_grow_with_the_depth(cli):
    def peak(depth):
        config = config_with(particles=False, z_max=0.1 * depth, shells=4 * depth, nside=256)
        tracemalloc.start()
        assert cli(*options(config), "--overwrite")[0] == 0
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak(1)  # which loads the libraries
    assert peak(14) < 1.15 * peak(6)  # both are deeper than the thickest layer


def test_the_finest_maps_fit_on_a_node_or_are_refused_with_an_nside_that_does():
    cone = {"z_max": 1, "shells": 40, "nside": 4096, "particles": False}
    setup = resolve(load_config(settings(512, lightcone=cone, lensing={"sources": 1})))
    assert memory_per_node(setup, 128, 128) < 100 << 30
    assert "lightcone.nside = " in memory_refusal(setup, 2, 2, 16 << 30)
