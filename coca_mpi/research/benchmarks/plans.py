"""`plan` against whole commands, on unlike runs that its model was not fitted to."""

import json
import tempfile
from pathlib import Path
from typing import Any

from coca_mpi.config.schema import Config, load_config
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.planning.plan import make_plan
from coca_mpi.research.benchmarks.timing import Benchmark, grid, start_python
from coca_mpi.simulation.resolve import resolve

_N_BODY = {"gravity": {"short_range": True}, "haloes": {"find": True}}
# Ranks, threads, the side over the benchmarks', the cell in Mpc/h, and other keys.
_RUNS: dict[str, tuple[int, int, float, float, dict[str, Any]]] = {
    "N-body, three outputs": (2, 1, 1.25, 3.0, _N_BODY | {"output": {"redshifts": [1, 0.5, 0]}}),
    "N-body, fine cells": (1, 2, 1.125, 1.2, _N_BODY | {"time": {"forces": 16}}),
    "mesh COCA, a grid": (2, 1, 2.5, 2.0, {"output": {"particles": False, "density_grid": 256}}),
    "PM, a cone": (1, 2, 1.75, 4.0, {"time": {"method": "pm"}, "lightcone": {"z_max": 0.1}}),
    "COLA in tiles": (2, 1, 1.75, 2.0, {"time": {"method": "cola"}, "tiling": {"mode": "scola"}}),
}


def _compare(name: str, side: int) -> dict[str, float]:
    ranks, threads, scale, cell, tables = _RUNS[name]
    particles = 4 * round(scale * side / 4)
    box = {"particles": particles, "size": cell * particles}
    tables = tables | {"box": box, "parallel": {"threads": threads}}
    words = [
        f"--set={section}.{key}={json.dumps(value)}"
        for section, keys in tables.items()
        for key, value in keys.items()
    ]
    with tempfile.TemporaryDirectory() as folder:
        start_python(folder, ranks, "-m", "coca_mpi", *words)
        report = json.loads(Path(folder, "output/run.json").read_text())
    plan = make_plan(resolve(load_config(tables)), len(report["peak_rss_mb"]))
    return {
        "seconds": report["seconds"]["total"] - report["seconds"]["startup"],
        "planned_seconds": plan.seconds,
        "mb": max(report["peak_rss_mb"]),
        "planned_mb": plan.memory / 2**20,
    }


def plans(comm: Communicator, config: Config, repeats: int, seeds: int) -> Benchmark:
    side = config.box.particles
    rows = comm.on_first(1, lambda _: {name: _compare(name, side) for name in _RUNS})
    figure, (axes,) = grid(1, 7)
    for unit, label in (("seconds", "time"), ("mb", "memory")):
        ratios = [row[f"planned_{unit}"] / row[unit] for row in rows.values()]
        axes.plot(ratios, list(rows), "o", label=label)
    axes.axvline(1, color="0.7")
    axes.set(xlabel="planned / measured")
    axes.legend()
    lines = [
        f"{name}: {row['seconds']:.1f} s after start-up (planned {row['planned_seconds']:.1f}), "
        f"{row['mb']:.0f} MB a rank (planned {row['planned_mb']:.0f})"
        for name, row in rows.items()
    ]
    return Benchmark(rows, figure, lines)
