"""What a value and its gradient cost, beside a plain run and beside JaxPM."""

import time

import numpy as np

from coca_mpi.config.reader import as_tables
from coca_mpi.config.schema import Config, with_method
from coca_mpi.config.syntax import JsonDict
from coca_mpi.gradients.differentiate import differentiate
from coca_mpi.output.clock import peak_memory_mb
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.regions import slabs
from coca_mpi.research.benchmarks.charts import Bars
from coca_mpi.research.benchmarks.peers import time_peer
from coca_mpi.research.benchmarks.timing import Benchmark, default_coca, fastest, forget_peak

_STEPS = 10


def _value_and_gradient(comm: Communicator, config: Config) -> dict[str, float]:
    """Differentiate ½ Σ δ² by the noise. Return the seconds, and the bytes added per particle."""
    side = config.box.particles
    shape = slabs(side, comm.size)[comm.rank].shape
    noise = np.random.default_rng(comm.rank).standard_normal(shape, np.float32)
    forget_peak()
    before = peak_memory_mb()
    started = time.perf_counter()
    density, pullback = differentiate(as_tables(config), noise, comm.mpi_comm)
    pullback(density)
    seconds = max(comm.allgather(time.perf_counter() - started))
    return {
        "seconds": seconds,
        "bytes": float(comm.sum(peak_memory_mb() - before)) * 2**20 / side**3,
    }


def gradients(comm: Communicator, config: Config, repeats: int) -> Benchmark:
    """Time gradients of COCA, of COLA, and of COCA with pair forces."""
    exact = config.changed("emulator", precision="float32")
    with_pairs = exact.resized(config.box.particles, 2).changed("gravity", short_range=True)
    configs = {
        "coca": default_coca(exact),
        "cola": with_method(exact, "cola", _STEPS),
        "coca, pair forces": with_method(with_pairs, "coca", 20, 12),
    }
    results: dict[str, JsonDict] = {}
    lines = []
    for name, each in configs.items():
        count = 2 if each.gravity.short_range else repeats
        plain = fastest(comm, {name: each}, count)[name]
        tries = [_value_and_gradient(comm, each) for _ in range(count)]
        found = min(tries, key=lambda measured: measured["seconds"])
        found |= {"runs": found["seconds"] / plain["simulate"], "solves": plain["solves"]}
        results[name] = found
        lines.append(
            f"{name}, {found['solves']} solves: {found['seconds']:.2f} s, {found['runs']:.1f} x a "
            f"run in float32; {found['bytes']:.0f} bytes a particle"
        )
    longer = _value_and_gradient(comm, with_method(exact, "cola", 2 * _STEPS))
    per_solve = (longer["bytes"] - results["cola"]["bytes"]) / _STEPS
    lines.append(f"each further solve keeps {per_solve:.0f} bytes a particle")

    seconds = {name: found["seconds"] for name, found in results.items()}
    peer = comm.on_first(1, lambda _: time_peer("jaxpm", config, comm.size, _STEPS, gradient=True))
    if isinstance(peer, str):
        lines.append(f"jaxpm: {peer}")
    else:
        theirs = peer[0]["jit"]
        seconds["jaxpm"] = theirs
        lines.append(
            f"jaxpm, {_STEPS} steps: {theirs:.1f} s, {theirs / seconds['cola']:.1f} x our COLA's "
            f"and {theirs / seconds['coca']:.1f} x COCA's"
        )
    charts = [Bars("seconds for a value and its gradient", seconds)]
    return Benchmark({**results, "bytes_per_solve": per_solve, "jaxpm": peer}, charts, lines)
