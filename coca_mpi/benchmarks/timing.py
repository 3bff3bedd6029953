"""How runs are timed."""

import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from coca_mpi.config.schema import Config, with_method
from coca_mpi.parallel.team import Team
from coca_mpi.simulation.driver import run

Seconds = dict[str, float]


class Benchmark(NamedTuple):
    """One benchmark's numbers, its plot, and its headline figures in words."""

    numbers: dict[str, Any]
    figure: Figure
    lines: list[str]


def fastest(team: Team, configs: Mapping[str, Config], repeats: int) -> dict[str, Seconds]:
    """The `seconds` of each config's fastest run. They take turns, so that all meet the same
    noise. Collective."""
    best: dict[str, Seconds] = {}
    for _ in range(repeats):
        for name, config in configs.items():
            report = run(team, config, keep=False).report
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


def default_coca(config: Config) -> Config:
    return with_method(config, "coca", 20, "auto")


def grid(columns: int, width: float = 4.8) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width * columns, 3.7), layout="constrained")
    return figure, figure.subplots(1, columns, squeeze=False)[0]
