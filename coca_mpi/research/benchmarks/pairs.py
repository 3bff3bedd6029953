"""Pair forces on one core: beside the mesh alone and the core's arithmetic, by cell size."""

import time
import timeit
import tracemalloc
from collections import defaultdict

import numpy as np
from scipy.spatial import cKDTree

from coca_mpi.assembly.setup import Setup
from coca_mpi.assembly.start import frame_of, lpt_of, system_of
from coca_mpi.config.schema import Config, with_method
from coca_mpi.config.syntax import JsonDict
from coca_mpi.dynamics.particles import Particles
from coca_mpi.dynamics.state import State, System
from coca_mpi.dynamics.step import solve, step
from coca_mpi.gravity.forces import Chunk, ForceField, Forces
from coca_mpi.gravity.ghosts import PeriodicGhosts
from coca_mpi.gravity.interactions import PairForce
from coca_mpi.gravity.p3m import P3MField
from coca_mpi.gravity.pairs import sum_pairs
from coca_mpi.gravity.sharing import cumulative_costs, loans, point_at, shared_sums
from coca_mpi.gravity.sorting import GHOST, SortedPoints, sort_ghosts, sort_points
from coca_mpi.gravity.split import PairLaw
from coca_mpi.modes.pair_work import mean_pairs_tried
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.regions import Region, blocks
from coca_mpi.research.benchmarks.charts import Curve, Curves
from coca_mpi.research.benchmarks.timing import Benchmark
from coca_mpi.simulation.resolve import resolve
from coca_mpi.simulation.warm_up import warm_up

_STEPS = 20
_CELLS = (0.5, 1.0, 2.0, 4.0)  # Mpc/h
_RANKS = (8, 64)
_SAMPLED_SOLVES = (2, 6, 10, 14, 18)  # whose pair sums are examined
_TARGETS = 20000  # particles whose true neighbours are counted
# Operations for one end of a pair. Both share the offset 3, r² 5, polynomial 10, inverse root 6
# and cube less polynomial 3, and each has sums of 6.
_OPERATIONS = 27 / 2 + 6


def _start(setup: Setup) -> tuple[System, State]:
    comm = Communicator()
    warm_up(comm, setup, None)
    frame = frame_of(comm, lpt_of(comm, setup), None)
    return system_of(comm, setup, frame.block), State.initial(frame)


def _timed_solve(system: System, state: State) -> tuple[float, ForceField]:
    """Return the CPU seconds of a solve and its read-out, and the field."""
    block = state.frame.block
    side = block.shape[0]
    forces = Forces.zeros(side**2)
    started = time.process_time()
    field = solve(system, state).field
    assert field is not None
    for row in range(0, side**2, side):
        field.read(Chunk.of(block, row, row + side), forces)
    return time.process_time() - started, field


def _operations_per_second() -> float:
    """Return one core's rate of arithmetic in a float32 matrix product."""
    matrix = np.ones((1024, 1024), np.float32)
    seconds = timeit.repeat(lambda: matrix @ matrix, timer=time.process_time, repeat=6, number=1)
    return 2 * len(matrix) ** 3 / min(seconds)


def _points_of_block(points: np.ndarray, block: Region, cutoff: float) -> SortedPoints:
    """Select and sort the points, (n, 3) in cells, that a rank with that block would hold."""
    for axis, (lo, hi) in enumerate(zip(*block, strict=True)):
        points = points[(points[:, axis] > lo - cutoff) & (points[:, axis] < hi + cutoff)]
    return sort_ghosts(points - np.array(block.lo, np.float32), block.shape, cutoff)


def _candidates(points: SortedPoints, force: PairForce, start: int, stop: int) -> int:
    """Count the pairs that are tried for the sorted points from `start` to `stop`."""
    sums = np.empty((points.points.shape[1], 3), np.float32)
    return sum_pairs(points, force, start, stop, sums)


def _candidates_by_rank(
    by_rank: list[SortedPoints], force: PairForce
) -> tuple[np.ndarray, np.ndarray]:
    """Return the pairs that each rank would try, before and after the work is shared."""
    costs = [cumulative_costs(points) for points in by_rank]
    totals = np.array([cumulative[-1] for cumulative in costs])
    own = np.array([_candidates(points, force, 0, len(points.rows)) for points in by_rank])
    shared = own.copy()
    all_loans = {loan for rank in range(len(by_rank)) for loan in loans(totals, rank)}
    for lender, borrower, first_cost, last_cost in all_loans:
        points = by_rank[lender]
        start = point_at(points, costs[lender], first_cost)
        stop = point_at(points, costs[lender], last_cost)
        lent = _candidates(points, force, start, stop)
        shared[lender] -= lent
        shared[borrower] += lent
    return own, shared


