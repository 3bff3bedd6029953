"""The network's time on a GPU beside the CPU, and how far each moves the particles."""

import numpy as np

from coca_mpi.config.schema import Config
from coca_mpi.config.syntax import JsonDict
from coca_mpi.emulator.devices import choose_device
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.research.benchmarks.charts import Bars
from coca_mpi.research.benchmarks.timing import Benchmark, default_coca
from coca_mpi.simulation.driver import run


def _settings() -> list[tuple[str, str]]:
    """Return each device and precision to time, once. The first is the exact one."""
    kinds = dict.fromkeys(["cpu", choose_device("auto", "auto", 0, 1).kind])
    settings = []
    for kind in kinds:
        usual = choose_device(kind, "auto", 0, 1).precision
        settings += [(kind, precision) for precision in dict.fromkeys(["float32", usual])]
    return settings


def network(comm: Communicator, config: Config, repeats: int) -> Benchmark:
    """Time whole runs with the network on each device. The time on a GPU includes its copies."""
    rows: dict[str, JsonDict] = {}
    exact = None
    for device, precision in _settings():
        chosen = default_coca(config).changed("emulator", device=device, precision=precision)
        seconds = []
        for _ in range(repeats):
            result = run(comm, chosen)
            seconds.append(result.report["seconds"])
        if exact is None:
            exact = result.displacements
        distances = np.linalg.norm(result.displacements - exact, axis=1)
        rows[f"{device}, {precision}"] = {
            "network_seconds": min(each["network"] for each in seconds),
            "run_seconds": min(each["simulate"] for each in seconds),
            "median_shift_in_cells": float(np.median(distances)) / config.box.cell,
        }
    lines = [
        f"{name}: the network takes {row['network_seconds']:.3f} s of {row['run_seconds']:.2f} s; "
        f"the median particle ends {row['median_shift_in_cells']:.1e} cells from cpu, float32"
        for name, row in rows.items()
    ]
    times = {name: row["network_seconds"] for name, row in rows.items()}
    return Benchmark({"devices": rows}, [Bars("seconds in the network", times)], lines)
