"""Pair forces on one core: beside the mesh alone and the core's arithmetic, by cell size."""

import time
import tracemalloc
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from coca_mpi.assembly.setup import Setup
from coca_mpi.assembly.start import frame_of, lpt_of, system_of
from coca_mpi.config.schema import Config, with_method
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
from coca_mpi.research.benchmarks.timing import Benchmark, grid
from coca_mpi.simulation.resolve import resolve
from coca_mpi.simulation.warm_up import warm_up

_STEPS = 20
_CELLS = (0.5, 1.0, 2.0, 4.0)  # Mpc/h
_RANKS = (8, 64)
_SAMPLED = (2, 6, 10, 14, 18)  # the solves that are looked into
_TARGETS = 20000  # particles whose true neighbours are counted
# For a pair: offset 3, r² 5, polynomial 10, inverse root 6, cube less polynomial 3, sums 6.
_OPERATIONS = 33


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
    """Of a float32 matrix product, for each second of one core."""
    matrix = np.ones((1024, 1024), np.float32)
    seconds = []
    for _ in range(6):
        started = time.process_time()
        np.matmul(matrix, matrix)
        seconds.append(time.process_time() - started)
    return 2 * len(matrix) ** 3 / min(seconds)


def _sorted(points: np.ndarray, block: Region, cutoff: float) -> SortedPoints:
    """What the rank with that block of space would hold."""
    for axis, (lo, hi) in enumerate(zip(*block, strict=True)):
        points = points[(points[:, axis] > lo - cutoff) & (points[:, axis] < hi + cutoff)]
    return sort_ghosts(points - np.array(block.lo, np.float32), block.shape, cutoff)


def _tried(given: SortedPoints, law: PairLaw, lo: int, hi: int) -> int:
    out = np.empty((given.points.shape[1], 3), np.float32)
    return sum_pairs(given, PairForce(law.packed), lo, hi, out)


def _shares(ranks: list[SortedPoints], law: PairLaw) -> tuple[np.ndarray, np.ndarray]:
    """The pairs in each rank's block, and those that it tries once they are shared."""
    costs = [cumulative_costs(each, PairForce(law.packed)) for each in ranks]
    own = np.array([_tried(each, law, 0, len(each.rows)) for each in ranks])
    shared = own.copy()
    totals = np.array([each[-1] for each in costs])
    for lender, helper, *run in {loan for n in range(len(ranks)) for loan in loans(totals, n)}:
        ends = (point_at(ranks[lender], costs[lender], cost) for cost in run)
        shared[[lender, helper]] += _tried(ranks[lender], law, *ends) * np.array([-1, 1])
    return own, shared


def _look_into(particles: Particles, law: PairLaw) -> dict[str, float]:
    """Sorting and summing: their time, the candidates, and how they would fall to several ranks."""
    side = particles.block.shape[0]
    x = particles.x
    local, _ = PeriodicGhosts(Communicator(), side).exchange(x, law.cutoff, x[:0])
    started = time.process_time()
    given = sort_points(local, law.cutoff)
    sums = np.empty((x.shape[1] + len(local.ghosts), 3), np.float32)
    found: dict[str, float] = {
        "candidates": shared_sums(Communicator(), given, PairForce(law.packed), sums)
    }
    found["seconds"] = time.process_time() - started
    found["operations"] = found["seconds"] * _operations_per_second()
    points = given.points[:, : len(given.rows)].T
    targets = np.random.default_rng(0).permutation(points[given.rows != GHOST])[:_TARGETS]
    tree = cKDTree(points, balanced_tree=False, compact_nodes=False)
    near = tree.count_neighbors(cKDTree(targets), law.cutoff)
    found["neighbours"] = near / len(targets) * side**3
    for ranks in _RANKS:
        own, shared = _shares([_sorted(points, b, law.cutoff) for b in blocks(side, ranks)], law)
        found |= {f"own {ranks}": own.max(), f"busiest {ranks}": shared.max()}
        found[f"mean {ranks}"] = own.mean()
    return found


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


def _measure(config: Config) -> dict[str, Any]:
    """The runs with and without pairs take turns, so that both meet the same noise."""
    setups = [resolve(config.changed("gravity", short_range=on)) for on in (False, True)]
    (mesh_system, mesh_state), (system, state) = map(_start, setups)
    law = setups[1].pair_law
    count = config.box.particles**3
    assert law is not None
    seconds = []
    candidates = []
    samples = []
    for number in range(setups[1].force_solves):
        mesh_state = step(mesh_system, mesh_state)[0]
        state = step(system, state)[0]
        mesh_seconds = _timed_solve(mesh_system, mesh_state)[0]
        whole_seconds, field = _timed_solve(system, state)
        seconds.append([mesh_seconds, whole_seconds])
        assert isinstance(field, P3MField)
        candidates.append(field.pairs.candidates)
        del field
        if number in _SAMPLED:
            samples.append(_look_into(state.particles, law))
    total = {name: sum(sample[name] for sample in samples) for name in samples[0]}
    mesh, whole = np.mean(seconds, axis=0)
    without, with_pairs = (_peak_bytes(setup, state.particles) for setup in setups)
    return {
        "cell": config.box.cell,
        "mesh_ns": 1e9 * mesh / count,
        "ns": 1e9 * whole / count,
        "ratio": whole / mesh,
        "candidates": np.mean(candidates) / count,
        "model_candidates": mean_pairs_tried(setups[1]),
        "true_share": total["neighbours"] / total["candidates"],
        "pairs_per_second": total["candidates"] / total["seconds"],
        "of_limit": _OPERATIONS * total["candidates"] / total["operations"],
        "bytes": (with_pairs - without) / count,
        "imbalance": {n: total[f"busiest {n}"] / total[f"mean {n}"] for n in _RANKS},
        "unshared_imbalance": {n: total[f"own {n}"] / total[f"mean {n}"] for n in _RANKS},
    }


def _in_words(row: dict[str, Any]) -> list[str]:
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


def pairs(comm: Communicator, config: Config, repeats: int, seeds: int) -> Benchmark:
    side = config.box.particles
    config = with_method(config.resized(side, 2), "cola", _STEPS)
    config = config.changed("gravity", kernel="finite-difference", softening="auto")
    configs = [config.changed("box", size=cell * side) for cell in _CELLS]
    rows = comm.on_first(1, lambda _: list(map(_measure, configs)))
    figure, (cost, spread) = grid(2)
    cost.semilogx(_CELLS, [row["ns"] for row in rows], "o-", label="with pairs")
    cost.semilogx(_CELLS, [row["mesh_ns"] for row in rows], "o-", label="mesh alone")
    cost.set(ylabel="ns per particle and solve, on one core")
    for ranks in _RANKS:
        spread.semilogx(_CELLS, [r["imbalance"][ranks] for r in rows], "o-", label=f"{ranks} ranks")
    spread.set(ylabel="pairs on the busiest rank / mean")
    for axes in (cost, spread):
        axes.set_xticks(_CELLS, [f"{cell:g}" for cell in _CELLS])
        axes.set_xticks([], minor=True)
        axes.set(xlabel="cell, Mpc/h", ylim=(0, None))
        axes.legend()
    limit = np.mean([row["pairs_per_second"] / row["of_limit"] for row in rows])
    lines = [line for row in rows for line in _in_words(row)]
    return Benchmark({"limit_pairs_per_second": limit, "cells": rows}, figure, lines)
