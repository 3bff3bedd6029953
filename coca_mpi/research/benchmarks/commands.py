"""Whole commands: their start-up, `plan`'s forecast of them, light-cones of maps, and suites."""

import json
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

from coca_mpi.config.reader import as_tables
from coca_mpi.config.schema import Config, load_config
from coca_mpi.config.syntax import JsonDict
from coca_mpi.output.folder import REPORT
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.planning.plan import make_plan
from coca_mpi.research.benchmarks.charts import Bars, Curve, Curves
from coca_mpi.research.benchmarks.timing import Benchmark, default_coca, shortest, start_python
from coca_mpi.simulation.resolve import resolve
from coca_mpi.suites.runs import run_suite
from coca_mpi.suites.suite import load_suite

_IMPORTS = "import numba, scipy.fft, h5py, matplotlib.figure, mpi4py.MPI"
_SMALL_SIDE = 16  # particles, in the suite that looks for leaks
_GALAXY_MODELS = 20  # in the suite that shares one simulation
_CONE_CELL = 4.0  # Mpc/h
_CONE_DEPTHS = (0.5, 1.0)  # in redshift, for 128³ particles
_SHELL_WIDTH = 1 / 32  # likewise


class _PlannedRun(NamedTuple):
    ranks: int
    threads: int
    scale: float  # its side over the benchmarks' usual one
    cell: float  # Mpc/h
    tables: JsonDict  # its other keys


_N_BODY: JsonDict = {"gravity": {"short_range": True}, "haloes": {"find": True}}
_RUNS = {
    "N-body, three outputs": _PlannedRun(
        2, 1, 1.25, 3.0, _N_BODY | {"output": {"redshifts": [1, 0.5, 0]}}
    ),
    "N-body, fine cells": _PlannedRun(1, 2, 1.125, 1.2, _N_BODY | {"time": {"forces": 16}}),
    "mesh COCA, a grid": _PlannedRun(
        2, 1, 2.5, 2.0, {"output": {"particles": False, "density_grid": 256}}
    ),
    "PM, a cone": _PlannedRun(
        1, 2, 1.75, 4.0, {"time": {"method": "pm"}, "lightcone": {"z_max": 0.1}}
    ),
    "COLA in tiles": _PlannedRun(
        2, 1, 1.75, 2.0, {"time": {"method": "cola"}, "tiling": {"mode": "scola"}}
    ),
}


def _time_startup(ranks: int, repeats: int) -> dict[str, float]:
    """Return the seconds that new processes take. The first has an empty cache of kernels."""
    with tempfile.TemporaryDirectory() as folder:
        start = partial(start_python, folder, ranks, NUMBA_CACHE_DIR=folder)
        default_command = partial(start, "-m", "coca_mpi", "--overwrite")
        first = shortest(default_command, 1)
        imports = []
        default = []
        for _ in range(repeats):  # they take turns, so that both meet the same noise
            imports.append(shortest(partial(start, "-c", _IMPORTS), 1))
            default.append(shortest(default_command, 1))
    return {"first": first, "imports": min(imports), "default": min(default)}


def startup(comm: Communicator, config: Config, repeats: int) -> Benchmark:
    """Time the default command, beside the imports that no run can do without."""
    seconds = comm.on_first(1, lambda _: _time_startup(comm.size, repeats))
    ratio = seconds["default"] / seconds["imports"]
    compiling = seconds["first"] - seconds["default"]
    lines = [
        f"the default command: {seconds['default']:.2f} s, {ratio:.2f} x the imports of numba, "
        f"SciPy's FFT, h5py, matplotlib's Figure and MPI ({seconds['imports']:.2f} s)",
        f"its first run compiles for {compiling:.1f} s more",
    ]
    return Benchmark({"seconds": seconds, "ratio": ratio}, [Bars("seconds", seconds)], lines)


