"""How runs are timed."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from coca_mpi.config.schema import Config, with_method
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.simulation.driver import run

Seconds = dict[str, float]
_OF_THE_LAUNCHER = ("PMI", "HYDI", "HYDRA", "MPI_LOCAL", "OMPI_", "SLURM_")


class Benchmark(NamedTuple):
    """One benchmark's numbers, its plot, and its headline figures in words."""

    numbers: dict[str, Any]
    figure: Figure
    lines: list[str]


def fastest(comm: Communicator, configs: Mapping[str, Config], repeats: int) -> dict[str, Seconds]:
    """The `seconds` of each config's fastest run. They take turns, so that all meet the same
    noise. Collective."""
    best: dict[str, Seconds] = {}
    for _ in range(repeats):
        for name, config in configs.items():
            report = run(comm, config, keep=False).report
            if name not in best or report["seconds"]["simulate"] < best[name]["simulate"]:
                best[name] = {**report["seconds"], "solves": report["force_solves"]}
    return best


def shortest(work: Callable[[], object], repeats: int = 8) -> float:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def start_python(folder: str | Path, ranks: int, *words: str, **variables: str) -> str:
    """Run new processes in that folder, apart from this job, and return what they print."""
    mpirun = Path(sys.executable).with_name("mpirun")
    launcher = [str(mpirun), "-n", str(ranks)] if ranks > 1 and mpirun.exists() else []
    ours = {name: v for name, v in os.environ.items() if not name.startswith(_OF_THE_LAUNCHER)}
    return subprocess.run(
        [*launcher, sys.executable, *words],
        cwd=folder,
        env=ours | variables,
        check=True,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    ).stdout


def default_coca(config: Config) -> Config:
    return with_method(config, "coca", 20, "auto")


def grid(columns: int, width: float = 4.8) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width * columns, 3.7), layout="constrained")
    return figure, figure.subplots(1, columns, squeeze=False)[0]
