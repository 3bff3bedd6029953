"""P³M against direct sums, Ewald's sum and exact solutions."""

import json

import numpy as np
import pytest
from helpers import alone, numpy_errors, options, periodic, rms, settings
from hypothesis import given
from hypothesis import strategies as st
from pair_helpers import accelerations, all_rows, at_rest, clumpy, lattice, periodic_p3m
from scipy.special import erfc

from coca_mpi.assembly.start import frame_of, lpt_of, system_of
from coca_mpi.config.schema import load_config
from coca_mpi.cosmology.background import Background
from coca_mpi.dynamics.state import State
from coca_mpi.dynamics.step import step
from coca_mpi.gravity.forces import Forces
from coca_mpi.gravity.ghosts import PeriodicGhosts
from coca_mpi.gravity.interactions import PairForce
from coca_mpi.gravity.p3m import PairGravity
from coca_mpi.gravity.sharing import loans, shared_sums
from coca_mpi.gravity.sorting import sort_ghosts
from coca_mpi.gravity.split import PairLaw
from coca_mpi.modes.pair_work import mean_pairs_tried
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.regions import cube
from coca_mpi.simulation.resolve import prepare, resolve


def pair_sums(points, extent, law, threads=1):
    comm, sums = Communicator(), np.zeros_like(points)
    comm.threads = threads
    return sums, shared_sums(
        comm, sort_ghosts(points, extent, law.cutoff), PairForce(law.packed), sums
    )


def direct_sum(targets, sources, law):
    """The short-range force, and the most by which float32 may miss it."""
    core, cutoff, *mesh_share = law.packed.astype(float)
    offsets = sources[None].astype(float) - targets[:, None]
    squares = np.sum(offsets**2, axis=2)
    newton = np.maximum(squares, core) ** -1.5
    strength = (newton - np.polyval(mesh_share, squares)) * (squares < cutoff)
    on_the_edge = np.abs(squares / cutoff - 1) < 1e-4
    slack = 2e-5 * np.sum(newton * (squares < cutoff), 1) + 0.02 / cutoff * on_the_edge.sum(1)
    return np.einsum("ts,tsa->ta", strength, offsets), slack[:, None]


@given(
    st.tuples(*[st.integers(1, 9)] * 3),
    st.integers(0, 300),
    st.floats(0.9, 4),
    st.sampled_from([0.01, 0.3, 5]),
    st.integers(1, 3),
    st.integers(0, 99),
)
def test_the_pair_sum_is_the_direct_sum(extent, count, cutoff, spread, threads, seed):
    random, law = np.random.default_rng(seed), PairLaw(cutoff, 0.1)
    points = random.uniform(0, extent) + spread * random.normal(size=(count, 3))
    points[::7] = np.round(points[::7])  # on the region's faces, and on each other
    points = points.astype("f")
    expected, slack = direct_sum(points, points, law)
    inside = np.all((points >= 0) & (points <= extent), axis=1)
    points, _ = pair_sums(points, extent, law, threads)
    assert np.all((np.abs(points - expected) <= slack)[inside])


def test_a_clump_with_more_neighbours_than_one_list_holds():
    law = PairLaw(1.9, 0.05)
    points = np.random.default_rng(0).normal(3.8, 0.2, (5000, 3)).astype("f")
    expected, slack = direct_sum(points[:100], points, law)
    points, tried = pair_sums(points, (8, 8, 8), law)
    assert tried > 0.99 * 5000**2
    assert np.all(np.abs(points[:100] - expected) <= slack)


