"""The halo finder on one rank, beside a P³M solve and other finders, on the same particles."""

import importlib.util
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from coca_mpi.catalogues.friends import find_haloes
from coca_mpi.config.schema import Config, with_method
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.research.benchmarks.timing import Benchmark, grid, shortest
from coca_mpi.simulation.driver import run

_STEPS = 20
_PERCOLATING = 0.9  # mean spacings; random points percolate from 0.87


def _scipy(positions: np.ndarray, size: float, length: float) -> np.ndarray:
    tree = cKDTree(positions, boxsize=size, balanced_tree=False)
    pairs = tree.query_pairs(length, output_type="ndarray")
    graph = coo_array((np.ones(len(pairs), bool), pairs.T), (len(positions),) * 2)
    return np.bincount(connected_components(graph, directed=False)[1])


def _kdcount(positions: np.ndarray, size: float, length: float) -> np.ndarray:
    cluster = importlib.import_module("kdcount.cluster")
    return cluster.fof(cluster.dataset(positions, boxsize=size), length, np=0).length


def _measure(comm: Communicator, config: Config) -> dict[str, Any]:
    config = with_method(config.resized(config.box.particles, 2), "cola", _STEPS)
    config = config.changed("gravity", short_range=True).changed("haloes", find=True)
    box = config.box
    options = config.haloes
    result = run(comm, config)
    assert result.haloes is not None
    report = result.report
    lengths = result.haloes.lengths
    seconds = {
        "P³M solve": report["seconds"]["forces"] / report["force_solves"],
        "our finder": report["seconds"]["haloes"],
    }
    batch = result.ids, result.positions, result.velocities
    wide = partial(find_haloes, comm, [batch], box.size, box.particles**3, 1.0, _PERCOLATING)
    seconds["ours, percolating"] = shortest(wide, 1)

    peers: dict[str, Callable[..., np.ndarray]] = {"SciPy": _scipy}
    if importlib.util.find_spec("kdcount"):
        peers["kdcount"] = _kdcount
    counts = {"our finder": len(lengths)}
    positions = result.positions.astype(np.float64)

    def count_with(name: str) -> None:
        found = peers[name](positions, box.size, options.linking_length * box.cell)
        counts[name] = int(np.count_nonzero(found >= options.min_particles))

    for name in peers:
        seconds[name] = shortest(partial(count_with, name), 1)
    return {"particles": box.particles, "seconds": seconds, "haloes": counts}


def haloes(comm: Communicator, config: Config, repeats: int, seeds: int) -> Benchmark:
    """Each is timed once, since the particles take a whole P³M run. Collective."""
    numbers = comm.on_first(1, lambda alone: _measure(alone, config))
    seconds = numbers["seconds"]
    count = numbers["particles"] ** 3
    solves = {name: time / seconds["P³M solve"] for name, time in seconds.items()}
    lines = [
        f"{name}: {time:.3g} s, {1e9 * time / count:.0f} ns a particle, {solves[name]:.2f} solves"
        + (f", {numbers['haloes'][name]} haloes" if name in numbers["haloes"] else "")
        for name, time in seconds.items()
    ]
    figure, (axes,) = grid(1)
    axes.barh(list(solves), list(solves.values()))
    axes.set(xlabel="time in P³M solves", title=f"{numbers['particles']}³ particles, z = 0")
    axes.invert_yaxis()
    return Benchmark({**numbers, "solves": solves}, figure, lines)