def _run_command(tables: JsonDict, ranks: int) -> JsonDict:
    """Run a config in new processes, which have their own peak memory. Return its run.json."""
    words = [
        f"--set={section}.{key}={json.dumps(value)}"
        for section, keys in tables.items()
        for key, value in keys.items()
    ]
    with tempfile.TemporaryDirectory() as folder:
        start_python(folder, ranks, "-m", "coca_mpi", *words)
        return json.loads(Path(folder, "output", REPORT).read_text())


def _run_and_plan(planned: _PlannedRun, side: int) -> dict[str, float]:
    """Return a command's time and memory, beside the plan's."""
    particles = 4 * round(planned.scale * side / 4)
    box = {"particles": particles, "size": planned.cell * particles}
    tables = planned.tables | {"box": box, "parallel": {"threads": planned.threads}}
    report = _run_command(tables, planned.ranks)
    plan = make_plan(resolve(load_config(tables)), len(report["peak_rss_mb"]))
    return {
        "seconds": report["seconds"]["total"] - report["seconds"]["startup"],
        "planned_seconds": plan.seconds,
        "mb": max(report["peak_rss_mb"]),
        "planned_mb": plan.memory / 2**20,
    }


def plans(comm: Communicator, config: Config, repeats: int) -> Benchmark:
    """Check `plan` on a variety of runs that its model was not fitted to."""
    rows = {name: _run_and_plan(each, config.box.particles) for name, each in _RUNS.items()}
    charts = []
    for unit, title in (("seconds", "time"), ("mb", "memory")):
        ratios = {name: row[f"planned_{unit}"] / row[unit] for name, row in rows.items()}
        charts.append(Bars("planned / measured", ratios, title))
    lines = [
        f"{name}: {row['seconds']:.1f} s after start-up (planned {row['planned_seconds']:.1f}), "
        f"{row['mb']:.0f} MB a rank (planned {row['planned_mb']:.0f})"
        for name, row in rows.items()
    ]
    return Benchmark(rows, charts, lines)


def _time_cone(side: int, ranks: int, depth: float, lensed: bool) -> JsonDict:
    """Time a cone of maps with no particles. The whole cost of output counts as the crossings'."""
    z_max = depth * (side / 128)
    tables = {
        "box": {"particles": side, "size": _CONE_CELL * side},
        "gravity": {"short_range": True},
        "output": {"redshifts": []},
        "lightcone": {
            "particles": False,
            "z_max": z_max,
            "shells": round(depth / _SHELL_WIDTH),
            "nside": 2 ** side.bit_length(),
        },
        "parallel": {"threads": 1},
    }
    name = f"z = {z_max:g}"
    if lensed:
        tables["lensing"] = {"sources": [z_max]}
        name += ", lensed"
    reports = [_run_command(tables, ranks) for _ in range(2)]  # the first warms the caches
    report = min(reports, key=lambda each: each["seconds"]["total"])
    seconds = report["seconds"]
    crossings = resolve(load_config(tables)).cone_particles
    return {
        "name": name,
        "crossings": crossings,
        "output": seconds["output"],
        "simulate": seconds["simulate"],
        "ns_a_crossing": 1e9 * seconds["output"] * report["ranks"] / crossings,
        "mb": max(report["peak_rss_mb"]),
    }


def lightcone(comm: Communicator, config: Config, repeats: int) -> Benchmark:
    """Measure what a cone of maps costs beside its simulation, at two depths and with lensing."""
    shallow, deep = _CONE_DEPTHS
    cases = (shallow, False), (deep, False), (shallow, True)
    side = config.box.particles
    rows = comm.on_first(1, lambda _: [_time_cone(side, comm.size, *case) for case in cases])
    lines = [
        f"{row['name']}: {row['crossings']:.3g} crossings, at {row['ns_a_crossing']:.0f} ns of a "
        f"core; output {row['output']:.2f} s, simulating {row['simulate']:.2f} s; "
        f"{row['mb']:.0f} MB on the fullest rank"
        for row in rows
    ]
    ratios = {row["name"]: row["output"] / row["simulate"] for row in rows}
    return Benchmark({"cones": rows}, [Bars("time for output / time to simulate", ratios)], lines)