@given(st.integers(1, 4), st.floats(0.9, 3), st.sampled_from([0, 0.3, 9]), st.integers(0, 99))
def test_every_periodic_image_attracts_even_in_a_box_below_the_cutoff(side, cutoff, spread, seed):
    x = (spread * np.random.default_rng(seed).normal(size=(3, side**3))).astype("f")
    law, positions = PairLaw(cutoff, 0.1), (lattice(side) + x.astype(float)).T % side
    copies = int(cutoff // side) + 1
    images = side * (lattice(2 * copies + 1).T - copies)
    expected, slack = direct_sum(positions, (positions + images[:, None]).reshape(-1, 3), law)
    found = Forces.zeros(side**3)
    gravity = PairGravity(PeriodicGhosts(Communicator(), side), lambda a: law)
    gravity.solve(at_rest(cube(side), x), 1.0).add_to(all_rows(cube(side)), found)
    assert np.all(np.abs(4 * np.pi * found.g[:, : side**3].T - expected) <= slack)


@pytest.mark.parametrize("side", [3, 32])
@pytest.mark.parametrize("spare_per_particle", [0, 1, 5, 9, 40])
def test_lent_memory_of_any_size_changes_no_bit(side, spare_per_particle):
    x = np.random.default_rng(0).normal(0, 0.3, (3, side**3)).astype("f")
    particles = at_rest(cube(side), x)
    gravity = PairGravity(PeriodicGhosts(Communicator(), side), lambda a: PairLaw(1.9, 0.1))
    meshes = []

    def lend(front):
        memory = np.full(front + spare_per_particle * side**3, np.nan, "f")
        meshes.append(memory[front:])
        return memory

    sums = gravity.solve(particles, 1.0, lend).sums
    meshes[0].fill(0)
    np.testing.assert_array_equal(sums, gravity.solve(particles, 1.0).sums)


@given(st.integers(0, 2000), st.integers(2, 7), st.integers(0, 99))
def test_threads_change_no_bit(count, threads, seed):
    points = np.random.default_rng(seed).normal(3, 1, (count, 3)).astype("f")
    one, many = (pair_sums(points, (6, 7, 8), PairLaw(1.9, 0.1), n) for n in (1, threads))
    np.testing.assert_array_equal(one[0], many[0])
    assert one[1] <= many[1] <= 2 * one[1]  # a pair across a cut is taken on both sides


@given(st.lists(st.integers(0, 10**6), min_size=1, max_size=40))
def test_both_sides_agree_on_loans_that_level_the_costs(totals):
    totals = np.array(totals)
    known = [loans(totals, rank) for rank in range(len(totals))]
    left = totals.copy()
    for loan in {loan for each in known for loan in each}:
        assert loan in known[loan.lender] and loan in known[loan.borrower]
        assert 0 <= loan.lo < loan.hi <= totals[loan.lender]
        left[[loan.lender, loan.borrower]] += [loan.lo - loan.hi, loan.hi - loan.lo]
    assert left.max() <= 1.03 * np.ceil(totals.mean())


def ewald(offsets, side):
    """r / r³ towards a mass at each of the `offsets`, (n, 3), and all its images, less the mean."""
    split, cells = 2 / side, lattice(7).T - 3
    images = offsets[:, None] + side * cells
    r = np.linalg.norm(images, axis=2, keepdims=True)
    near = erfc(split * r) + 2 * split * r / np.sqrt(np.pi) * np.exp(-((split * r) ** 2))
    k = 2 * np.pi / side * cells[cells.any(axis=1)]
    squares = np.sum(k**2, axis=1)
    far = 4 * np.pi / side**3 * np.exp(-squares / (4 * split**2)) / squares
    return np.sum(images * near / r**3, axis=1) + (far * np.sin(offsets @ k.T)) @ k


def test_the_force_on_a_pair_is_softened_newton_with_ewalds_sum():
    """Forces add. So if one particle moves, the others feel the difference of two pair forces,
    of which the one from far away is small."""
    side, core, random = 16, 0.09, np.random.default_rng(0)
    gravity = periodic_p3m(Communicator(), side, softening=core / 1.5)
    radii = np.repeat(np.geomspace(0.04, 4, 16), 8)
    errors = []
    for _ in range(60):
        directions = random.normal(size=(len(radii), 3))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        centre, offsets = random.uniform(0, side, 3), radii[:, None] * directions
        positions, felt = lattice(side).T.astype(float), []
        positions[: len(radii)] = centre - offsets
        for place in (centre, centre + side / 2):
            positions[-1] = place
            x = (positions.T - lattice(side)).astype("f")
            felt.append(4 * np.pi * accelerations(gravity, x, cube(side))[:, : len(radii)].T)
        softened = (np.maximum(radii, core) ** -3 - radii**-3)[:, None] * offsets
        expected = ewald(offsets, side) + softened
        error = felt[0] - felt[1] + ewald(offsets % side - side / 2, side) - expected
        error /= np.linalg.norm(expected, axis=1, keepdims=True)
        errors.append([np.sum(error * directions, axis=1), np.sum(error**2, axis=1)])
    mean, square = np.reshape(errors, (-1, 2, 16, 8)).mean(axis=(0, 3))
    assert np.sqrt(square).max() < 0.03 and np.abs(mean).max() < 0.005, (square**0.5, mean)


@pytest.mark.parametrize("side", [2, 11])
def test_momentum_is_conserved(side):
    g = accelerations(periodic_p3m(Communicator(), side), clumpy(side), cube(side))
    assert np.abs(g.sum(axis=1, dtype=float)).max() < 1e-5 * np.abs(g).sum() / 3


def with_pairs(side=16, method="cola", **sections):
    gravity = {"short_range": True, **sections.pop("gravity", {})}
    return settings(side, method, gravity=gravity, **sections)


@pytest.mark.parametrize("method", ["cola", "pm", "fastpm", "bullfrog"])
def test_a_pancake_follows_zeldovich(method, tmp_path):
    """Exact for a fluid until shells cross, which this wave does at D = 2."""
    side, size, amplitude = 24, 48.0, 0.5
    k, q = 2 * np.pi / size, np.repeat(np.arange(side) * size / side, side**2)
    np.save(tmp_path / "wave.npy", (amplitude * np.cos(k * q)).reshape(side, side, side))
    wave = {"field": str(tmp_path / "wave.npy"), "a_start": 0.1}
    result = alone(with_pairs(side, method, initial=wave, time={"spacing": "log"}))
    x = -amplitude / k * np.sin(k * q)
    v = 100 * Background(0.3111).growth_momentum(1.0) * x
    errors = [
        np.std(found[:, 0] - exact) / exact.std()
        for found, exact in ((result.displacements, x), (result.velocities, v))
    ]
    assert errors[0] < 0.015 and errors[1] < 0.03, errors
    assert np.abs(result.displacements[:, 1:]).max() < 1e-3


def test_every_integrator_converges_on_the_same_clustering():
    def today(method, pairs=True, steps=30, spacing="log", **more):
        time, gravity = (
            {"steps": steps, "forces": "all", "spacing": spacing},
            {"short_range": pairs},
        )
        config = settings(16, method, box={"size": 64, "mesh": 32}, time=time, gravity=gravity)
        return alone(config | more).displacements

    cola = today("cola")
    apart = rms(today("cola", pairs=False) - cola)
    for method in ("pm", "fastpm", "bullfrog"):
        assert rms(today(method) - cola) < apart / 3, method
    assert rms(today("coca", emulator={"model": "n-body"}) - cola) < apart / 3
    # The default model departs from so few plain steps, towards the converged run.
    converged = today("cola", steps=160, spacing="a")
    assert rms(today("coca", spacing="a") - converged) < rms(cola - converged)


def test_a_light_cone_meets_the_snapshot_of_its_own_time():
    cone = {"z_max": 0.03, "shells": 0}
    result = alone(with_pairs(12, box={"size": 48}, lightcone=cone, output={"redshifts": [0.02]}))
    now = np.abs(result.lightcone.scale_factors - 1 / 1.02) < 1e-4
    rows = result.lightcone.ids[now].astype(int) - 1
    assert len(rows) > 100
    assert rms(periodic(result.lightcone.positions[now] - result.positions[rows], 48)) < 0.01


def test_tiles_have_the_global_runs_pair_forces():
    base = with_pairs(32, box={"size": 96}, time={"steps": 6})
    whole, mesh_alone = (
        alone(base),
        alone({**base, "gravity": {}, "box": {**base["box"], "mesh": 64}}),
    )
    tiled = alone({**base, "tiling": {"mode": "scola", "tile": 48, "buffer": 27}})
    velocities = tiled.velocities[np.argsort(tiled.ids)]
    bias, scatter = (np.abs(error).max() for error in numpy_errors(tiled, whole, 96, 64))
    assert bias < 0.02 and scatter < 0.003, (bias, scatter)
    assert rms(velocities - whole.velocities) < rms(mesh_alone.velocities - whole.velocities) / 2


@pytest.mark.parametrize(
    ("sections", "words"),
    [
        ({"gravity": {"kernel": "spectral"}}, "gravity.kernel"),
        ({"gravity": {"softening": 2.1}}, "at most 2 Mpc/h"),
        ({"gravity": {"softening": 1.5}, "box": {"mesh": 64}}, "at most 1.26 Mpc/h"),
        ({"box": {"mesh": 8}}, "box.mesh = 32"),
    ],
)
def test_settings_that_pairs_cannot_serve_are_refused(cli, tmp_path, sections, words):
    code, _, error = cli(*options(with_pairs(**sections)))
    assert code == 2 and words in error and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("config", "words"),
    [
        (with_pairs(128), None),
        (with_pairs(box={"mesh": 16}), "8 times as many pairs"),
        (with_pairs(box={"mesh": 40}), "not a multiple"),
        (with_pairs(gravity={"softening": 0.01}), "fling"),
        (with_pairs(128, box={"size": 48}), "will be slow"),
        (settings(gravity={"softening": 0.1}), "gravity.softening has no effect"),
    ],
)
def test_doubtful_settings_are_warned_of_first(config, words):
    warnings = prepare(Communicator(), load_config(config)).warnings
    assert [words in warning for warning in warnings] == ([True] if words else [])


