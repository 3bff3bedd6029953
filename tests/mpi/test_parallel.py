import h5py
import numpy as np
import pytest
from helpers import ENGINES, alone, alone_for_all, numpy_density, periodic, read_particles, settings
from mpi4py import MPI

import coca_mpi
from coca_mpi.analysis.snapshot_spectra import measure_snapshots
from coca_mpi.config.schema import load_config
from coca_mpi.io.snapshots import StoredSnapshot
from coca_mpi.mesh.fft import SlabFFT
from coca_mpi.mesh.shared import SharedMesh, displacement_range
from coca_mpi.modes.cost_model import global_cost
from coca_mpi.parallel.exchange import exchange
from coca_mpi.parallel.regions import Layout, Region, blocks, cube
from coca_mpi.simulation.driver import run
from coca_mpi.simulation.resolve import resolve

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("seed", range(12))
def test_exchange_between_random_regions(comm, seed):
    rng = np.random.default_rng(seed)
    side = int(rng.integers(3, 12))

    def regions():
        corners = rng.integers(-15, 15, (comm.size, 3))
        ends = corners + rng.integers(0, 16, corners.shape)
        return [
            Region(tuple(a), tuple(b)) for a, b in zip(corners.tolist(), ends.tolist(), strict=True)
        ]

    def indices(region):
        return np.ix_(*(np.arange(lo, hi) % side for lo, hi in zip(*region, strict=True)))

    held, wanted, whole = regions(), regions(), np.zeros((side, side, side, 2), int)
    sources = [rng.integers(99, size=(*region.shape, 2)) for region in held]
    for region, source in zip(held, sources, strict=True):
        np.add.at(whole, indices(region), source)
    target = np.zeros((*wanted[comm.rank].shape, 2), int)
    exchange(comm, side, Layout(held), sources[comm.rank], Layout(wanted), target, add=True)
    np.testing.assert_array_equal(target, whole[indices(wanted[comm.rank])])
    assert comm.traffic.bytes <= 600 * comm.traffic.messages


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("side", [2, 7, 10, 36])
def test_fft_matches_numpy(comm, engine, side):
    comm.round_bytes, comm.threads = 20000, 2
    field = np.random.default_rng(side).normal(size=(side,) * 3).astype(np.float32)
    fft = SlabFFT(comm, side, engine)
    mine = slice(*fft.rows)
    spectrum = fft.forward(field[mine])
    np.testing.assert_allclose(
        spectrum, np.fft.rfftn(field).swapaxes(0, 1)[mine], atol=2e-6 * side**1.5
    )
    np.testing.assert_allclose(fft.backward(spectrum) / side**3, field[mine], atol=1e-5)


@pytest.mark.parametrize("spread", [0, 0.7, 25])
def test_deposit_matches_a_serial_one_cell_by_cell(comm, spread):
    x = np.round(np.random.default_rng(1).normal(0, spread, (3, 14, 14, 14)) * 4).astype("f") / 4
    block = blocks(14, comm.size)[comm.rank]
    mine = np.ascontiguousarray(x[(slice(None), *block.within(cube(14)))]).reshape(3, -1)
    mesh = SharedMesh(comm, block, 14, 21, 0.0)
    expected = numpy_density((np.indices((14,) * 3) + x).reshape(3, -1).T, 14, 21) / 1.5**3
    slab = mesh.deposit(mine, displacement_range(mine))
    np.testing.assert_allclose(slab, expected[mesh.slabs[comm.rank].within(cube(21))], atol=1e-4)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    "config",
    [
        settings(22, "coca", emulator={"precision": "float32"}, output={"redshifts": [0.7, 0]}),
        settings(14, "bullfrog", box={"mesh": 31}, time={"steps": 4}),
        settings(10, "cola", box={"mesh": 5}, gravity={"kernel": "spectral"}, time={"steps": 4}),
        settings(2, "coca", emulator={"precision": "float32"}),
    ],
    ids=["coca", "fine", "coarse", "tiny"],
)
def test_particles_depend_on_neither_ranks_nor_engine(comm, config, engine):
    comm.round_bytes = 30000
    shared = run(comm, load_config({**config, "parallel": {"fft_engine": engine}}))
    serial = alone_for_all({**config, "parallel": {"fft_engine": "portable"}})
    assert sorted(np.concatenate(comm.allgather(shared.ids))) == list(serial.ids)
    for ours, theirs in zip(shared.snapshots, serial.snapshots, strict=True):
        np.testing.assert_allclose(
            ours.displacements, theirs.displacements[ours.ids - 1], atol=1e-4
        )
        np.testing.assert_allclose(ours.velocities, theirs.velocities[ours.ids - 1], atol=0.02)


