"""What a cone of maps alone costs beside its simulation, at two depths."""

import json
import tempfile
from pathlib import Path
from typing import Any

from coca_mpi.config.schema import Config, load_config
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.research.benchmarks.timing import Benchmark, grid, start_python
from coca_mpi.simulation.resolve import resolve

_CELL = 4.0
_DEPTHS = (0.5, 1.0)
_SHELL = 1 / 32  # Mpc/h; in z, for 128³; in z


def _measure(config: Config, ranks: int, z_max: float, lensed: bool) -> dict[str, Any]:
    """In new processes, which have their own peak of memory. The first run warms the caches."""
    side = config.box.particles
    scale = config.box.particles / 128
    keys = {
        "box.particles": side,
        "box.size": _CELL * side,
        "gravity.short_range": "true",
        "output.redshifts": [],
        "lightcone.particles": "false",
        "lightcone.z_max": z_max * scale,
        "lightcone.shells": round(z_max / _SHELL),
        "lightcone.nside": 2 << side.bit_length() - 1,
        "lensing.sources": [z_max * scale] * lensed,
        "parallel.threads": 1,
    }
    overrides = [f"{key}={value}" for key, value in keys.items()]
    reports = []
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(2):
            words = (f"--set={override}" for override in overrides)
            start_python(folder, ranks, "-m", "coca_mpi", "--overwrite", *words)
            reports.append(json.loads(Path(folder, "output/run.json").read_text()))
    report = min(reports, key=lambda each: each["seconds"]["total"])
    seconds = report["seconds"]
    crossings = resolve(load_config(None, overrides)).cone_particles
    return {
        "name": f"z = {z_max * scale:g}" + ", lensed" * lensed,
        "crossings": crossings,
        "output": seconds["output"],
        "simulate": seconds["simulate"],
        "ns_a_crossing": 1e9 * seconds["output"] * report["ranks"] / crossings,
        "mb": max(report["peak_rss_mb"]),
    }


def lightcone(comm: Communicator, config: Config, repeats: int, seeds: int) -> Benchmark:
    """A crossing's cost is that of all the output. Collective."""
    cases = (_DEPTHS[0], False), (_DEPTHS[1], False), (_DEPTHS[0], True)
    rows = comm.on_first(1, lambda _: [_measure(config, comm.size, *case) for case in cases])
    lines = [
        f"{row['name']}: {row['crossings']:.3g} crossings, at {row['ns_a_crossing']:.0f} ns of a "
        f"core; output {row['output']:.2f} s, simulating {row['simulate']:.2f} s; "
        f"{row['mb']:.0f} MB on the fullest rank"
        for row in rows
    ]
    figure, (axes,) = grid(1)
    axes.barh([row["name"] for row in rows], [row["output"] / row["simulate"] for row in rows])
    axes.set(xlabel="time for output / time to simulate")
    return Benchmark({"cones": rows}, figure, lines)
