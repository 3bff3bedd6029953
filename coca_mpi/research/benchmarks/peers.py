"""Other codes on the same particles, mesh, steps and cores."""

import importlib.util
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from coca_mpi.config.schema import Config, with_method
from coca_mpi.initial.linear_theory import spectrum_of
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.research.benchmarks.peer_runs import PEERS
from coca_mpi.research.benchmarks.timing import Benchmark, fastest, grid

_STEPS = 20
_FACTORS = (1, 2)


def time_peer(
    name: str, config: Config, cores: int, steps: int = _STEPS, gradient: bool = False
) -> list[dict[str, float]] | str:
    """Seconds by setting for each mesh, or else why there are none.

    With `gradient`, they are for a loss on the density and its gradient by the linear field.
    """
    if importlib.util.find_spec(name) is None:
        return 'not installed; it is in the extra "peers"'
    side = config.box.particles
    if name == "pysco" and side.bit_count() != 1:
        return "needs a mesh that is a power of two"
    with tempfile.TemporaryDirectory() as folder:
        k = np.geomspace(1e-4, 1e2, 1000)
        request = Path(folder, "job.json")
        np.savetxt(Path(folder, "power.txt"), np.c_[k, spectrum_of(config)(k)])
        request.write_text(
            json.dumps(
                {
                    "particles": side,
                    "meshes": [factor * side for factor in _FACTORS],
                    "steps": steps,
                    "size": config.box.size,
                    "a_start": config.initial.a_start,
                    "h": config.cosmology.h,
                    "omega_m": config.cosmology.omega_m,
                    "table": str(Path(folder, "power.txt")),
                    "folder": folder,
                    "cores": cores,
                    "repeats": 2,
                    "gradient": gradient,
                }
            )
        )
        threads = {variable: str(cores) for variable in os.environ if variable.endswith("_THREADS")}
        allowed = sorted(os.sched_getaffinity(0))[:cores]
        done = subprocess.run(
            [
                "taskset",
                "-c",
                ",".join(map(str, allowed)),
                sys.executable,
                "-m",
                "coca_mpi.research.benchmarks.peer_runs",
                name,
                str(request),
            ],
            env=os.environ | threads,
            capture_output=True,
            text=True,
            check=False,
        )
        if done.returncode:
            return f"failed: {(done.stderr.strip().splitlines() or ['no message'])[-1]}"
        return json.loads(request.with_suffix(".out").read_text())


def peers(comm: Communicator, config: Config, repeats: int, seeds: int) -> Benchmark:
    titles = [f"mesh = {factor} x particles" for factor in _FACTORS]
    configs = [
        with_method(config.resized(config.box.particles, f), "cola", _STEPS) for f in _FACTORS
    ]
    ours = fastest(comm, dict(zip(titles, configs, strict=True)), repeats)
    seconds = {title: {"coca_mpi (cola)": ours[title]["simulate"]} for title in titles}
    numbers: dict[str, Any] = {"steps": _STEPS, "seconds": seconds}
    lines = []
    for name in PEERS:
        timings = comm.on_first(1, lambda _, name=name: time_peer(name, config, comm.size))  # type: ignore[misc]
        numbers[name] = timings
        if isinstance(timings, str):
            lines.append(f"{name}: {timings}")
            continue
        for title, settings in zip(titles, timings, strict=True):
            if not settings:
                lines.append(f"{title}, {name}: it cannot run this mesh")
                continue
            best = seconds[title][name] = min(settings.values())
            own = ours[title]["simulate"]
            lines.append(
                f"{title}, {name}: {best:.2f} s, {best / own:.1f} x our COLA's {own:.2f} s"
            )
    figure, columns = grid(2)
    for axes, title in zip(columns, titles, strict=True):
        axes.bar_label(axes.bar(list(seconds[title]), list(seconds[title].values())), fmt="%.2f")
        axes.set(title=title, ylabel=f"seconds for {_STEPS} steps on {comm.size} cores")
    return Benchmark(numbers, figure, lines)