@pytest.mark.parametrize(("side", "files"), [(10, "auto"), (10, 3), (2, 9)])
def test_files_do_not_depend_on_ranks(comm, folder, side, files):
    config = settings(side, time={"steps": 2}, output={"directory": folder / "all", "files": files})
    coca_mpi.simulate(config, write=True)
    if comm.is_root:
        config["output"]["directory"] = folder / "one"
        alone(config, write=True)
        ours, theirs = read_particles(folder / "all"), read_particles(folder / "one")
        np.testing.assert_array_equal(ours["ParticleIDs"], np.arange(side**3) + 1)
        assert (
            np.abs(periodic(ours["Coordinates"] - theirs["Coordinates"], 2000 * side)).max() < 0.1
        )
        powers = [np.loadtxt(folder / name / "power_000.txt") for name in ("all", "one")]
        np.testing.assert_allclose(*powers, rtol=1e-3)


def test_any_communicator_will_do(comm):
    half = MPI.COMM_WORLD.Split(comm.rank % 2)
    config = settings(8, time={"steps": 2}, initial={"seed": comm.rank % 2})
    result = coca_mpi.simulate(config, half)
    half.Free()
    np.testing.assert_allclose(
        result.displacements, alone(config).displacements[result.ids - 1], atol=1e-5
    )


def test_bad_input_reaches_every_rank(comm):
    with pytest.raises(coca_mpi.InputError, match="box.size"):
        coca_mpi.simulate({"box": {"size": -1 if comm.rank == comm.size - 1 else 100}})


def test_scola_and_its_cone_do_not_depend_on_ranks(comm, folder):
    tiling = {"mode": "scola", "tile": 15, "buffer": 6, "scratch": folder}
    config = settings(22, "coca", tiling=tiling, lightcone={"z_max": 0.012, "shells": 0})
    shared = coca_mpi.simulate(config)
    serial = alone_for_all(config)
    for ours, theirs in ((shared, serial), (shared.lightcone, serial.lightcone)):
        np.testing.assert_array_equal(
            np.concatenate(comm.allgather(ours.positions)), theirs.positions
        )


def test_a_global_cone_does_not_depend_on_ranks(comm, folder):
    config = settings(
        10, box={"size": 300}, lightcone={"z_max": 0.15, "shells": 0}, output={"directory": folder}
    )
    coca_mpi.simulate(config, write=True)
    ours = read_particles(folder, "lightcone")
    theirs = alone_for_all(config).lightcone
    np.testing.assert_array_equal(np.sort(ours["ParticleIDs"]), np.sort(theirs.ids))
    np.testing.assert_allclose(
        np.sort(ours["Coordinates"], 0) / 1000, np.sort(theirs.positions, 0), atol=1e-3
    )


def test_analysis_does_not_depend_on_ranks(comm, folder):
    coca_mpi.simulate(settings(14, output={"directory": folder, "density_grid": 9}), write=True)
    snapshots = [StoredSnapshot.open(str(folder / "snapshot_000"))]
    shared, serial = (
        measure_snapshots(SlabFFT(t, 14), snapshots, True, True, True) for t in (comm, comm.alone())
    )
    for name, table in serial.items():
        np.testing.assert_allclose(
            list(shared[name].columns.values()), list(table.columns.values()), rtol=1e-3
        )
    with h5py.File(folder / "density_000.hdf5", locking=False) as file:
        expected = numpy_density(read_particles(folder)["Coordinates"], 28000, 9) - 1
        np.testing.assert_allclose(file["scalars/field"], expected, atol=1e-4)


def test_the_cost_model_predicts_what_ranks_send(comm):
    comm.round_bytes, config = 1 << 24, load_config(settings(64, "coca"))
    sent, model = (
        run(comm, config, keep=False).report["sent"],
        global_cost(resolve(config), comm.size),
    )
    assert max(rank["bytes"] for rank in sent) == pytest.approx(model.bytes, rel=0.2)
    assert max(rank["messages"] for rank in sent) == pytest.approx(model.messages, rel=0.2)
