"""What the benchmarks share: the form of their results, and how time and memory are measured."""

import gc
import os
import subprocess
import sys
import timeit
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from coca_mpi.config.schema import Config, with_method
from coca_mpi.config.syntax import JsonDict
from coca_mpi.kernels.heap import trim_heap
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.research.benchmarks.charts import Chart
from coca_mpi.simulation.driver import run

Seconds = dict[str, float]
_LAUNCHER_VARIABLES = ("PMI", "HYDI", "HYDRA", "MPI_LOCAL", "OMPI_", "SLURM_")


class Benchmark(NamedTuple):
    """One benchmark's numbers, its charts, and its headline figures in words.

    Each benchmark is a function of a communicator, the config and the number of repeats, which
    returns one of these. It is collective over that communicator.
    """

    numbers: JsonDict
    charts: Sequence[Chart]
    lines: list[str]


def fastest(comm: Communicator, configs: Mapping[str, Config], repeats: int) -> dict[str, Seconds]:
    """Return the seconds by stage, and the solves, of each config's fastest run. Collective.

    The configs take turns, so that all meet the same noise.
    """
    best: dict[str, Seconds] = {}
    for _ in range(repeats):
        for name, config in configs.items():
            report = run(comm, config, keep=False).report
            if name not in best or report["seconds"]["simulate"] < best[name]["simulate"]:
                best[name] = {**report["seconds"], "solves": report["force_solves"]}
    return best


def shortest(work: Callable[[], object], repeats: int = 8) -> float:
    """Return the seconds that the fastest of several calls takes."""
    return min(timeit.repeat(work, repeat=repeats, number=1))


def start_python(folder: str | Path, ranks: int, *words: str, **variables: str) -> str:
    """Run new processes in that folder, apart from this job, and return what they print."""
    mpirun = Path(sys.executable).with_name("mpirun")
    launcher = [str(mpirun), "-n", str(ranks)] if ranks > 1 and mpirun.exists() else []
    inherited = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(_LAUNCHER_VARIABLES)
    }
    return subprocess.run(
        [*launcher, sys.executable, *words],
        cwd=folder,
        env=inherited | variables,
        check=True,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    ).stdout


def forget_peak() -> bool:
    """Free unused memory and reset the process's peak memory. Return whether Linux allowed it."""
    gc.collect()
    trim_heap()
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")
        return True
    return False


def default_coca(config: Config) -> Config:
    return with_method(config, "coca", 20, "auto")
