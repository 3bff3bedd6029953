"""What the halo finder, spherical masses and galaxies cost on one rank."""

import importlib.util
import time
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from coca_mpi.catalogues.friends import details_at, find_haloes
from coca_mpi.catalogues.galaxies import mean_occupation, populate
from coca_mpi.config.schema import OVERDENSITIES, Config, checked, with_method
from coca_mpi.config.syntax import JsonDict
from coca_mpi.initial.linear_theory import background_of
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.research.benchmarks.charts import Bars
from coca_mpi.research.benchmarks.timing import Benchmark, default_coca, shortest
from coca_mpi.simulation.driver import run

_STEPS = 20
_PERCOLATING = 0.9  # mean spacings; random points percolate from 0.87
_GALAXIES_PER_PARTICLE = 0.5  # a million for 128³
_OCCUPATION = {"log_m_min": 13.5, "log_m0": 13.5, "log_m1": 14.3}  # about two haloes to a galaxy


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


def _time_galaxies(comm: Communicator, config: Config, repeats: int) -> JsonDict:
    box = config.box
    background = background_of(config)
    result = run(comm, config)
    assert result.haloes is not None
    batch = (result.ids, result.positions, result.velocities)
    seconds = result.report["seconds"]
    find = partial(find_haloes, comm, [batch], box.size, box.particles**3, 1.0)
    details = details_at(config.haloes, background, 1.0)
    spheres = shortest(partial(find, details=details), repeats) - shortest(find, repeats)

    per_halo = mean_occupation(config.galaxies, result.haloes.masses_by("200m")).sum(0).mean()
    rows = np.arange(round(_GALAXIES_PER_PARTICLE * box.particles**3 / per_halo))
    haloes = replace(result.haloes.taken(rows % len(result.haloes)), ids=rows.astype(np.uint64))
    fill = partial(populate, haloes, 1.0, background, config.galaxies, 1, box.size)
    count = len(fill())
    return {
        "particles": box.particles,
        "spheres_in_solves": spheres * result.report["force_solves"] / seconds["forces"],
        "spheres_ns": 1e9 * spheres / box.particles**3,
        "haloes": len(haloes),
        "galaxies": count,
        "seconds_a_million": 1e6 * shortest(fill, repeats) / count,
    }


def galaxies(comm: Communicator, config: Config, repeats: int) -> Benchmark:
    """Time spherical masses and galaxies, at the config's size and at ten times its volume.

    The galaxies fill many copies of a run's haloes.
    """
    config = default_coca(config.resized(config.box.particles, 2))
    config = config.changed("gravity", short_range=True).changed("galaxies", **_OCCUPATION)
    config = checked(config.changed("haloes", find=True, overdensities=OVERDENSITIES))
    sides = config.box.particles, 4 * round(config.box.particles * 10 ** (1 / 3) / 4)
    rows = [_time_galaxies(comm, config.resized(side), repeats=2) for side in sides]
    lines = [
        f"{row['particles']}^3: cores and four spherical masses take {row['spheres_ns']:.0f} ns a "
        f"particle, or {row['spheres_in_solves']:.2f} solves; {row['galaxies']} galaxies in "
        f"{row['haloes']} haloes take {row['seconds_a_million']:.2f} s a million"
        for row in rows
    ]
    spheres = {f"{row['particles']}³": row["spheres_in_solves"] for row in rows}
    filling = {f"{row['particles']}³": row["seconds_a_million"] for row in rows}
    charts = [Bars("spheres in solves", spheres), Bars("seconds a million galaxies", filling)]
    return Benchmark({"sizes": rows}, charts, lines)
