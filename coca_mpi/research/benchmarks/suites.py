"""What a suite costs besides its runs' own work, and whether it leaks."""

import json
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from coca_mpi.config.reader import as_tables
from coca_mpi.config.schema import Config
from coca_mpi.output.folder import REPORT
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.research.benchmarks.timing import Benchmark, default_coca, grid
from coca_mpi.suites.runs import run_suite
from coca_mpi.suites.suite import load_suite

_SMALL_SIDE = 16


def _suite(comm: Communicator, config: Config, runs: int, seed: int) -> dict[str, Any]:
    """Each run has a cosmology of its own, and writes only its summaries."""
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


def _measure(comm: Communicator, config: Config, repeats: int) -> dict[str, Any]:
    small = config.resized(_SMALL_SIDE)
    return {
        "small": [_suite(comm, small, 10 * repeats**2, seed) for seed in range(repeats)],
        "large": _suite(comm, config, 4 * repeats, repeats),
    }


def suites(comm: Communicator, config: Config, repeats: int, seeds: int) -> Benchmark:
    config = default_coca(config).changed("time", forces=5)
    found = comm.on_first(1, lambda one: _measure(one, config, repeats))
    large = found["large"]
    (first, *later) = found["small"]
    figure, (axes,) = grid(1)
    counts = np.cumsum([each["runs"] for each in found["small"]])
    axes.plot(counts, [each["mb"] for each in found["small"]], "o-")
    axes.set(xlabel=f"runs of {_SMALL_SIDE}³", ylabel="MB held", ylim=(0, None))
    lines = [
        f"{large['runs']} runs of {config.box.particles}^3 on one rank: {large['seconds']:.2f} s "
        f"each, {large['ratio']:.2f} x their simulating and analysis",
        f"over {counts[-1] - counts[0]} more runs of {_SMALL_SIDE}^3, memory went from "
        f"{first['mb']:.0f} to {later[-1]['mb']:.0f} MB, and open files from {first['files']} to "
        f"{later[-1]['files']}",
    ]
    return Benchmark(found, figure, lines)