def _examine_pairs(particles: Particles, law: PairLaw, totals: dict[str, float]) -> None:
    """Sort and sum the pairs once, and add what is measured to `totals`.

    That is the CPU time, the candidates, the true neighbours, and the balance on several ranks.
    """
    side = particles.block.shape[0]
    x = particles.x
    force = PairForce(law.packed)
    local, _ = PeriodicGhosts(Communicator(), side).exchange(x, law.cutoff, x[:0])
    started = time.process_time()
    in_order = sort_points(local, law.cutoff)
    sums = np.empty((x.shape[1] + len(local.ghosts), 3), np.float32)
    totals["candidates"] += shared_sums(Communicator(), in_order, force, sums)
    seconds = time.process_time() - started
    totals["seconds"] += seconds
    totals["operations"] += seconds * _operations_per_second()

    points = in_order.points.T
    targets = np.random.default_rng(0).permutation(points[in_order.rows != GHOST])[:_TARGETS]
    tree = cKDTree(points, balanced_tree=False, compact_nodes=False)
    neighbours = tree.count_neighbors(cKDTree(targets), law.cutoff)
    totals["neighbours"] += neighbours / len(targets) * side**3

    for ranks in _RANKS:
        by_rank = [_points_of_block(points, block, law.cutoff) for block in blocks(side, ranks)]
        own, shared = _candidates_by_rank(by_rank, force)
        totals[f"own {ranks}"] += own.max()
        totals[f"busiest {ranks}"] += shared.max()
        totals[f"mean {ranks}"] += own.mean()


def _peak_bytes(setup: Setup, particles: Particles) -> int:
    """Return the peak memory of making a system, and of solving twice for these particles."""
    tracemalloc.start()
    try:
        gravity = system_of(Communicator(), setup, particles.block).gravity
        for _ in range(2):
            gravity.solve(particles, 1.0)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def _measure(config: Config) -> JsonDict:
    """Run with and without pairs, and return the table's row for the config's cell.

    The two runs take turns, so that both meet the same noise.
    """
    mesh_setup = resolve(config.changed("gravity", short_range=False))
    setup = resolve(config.changed("gravity", short_range=True))
    assert setup.pair_law is not None
    mesh_system, mesh_state = _start(mesh_setup)
    system, state = _start(setup)
    count = config.box.particles**3
    seconds = []
    candidates = []
    total: dict[str, float] = defaultdict(float)
    for number in range(setup.force_solves):
        mesh_state = step(mesh_system, mesh_state)[0]
        state = step(system, state)[0]
        mesh_seconds = _timed_solve(mesh_system, mesh_state)[0]
        whole_seconds, field = _timed_solve(system, state)
        seconds.append([mesh_seconds, whole_seconds])
        assert isinstance(field, P3MField)
        candidates.append(field.pairs.candidates)
        del field
        if number in _SAMPLED_SOLVES:
            _examine_pairs(state.particles, setup.pair_law, total)
    mesh, whole = np.mean(seconds, axis=0)
    without = _peak_bytes(mesh_setup, state.particles)
    with_pairs = _peak_bytes(setup, state.particles)
    return {
        "cell": config.box.cell,
        "mesh_ns": 1e9 * mesh / count,
        "ns": 1e9 * whole / count,
        "ratio": whole / mesh,
        "candidates": np.mean(candidates) / count,
        "model_candidates": mean_pairs_tried(setup),
        "true_share": total["neighbours"] / total["candidates"],
        "pairs_per_second": total["candidates"] / total["seconds"],
        "of_limit": _OPERATIONS * total["candidates"] / total["operations"],
        "bytes": (with_pairs - without) / count,
        "imbalance": {n: total[f"busiest {n}"] / total[f"mean {n}"] for n in _RANKS},
        "unshared_imbalance": {n: total[f"own {n}"] / total[f"mean {n}"] for n in _RANKS},
    }


def _in_words(row: JsonDict) -> list[str]:
    spread = ", and ".join(
        f"{row['imbalance'][ranks]:.2f} times the mean of {ranks} "
        f"({row['unshared_imbalance'][ranks]:.2f} without sharing)"
        for ranks in _RANKS
    )
    return [
        f"cells of {row['cell']:g} Mpc/h: {row['ns']:.0f} ns a particle, {row['ratio']:.2f} x the "
        f"mesh alone; {row['bytes']:.0f} more bytes a particle",
        f"  {row['candidates']:.0f} candidates a particle (model {row['model_candidates']:.0f}), "
        f"{row['true_share']:.0%} of them neighbours; {row['pairs_per_second']:.3g} a second, "
        f"{row['of_limit']:.0%} of a matrix product's arithmetic",
        f"  the busiest rank would try {spread}",
    ]


def pairs(comm: Communicator, config: Config, repeats: int) -> Benchmark:
    """Measure the cost and the balance of pair forces, at several sizes of cell."""
    side = config.box.particles
    config = with_method(config.resized(side, 2), "cola", _STEPS)
    config = config.changed("gravity", kernel="finite-difference", softening="auto")
    rows = [_measure(config.changed("box", size=cell * side)) for cell in _CELLS]
    cost = [
        Curve.of("with pairs", rows, "cell", "ns"),
        Curve.of("mesh alone", rows, "cell", "mesh_ns"),
    ]
    balance = [
        Curve(f"{ranks} ranks", _CELLS, [row["imbalance"][ranks] for row in rows])
        for ranks in _RANKS
    ]
    charts = [
        Curves("cell, Mpc/h", "ns per particle and solve", cost, xscale="log", xticks=_CELLS),
        Curves(
            "cell, Mpc/h", "pairs on the busiest rank / mean", balance, xscale="log", xticks=_CELLS
        ),
    ]
    limit = np.mean([row["pairs_per_second"] / row["of_limit"] for row in rows])
    lines = [line for row in rows for line in _in_words(row)]
    return Benchmark({"limit_pairs_per_second": limit, "cells": rows}, charts, lines)
