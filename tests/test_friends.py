"""The halo finder, its catalogues and its command."""

import json
import shutil
import tracemalloc
from dataclasses import replace

import h5py
import numpy as np
import pytest
from halo_checks import SIZE, assert_identical, assert_right, clumpy
from helpers import alone, options, periodic, settings
from hypothesis import given
from hypothesis import strategies as st
from snapshot_files import CODES, IDS, MASS, POSITIONS, VELOCITIES, A, edit, store

from coca_mpi.catalogues import friends
from coca_mpi.catalogues.friends import Spill, find_haloes
from coca_mpi.catalogues.haloes import Haloes
from coca_mpi.errors import InputError
from coca_mpi.output.stopping import Deadline
from coca_mpi.parallel.communicator import Communicator

FIND = {"find": True, "linking_length": 0.4, "min_particles": 5}
CATALOGUE = "haloes_000.0.hdf5"


def find(particles, *keys, comm=None, **more):
    return find_haloes(
        comm or Communicator(), [particles], SIZE, len(particles[0]), 1.0, *keys, **more
    )


def stored(path):
    with h5py.File(path) as file:
        group, root = file["Group"], np.sqrt(file["Header"].attrs["Time"])
        assert file["Header"].attrs["Ngroups_Total"] == len(group["GroupLen"])
        return Haloes(
            ids=group["GroupID"][:],
            lengths=group["GroupLen"][:],
            masses=1e10 * group["GroupMass"][:],
            positions=group["GroupPos"][:],
            velocities=root * group["GroupVel"][:],
            dispersions=root * group["GroupVelDisp"][:],
        )


@given(st.integers(0, 999), st.integers(70, 500), st.floats(0.01, 1.0), st.integers(2, 9))
def test_groups_are_scipys(seed, count, linking_length, least):
    particles = clumpy(seed, count)
    assert_right(find(particles, linking_length, least), particles, SIZE, linking_length, least)


@pytest.mark.parametrize("linking_length", [0.2, 1.4])
def test_blocks_threads_order_and_disk_change_nothing(linking_length, monkeypatch, tmp_path):
    particles = clumpy(1, 3000)
    whole = find(particles, linking_length, 3)
    assert_right(whole, particles, SIZE, linking_length, 3)
    monkeypatch.setattr(friends, "_LARGEST_BLOCK", 40)
    backwards = [values[::-1] for values in particles]
    cut = find(
        backwards, linking_length, 3, comm=Communicator(threads=2), spill=Spill(tmp_path, 1e9)
    )
    assert_identical(whole.columns(), cut.columns())
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("gap", "lengths"), [(0.999, [200_000]), (1.001, [100_000] * 2)])
def test_two_dense_clumps_are_not_compared_pair_by_pair(gap, lengths):
    positions = np.random.default_rng(0).normal(0, 1e-6, (200_000, 3)) + 7
    positions[::2] += gap * 0.2 * SIZE / np.cbrt(len(positions)) / np.sqrt(3)
    assert find((np.arange(len(positions)), positions, positions)).lengths.tolist() == lengths


def test_repeated_ids_join_nothing():
    ids, positions, velocities = clumpy(2, 2000)
    repeated = find((ids % 3, positions, velocities))
    assert repeated.lengths.tolist() == find((ids, positions, velocities)).lengths.tolist()


def test_a_linking_length_near_the_box_is_refused():
    with pytest.raises(InputError, match="quarter"):
        find(clumpy(0, 3), 0.5)


