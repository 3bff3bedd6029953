"""What the halo finder, spherical masses and galaxies cost on one rank."""

import importlib.util
import time
from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from coca_mpi.catalogues.friends import details_at, find_haloes
from coca_mpi.catalogues.haloes import Haloes
from coca_mpi.config.schema import OVERDENSITIES, Config, checked, with_method
from coca_mpi.config.syntax import JsonDict
from coca_mpi.initial.linear_theory import background_of
from coca_mpi.output.results import Snapshot
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.research.benchmarks.charts import Bars
from coca_mpi.research.benchmarks.timing import Benchmark, default_coca, shortest
from coca_mpi.simulation.driver import run
from coca_mpi.simulation.populating import populate

_STEPS = 20
_PERCOLATING = 0.9  # mean spacings; random points percolate from 0.87
_HALOES = 1_000_000  # that are filled, or fewer for a config below the usual side
_USUAL_SIDE = 128
_MODELS: dict[str, JsonDict] = {"zheng07": {"model": "zheng07"}, "hmq": {"model": "hmq"}}
_UNUSED_COLUMNS = [f"{kind}{name}" for kind in "mr" for name in OVERDENSITIES[1:]]  # to save memory


def _scipy_groups(positions: np.ndarray, size: float, length: float) -> np.ndarray:
    """Return the particles in each friends-of-friends group. All arguments are in Mpc/h."""
    tree = cKDTree(positions, boxsize=size, balanced_tree=False)
    pairs = tree.query_pairs(length, output_type="ndarray")
    graph = coo_array((np.ones(len(pairs), bool), pairs.T), (len(positions),) * 2)
    return np.bincount(connected_components(graph, directed=False)[1])


def _kdcount_groups(positions: np.ndarray, size: float, length: float) -> np.ndarray:
    cluster = importlib.import_module("kdcount.cluster")
    return cluster.fof(cluster.dataset(positions, boxsize=size), length, np=0).length


def haloes(comm: Communicator, config: Config, repeats: int) -> Benchmark:
    """Time our halo finder beside a P³M solve and other finders, on the same particles.

    Each is timed once, since the particles take a whole P³M run.
    """
    config = with_method(config.resized(config.box.particles, 2), "cola", _STEPS)
    config = config.changed("gravity", short_range=True).changed("haloes", find=True)
    box = config.box
    options = config.haloes
    result = run(comm, config)
    assert result.haloes is not None
    report = result.report
    seconds = {
        "P³M solve": report["seconds"]["forces"] / report["force_solves"],
        "our finder": report["seconds"]["haloes"],
    }
    batch = result.ids, result.positions, result.velocities
    wide = partial(find_haloes, comm, [batch], box.size, box.particles**3, 1.0, _PERCOLATING)
    seconds["ours, percolating"] = shortest(wide, 1)

    peers = {"SciPy": _scipy_groups}
    if importlib.util.find_spec("kdcount"):
        peers["kdcount"] = _kdcount_groups
    counts = {"our finder": len(result.haloes)}
    positions = result.positions.astype(np.float64)
    for name, find_groups in peers.items():
        started = time.perf_counter()
        lengths = find_groups(positions, box.size, options.linking_length * box.cell)
        counts[name] = int(np.count_nonzero(lengths >= options.min_particles))
        seconds[name] = time.perf_counter() - started

    solves = {name: duration / seconds["P³M solve"] for name, duration in seconds.items()}
    lines = []
    for name, duration in seconds.items():
        line = (
            f"{name}: {duration:.3g} s, {1e9 * duration / box.particles**3:.0f} ns a particle, "
            f"{solves[name]:.2f} solves"
        )
        if name in counts:
            line += f", {counts[name]} haloes"
        lines.append(line)
    numbers = {"particles": box.particles, "seconds": seconds, "haloes": counts, "solves": solves}
    charts = [Bars("time in P³M solves", solves, f"{box.particles}³ particles, z = 0")]
    return Benchmark(numbers, charts, lines)


def _copies(snapshot: Snapshot, count: int) -> Snapshot:
    """Return the snapshot with `count` haloes, which repeat its own in order under new IDs."""
    assert snapshot.haloes is not None
    rows = np.arange(count) * len(snapshot.haloes) // count
    columns = snapshot.haloes.columns()
    haloes = Haloes(**{name: columns[name] for name in columns if name not in _UNUSED_COLUMNS})
    larger = copy(snapshot)
    larger.haloes = replace(haloes.taken(rows), ids=np.arange(count, dtype=np.uint64))
    return larger


def _time_populate(snapshot: Snapshot, count: int, repeats: int) -> JsonDict:
    """Time the public `populate` on so many haloes, for each of the `_MODELS`."""
    larger = _copies(snapshot, count)
    models = {}
    for name, keys in _MODELS.items():
        fill = partial(populate, larger, **keys)
        models[name] = {
            "galaxies": len(fill()),
            "seconds_a_million": 1e6 * shortest(fill, repeats) / count,
        }
    return {"haloes": count, "models": models}


def galaxies(comm: Communicator, config: Config, repeats: int) -> Benchmark:
    """Time spherical masses in a run, and `populate` on copies of its haloes, at two sizes."""
    config = default_coca(config.resized(config.box.particles, 2))
    config = config.changed("gravity", short_range=True)
    config = checked(config.changed("haloes", find=True, overdensities=OVERDENSITIES))
    box = config.box
    result = run(comm, config)
    batch = (result.ids, result.positions, result.velocities)
    find = partial(find_haloes, comm, [batch], box.size, box.particles**3, 1.0)
    details = details_at(config.haloes, background_of(config), 1.0)
    seconds = shortest(partial(find, details=details), repeats) - shortest(find, repeats)
    spheres = {
        "in_solves": seconds * result.report["force_solves"] / result.report["seconds"]["forces"],
        "ns": 1e9 * seconds / box.particles**3,
    }
    lines = [
        f"{box.particles}^3: cores and four spherical masses take {spheres['ns']:.0f} ns a "
        f"particle, or {spheres['in_solves']:.2f} solves"
    ]

    count = round(_HALOES * min(box.particles / _USUAL_SIDE, 1) ** 3)
    rows = [_time_populate(result.snapshots[-1], each, repeats) for each in (count, 10 * count)]
    bars = {}
    for row in rows:
        for name, model in row["models"].items():
            bars[f"{name}, {row['haloes']} haloes"] = model["seconds_a_million"]
            lines.append(
                f"populate, {name}: {model['galaxies']} galaxies in {row['haloes']} haloes take "
                f"{model['seconds_a_million']:.2f} s a million haloes"
            )
    numbers = {"particles": box.particles, "spheres": spheres, "sizes": rows}
    return Benchmark(numbers, [Bars("seconds a million haloes", bars)], lines)