def test_the_softening_that_auto_chose_is_reported(cli):
    config = with_pairs(8, time={"steps": 16})
    assert "softening 0.31 Mpc/h" in cli("plan", *options(config))[1]
    automatic = alone(config)
    assert automatic.report["softening"] == pytest.approx(0.31)
    assert automatic.report["config"]["gravity"]["softening"] == "auto"
    stated = alone({**config, "gravity": {"short_range": True, "softening": 0.31}})
    np.testing.assert_array_equal(stated.positions, automatic.positions)


@pytest.mark.parametrize("cell", [2, 4])
def test_plan_predicts_how_many_pairs_a_run_tries(cell):
    setup, comm = resolve(load_config(with_pairs(32, box={"size": 32 * cell}))), Communicator()
    frame = frame_of(comm, lpt_of(comm, setup), None)
    system = system_of(comm, setup, frame.block)
    state, _ = step(system, State.initial(frame))
    tried = []
    for _ in range(setup.force_solves):
        state, record = step(system, state)
        tried.append(record.field.pairs.candidates / 32**3)
    assert mean_pairs_tried(setup) == pytest.approx(np.mean(tried), rel=0.2)


def test_the_benchmark_counts_neighbours_and_bytes(cli, tmp_path):
    assert cli("bench", "--quick", *options(settings(16)), "--only", "pairs")[0] == 0
    rows = json.loads((tmp_path / "benchmark/pairs.json").read_text())["cells"]
    assert [row["cell"] for row in rows] == [0.5, 1, 2, 4]
    assert all(0.1 < row["true_share"] < 1 and row["bytes"] > 12 for row in rows)
    assert rows[1]["imbalance"]["8"] < 0.75 * rows[1]["unshared_imbalance"]["8"]