def test_spilling_keeps_to_its_budget(tmp_path):
    count, budget = 400_000, 2e6
    find(clumpy(0, 100))

    def batches():
        for seed in range(100):
            positions = np.random.default_rng(seed).uniform(0, SIZE, (count // 100, 3))
            yield np.arange(len(positions)), positions, positions

    tracemalloc.start()
    try:
        find_haloes(Communicator(), batches(), SIZE, count, 1.0, spill=Spill(tmp_path, budget))
        assert tracemalloc.get_traced_memory()[1] < budget
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("tiling", [{}, {"mode": "scola", "tile": 16.0, "buffer": 8.0}])
def test_a_runs_haloes_are_those_of_its_particles(tiling, tmp_path):
    output = {"directory": str(tmp_path), "redshifts": [0.5, 0.0], "particles": False}
    result = alone(settings(haloes=FIND, output=output, tiling=tiling), write=True)
    for number, snapshot in enumerate(result.snapshots):
        particles = snapshot.ids, snapshot.positions, snapshot.velocities
        for haloes in (snapshot.haloes, stored(tmp_path / f"haloes_00{number}.0.hdf5")):
            assert len(haloes) > 10
            assert_right(haloes, particles, 32.0, 0.4, 5)
            mass = 2.77537e11 * result.report["config"]["cosmology"]["omega_m"] * 2.0**3
            np.testing.assert_allclose(haloes.masses, mass * haloes.lengths, rtol=1e-4)
    assert result.haloes is result.snapshots[1].haloes
    seconds = result.report["seconds"]
    stages = sum(seconds[name] for name in ("initial", "network", "forces", "kicks"))
    assert seconds["haloes"] > 0 and seconds["simulate"] == pytest.approx(stages)
    assert any("small haloes are missing" in text for text in result.report["warnings"])


def test_no_haloes_unless_asked_for():
    result = alone(settings(8, haloes={"min_particles": 5}))
    assert result.haloes is None and result.report["seconds"]["haloes"] == 0
    assert any("haloes.min_particles has no effect" in text for text in result.report["warnings"])


def test_a_resumed_run_writes_the_same_haloes(cli, tmp_path, monkeypatch):
    config = settings(haloes=FIND, output={"redshifts": [1.0, 0.0]})
    assert cli(*options(config), "--set", "output.directory=whole")[0] == 0
    with monkeypatch.context() as patch:
        patch.setattr(Deadline, "reason", lambda _: (tmp_path / "output" / CATALOGUE).exists())
        assert cli(*options(config))[0] == 75
    assert cli(*options(config), "--resume")[0] == 0
    for name in (CATALOGUE, "haloes_001.0.hdf5"):
        assert_identical(*(stored(tmp_path / run / name).columns() for run in ("whole", "output")))
    assert cli(*options(settings(8)), "--overwrite")[0] == 0
    assert not list((tmp_path / "output").glob("haloes*"))


@pytest.mark.parametrize("code", CODES)
def test_the_command_reads_other_codes(code, cli, tmp_path):
    words = "--linking-length", 0.5, "--min-particles", 2
    assert cli("haloes", store(tmp_path, code), "--output", "found", *words)[0] == 0
    haloes = stored(tmp_path / "found" / CATALOGUE)
    assert len(haloes) > 10
    assert_right(haloes, (IDS + 1, POSITIONS, VELOCITIES), SIZE, 0.5, 2)
    np.testing.assert_allclose(haloes.masses, 1e10 * MASS * haloes.lengths, rtol=1e-3)


def test_the_catalogue_has_plain_velocities_and_states_its_units(cli, tmp_path):
    name = edit(store(tmp_path, "eagle"), Velocity=lambda v: v + 100 / A**0.5)
    assert cli("haloes", name, "--output=.", "--linking-length=0.5", "--min-particles=2")[0] == 0
    with h5py.File(CATALOGUE) as file:
        group = file["Group"]
        plain = group["GroupPeculiarVel"][:], group["GroupPeculiarVelDisp"][:]
        units = {name: dataset.attrs["units"] for name, dataset in group.items()}
        np.testing.assert_allclose(group["GroupVel"][:], 2 * plain[0])
    haloes = replace(stored(CATALOGUE), velocities=plain[0], dispersions=plain[1])
    assert len(haloes) > 10
    assert_right(haloes, (IDS + 1, POSITIONS, VELOCITIES + 100), SIZE, 0.5, 2)
    assert units["GroupPeculiarVel"] == "km/s" and units["GroupVel"] == "sqrt(a) km/s"


@pytest.mark.parametrize("missing", ["Velocities", "ParticleIDs"])
def test_the_command_needs_only_positions(missing, cli, tmp_path):
    name = store(tmp_path, "gadget2", without=missing)
    assert cli("haloes", name, "--output", ".", "--linking-length=0.5", "--min-particles=2")[0] == 0
    with h5py.File(CATALOGUE) as file:
        assert ("GroupVel" in file["Group"]) == (missing != "Velocities")
        assert len(set(file["Group/GroupID"])) == len(file["Group/GroupLen"]) > 10


def test_the_command_destroys_nothing(cli, tmp_path):
    assert cli(*options(settings(8, output={"redshifts": [1.0, 0.0]})))[0] == 0
    words = "haloes", "output/snapshot_001.hdf5", "--output", "output"
    assert cli(*words, "--linking-length", "0.01")[0] == 0
    assert len(stored("output/haloes_001.0.hdf5")) == 0
    assert "--overwrite" in cli(*words)[2] and cli(*words, "--overwrite")[0] == 0
    assert "0.01 to 0.5" in cli(*words, "--linking-length", "nan")[2]
    shutil.copy("output/snapshot_001.hdf5", CATALOGUE)
    assert "would remove or replace" in cli("haloes", CATALOGUE, "--output=.", "--overwrite")[2]
    assert json.loads((tmp_path / "output/run.json").read_text())["seconds"]["haloes"] == 0


def test_yt_reads_the_units(cli, tmp_path):
    yt = pytest.importorskip("yt")
    name = store(tmp_path, "gadget2")
    cli("haloes", name, "--output=some", "--linking-length=0.5", "--min-particles=2")
    dataset, haloes = yt.load(f"some/{CATALOGUE}"), stored(f"some/{CATALOGUE}")
    assert_right(haloes, (IDS + 1, POSITIONS, VELOCITIES), SIZE, 0.5, 2)

    def read(field, unit):
        return dataset.all_data()["Group", f"particle_{field}"].to_value(unit)

    assert dataset.current_redshift == pytest.approx(1 / A - 1)
    assert dataset.domain_width.to_value("Mpccm/h") == pytest.approx(SIZE)
    assert np.abs(periodic(read("position", "Mpccm/h") - haloes.positions, SIZE)).max() < 1e-6
    np.testing.assert_allclose(read("velocity", "km/s"), haloes.velocities, atol=1e-6)
    np.testing.assert_allclose(read("mass", "Msun/h"), 1e10 * MASS * haloes.lengths, rtol=1e-6)
    plain = dataset.all_data()["Group", "GroupPeculiarVelDisp"]
    np.testing.assert_allclose(plain.d, haloes.dispersions)
    assert "yt will find no fields" in "".join(cli("haloes", name, "--output=none")[1:])
    assert yt.load(f"none/{CATALOGUE}").parameters["Ngroups_Total"] == 0
    assert yt.load(f"none/{CATALOGUE}").particle_type_counts.get("Group", 0) == 0
