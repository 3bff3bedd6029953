import numpy as np
import pytest
from helpers import settings
from pair_helpers import accelerations, clumpy, periodic_p3m

from coca_mpi.config.schema import load_config
from coca_mpi.emulator import devices
from coca_mpi.gravity.interactions import FORMS, ForceAndNeighbours, PairAdjoint, PairForce
from coca_mpi.gravity.sharing import shared_sums
from coca_mpi.gravity.sorting import sort_ghosts
from coca_mpi.gravity.split import PairLaw
from coca_mpi.kernels.vectors import WIDTH
from coca_mpi.modes.cost_model import global_cost
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.regions import blocks, cube
from coca_mpi.simulation.driver import run
from coca_mpi.simulation.resolve import resolve

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize(("side", "threads"), [(2, 1), (5, 1), (13, 3)])
def test_one_solve_does_not_depend_on_ranks_or_threads(comm, side, threads):
    comm.threads = threads
    x, gravity = clumpy(side), periodic_p3m(comm, side)
    expected = accelerations(periodic_p3m(Communicator(), side), x, cube(side))
    block = blocks(side, comm.size)[comm.rank]

    def own(vectors):
        part = vectors.reshape(3, side, side, side)[:, *block.within(cube(side))]
        return np.ascontiguousarray(part).reshape(3, -1)

    found = accelerations(gravity, own(x), block)
    np.testing.assert_allclose(found, own(expected), atol=1e-4 * np.abs(expected).max())


@pytest.mark.parametrize("kind", [PairForce, ForceAndNeighbours, PairAdjoint])
def test_ranks_share_a_halos_pairs_and_change_no_bit(comm, kind):
    random, law, form = np.random.default_rng(comm.rank), PairLaw(1.9, 0.1), FORMS[kind]
    count = 6001 if comm.rank == comm.size // 2 else 300 * comm.rank
    points = random.normal(5, 2.5, (count, form.columns)).astype("f")
    given = sort_ghosts(points, (11, 10, 9), law.cutoff)
    alone, shared = np.zeros((2, count, min(form.sums, 4)), "f")
    comm.threads = 2
    before = comm.allgather(shared_sums(Communicator(), given, kind(law.packed), alone))
    after = comm.allgather(shared_sums(comm, given, kind(law.packed), shared))
    np.testing.assert_array_equal(shared.view("i"), alone.view("i"))
    assert sum(before) <= sum(after) < 2 * sum(before)  # a pair across a cut is taken twice
    assert max(after) < 1.25 * np.mean(after)


def test_orbit_terms_do_not_depend_on_ranks(comm):
    exact = {"gravity": {"short_range": True}, "emulator": {"precision": "float32"}}
    config = load_config(settings(12, "coca", box={"size": 36}, time={"forces": 5}, **exact))
    ours, whole = run(comm, config), run(Communicator(), config)
    apart = np.abs(ours.displacements - whole.displacements[ours.ids.astype(int) - 1])
    assert np.median(apart) < 1e-4 and apart.max() < 0.1


@pytest.mark.parametrize("parity", [0, 1])
def test_ranks_with_wider_vectors_change_no_bit(comm, monkeypatch, parity):
    box = {"size": 24}
    config = load_config(settings(12, box=box, time={"steps": 5}, gravity={"short_range": True}))
    alike = run(comm, config)
    if comm.rank % 2 == parity:
        monkeypatch.setattr("coca_mpi.gravity.pairs.WIDTH", 2 * WIDTH)
    mixed = run(comm, config)
    np.testing.assert_array_equal(mixed.displacements, alike.displacements)
    assert mixed.report["sent"] == alike.report["sent"]


def test_ranks_that_would_choose_unlike_precisions_all_take_float32(comm, monkeypatch):
    def in_precision(precision):
        emulator = {"precision": precision, "device": "cpu"}
        return run(comm, load_config(settings(12, "coca", emulator=emulator)))

    monkeypatch.setattr(devices, "_cpu_has_bfloat16", lambda: comm.rank == 1)
    monkeypatch.setattr(devices, "has_avx2", lambda: False)
    mixed = in_precision("auto")
    np.testing.assert_array_equal(mixed.displacements, in_precision("float32").displacements)


def test_ranks_may_differ_in_their_tiles_and_fft_engines(comm, monkeypatch):
    config = load_config(settings(12, "coca", emulator={"precision": "float32"}))
    alike = run(comm, config)
    if comm.is_root:
        monkeypatch.setattr(devices.Device, "budget", lambda device: 0)
        monkeypatch.setattr("coca_mpi.mesh.fft_engines.has_fftw", lambda: False)
    np.testing.assert_allclose(run(comm, config).displacements, alike.displacements, atol=1e-3)


def test_the_cost_model_counts_what_pair_forces_send(comm):
    comm.round_bytes, sent, model = 1 << 24, [], []
    for pairs in (False, True):
        box, gravity = {"size": 128, "mesh": 64}, {"short_range": pairs}
        config = load_config(settings(32, box=box, time={"steps": 3}, gravity=gravity))
        sent.append(max(rank["bytes"] for rank in run(comm, config, keep=False).report["sent"]))
        model.append(global_cost(resolve(config), comm.size).bytes)
    assert sent[1] - sent[0] == pytest.approx(model[1] - model[0], rel=0.35)
