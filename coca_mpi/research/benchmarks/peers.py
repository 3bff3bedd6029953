"""Other codes on the same particles, mesh, steps and cores."""

import importlib.util
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from coca_mpi.config.schema import Config, with_method
from coca_mpi.initial.linear_theory import spectrum_of
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.research.benchmarks import peer_runs
from coca_mpi.research.benchmarks.charts import Bars
from coca_mpi.research.benchmarks.timing import Benchmark, fastest

_STEPS = 20
_FACTORS = (1, 2)


def time_peer(
    name: str, config: Config, cores: int, steps: int = _STEPS, gradient: bool = False
) -> list[dict[str, float]] | str:
    """Time another code. Return its seconds by setting for each mesh, or why there are none.

    With `gradient`, they are for a loss on the density and its gradient by the linear field.
    """
    if importlib.util.find_spec(name) is None:
        return 'not installed; it is in the extra "peers"'
    side = config.box.particles
    if name == "pysco" and side.bit_count() != 1:
        return "needs a mesh that is a power of two"
    with tempfile.TemporaryDirectory() as folder:
        k = np.geomspace(1e-4, 1e2, 1000)
        table = Path(folder, "power.txt")
        np.savetxt(table, np.c_[k, spectrum_of(config)(k)])
        job = {
            "particles": side,
            "meshes": [factor * side for factor in _FACTORS],
            "steps": steps,
            "size": config.box.size,
            "a_start": config.initial.a_start,
            "h": config.cosmology.h,
            "omega_m": config.cosmology.omega_m,
            "table": str(table),
            "folder": folder,
            "cores": cores,
            "repeats": 2,
            "gradient": gradient,
        }
        request = Path(folder, "job.json")
        request.write_text(json.dumps(job))
        threads = {variable: str(cores) for variable in os.environ if variable.endswith("_THREADS")}
        allowed = ",".join(str(core) for core in sorted(os.sched_getaffinity(0))[:cores])
        done = subprocess.run(
            ["taskset", "-c", allowed, sys.executable, "-m", peer_runs.__name__, name, request],
            env=os.environ | threads,
            capture_output=True,
            text=True,
            check=False,
        )
        if done.returncode:
            errors = done.stderr.strip().splitlines() or ["no message"]
            return f"failed: {errors[-1]}"
        return json.loads(request.with_suffix(".out").read_text())


def peers(comm: Communicator, config: Config, repeats: int) -> Benchmark:
    """Time our COLA beside each peer at its fastest setting, on two meshes."""
    cola = with_method(config, "cola", _STEPS)
    configs = {
        f"mesh = {factor} x particles": cola.resized(config.box.particles, factor)
        for factor in _FACTORS
    }
    ours = fastest(comm, configs, repeats)
    seconds = {title: {"coca_mpi (cola)": ours[title]["simulate"]} for title in configs}
    by_peer = comm.on_first(
        1, lambda _: {name: time_peer(name, config, comm.size) for name in peer_runs.PEERS}
    )
    lines = []
    for name, timings in by_peer.items():
        if isinstance(timings, str):
            lines.append(f"{name}: {timings}")
            continue
        for title, settings in zip(configs, timings, strict=True):
            if not settings:
                lines.append(f"{title}, {name}: it cannot run this mesh")
                continue
            best = min(settings.values())
            seconds[title][name] = best
            own = ours[title]["simulate"]
            lines.append(
                f"{title}, {name}: {best:.2f} s, {best / own:.1f} x our COLA's {own:.2f} s"
            )
    label = f"seconds for {_STEPS} steps on {comm.size} cores"
    charts = [Bars(label, values, title) for title, values in seconds.items()]
    return Benchmark({"steps": _STEPS, "seconds": seconds, **by_peer}, charts, lines)