def _time_suite(comm: Communicator, config: Config, runs: int, seed: int) -> JsonDict:
    """Time a suite whose runs each have their own cosmology, and write only their summaries."""
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder, "table.txt")
        rng = np.random.default_rng(seed)
        np.savetxt(table, rng.uniform([0.25, 0.75], [0.35, 0.85], (runs, 2)))
        config = config.changed("output", directory=folder, particles=False, pictures=False)
        started = time.monotonic()
        suite = load_suite(as_tables(config), (), table, ["omega_m", "sigma_8"], None)
        run_suite(comm, suite, 1, None, started, overwrite=False, resume=False, signals=[])
        wall = time.monotonic() - started
        process = psutil.Process()
        reports = [json.loads(path.read_text()) for path in Path(folder).glob(f"*/{REPORT}")]
    work = sum(
        each["seconds"][name] for each in reports for name in ("simulate", "haloes", "output")
    )
    held = {"mb": process.memory_info().rss / 2**20, "files": process.num_fds()}
    return {"runs": runs, "seconds": wall / runs, "ratio": wall / work, **held}


def _time_galaxy_models(comm: Communicator, config: Config) -> JsonDict:
    """Return the CPU seconds of one N-body run with galaxies, and of a suite of many models.

    Both write spectra in redshift space and catalogues, but neither a snapshot nor pictures.
    """
    config = default_coca(config.resized(config.box.particles, 2))
    config = config.changed("gravity", short_range=True).changed("haloes", find=True)
    config = config.changed("output", particles=False, pictures=False, redshift_space=True)

    def cpu_seconds(config: Config, models: int) -> float:
        with tempfile.TemporaryDirectory() as folder:
            table = Path(folder, "table.txt")
            np.savetxt(table, np.linspace(12.8, 13.4, models))
            tables = as_tables(config.changed("output", directory=folder))
            started = time.process_time()
            suite = load_suite(tables, (), table, ["galaxies.log_m_min"], None)
            run_suite(
                comm, suite, 1, None, time.monotonic(), overwrite=False, resume=False, signals=[]
            )
            return time.process_time() - started

    cpu_seconds(config.resized(_SMALL_SIDE), 2)  # loads the kernels
    one = cpu_seconds(config, 1)
    many = cpu_seconds(config, _GALAXY_MODELS)
    return {"models": _GALAXY_MODELS, "one_run": one, "suite": many, "ratio": many / one}


def suites(comm: Communicator, config: Config, repeats: int) -> Benchmark:
    """Measure a suite's overhead, whether it leaks, and what sharing a simulation saves."""
    shared = _time_galaxy_models(comm, config)
    config = default_coca(config).changed("time", forces=5)
    small_box = config.resized(_SMALL_SIDE)
    small = [_time_suite(comm, small_box, 10 * repeats**2, seed) for seed in range(repeats)]
    large = _time_suite(comm, config, 4 * repeats, repeats)
    first = small[0]
    last = small[-1]
    counts = np.cumsum([each["runs"] for each in small])
    held = Curve("", counts, [each["mb"] for each in small])
    charts = [Curves(f"runs of {_SMALL_SIDE}³", "MB held", [held])]
    lines = [
        f"{large['runs']} runs of {config.box.particles}^3 on one rank: {large['seconds']:.2f} s "
        f"each, {large['ratio']:.2f} x their simulating and analysis",
        f"over {counts[-1] - counts[0]} more runs of {_SMALL_SIDE}^3, memory went from "
        f"{first['mb']:.0f} to {last['mb']:.0f} MB, and open files from {first['files']} to "
        f"{last['files']}",
        f"{shared['models']} galaxy models in one cosmology take {shared['suite']:.1f} CPU-s, or "
        f"{shared['ratio']:.2f} x one N-body run of {config.box.particles}^3",
    ]
    return Benchmark({"small": small, "large": large, "shared": shared}, charts, lines)
