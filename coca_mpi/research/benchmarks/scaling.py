"""Time against ranks and size, and memory against size."""

import gc
from contextlib import suppress
from functools import partial
from pathlib import Path

from scipy.fft import next_fast_len

from coca_mpi.checks.machine import free_memory
from coca_mpi.checks.memory import memory_per_rank
from coca_mpi.config.schema import Config, with_method
from coca_mpi.kernels.heap import trim_heap
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.research.benchmarks.timing import Benchmark, Seconds, default_coca, fastest, grid
from coca_mpi.simulation.driver import run
from coca_mpi.simulation.resolve import resolve


def rank_counts(most: int) -> list[int]:
    return sorted({most, *(1 << power for power in range(most.bit_length()))})


def _work(seconds: Seconds) -> float:
    return seconds["simulate"] + seconds["haloes"]


def scaling(comm: Communicator, config: Config, repeats: int, seeds: int) -> Benchmark:
    side = config.box.particles
    coca = default_coca(config)
    repeats = 2 if config.gravity.short_range else repeats  # each takes minutes
    counts = rank_counts(comm.size)
    large = coca.resized(2 * side)
    sides = {n: 4 * next_fast_len(round(side * n ** (1 / 3) / 4), real=True) for n in counts}
    best: dict[tuple[int, str], float] = {}
    for _ in range(repeats):
        for n in counts:
            configs = {"strong": large, "weak": coca.resized(sides[n]), "small": coca}
            for name, seconds in comm.on_first(
                n, partial(fastest, configs=configs, repeats=1)
            ).items():
                best[n, name] = min(_work(seconds), best.get((n, name), float("inf")))
    speed_up = [best[1, "strong"] / best[n, "strong"] for n in counts]
    efficiency = [
        best[1, "weak"] / best[n, "weak"] * (sides[n] / sides[1]) ** 3 / n for n in counts
    ]
    growth = best[comm.size, "strong"] / (8 * best[comm.size, "small"]) - 1
    figure, (strong, weak) = grid(2)
    strong.plot(counts, speed_up, "o-", counts, counts, "k:")
    strong.set(title=f"strong: COCA, {2 * side}³", xlabel="ranks", ylabel="speed-up", xticks=counts)
    weak.plot(counts, efficiency, "o-")
    weak.set(
        title=f"weak: about {side}³ a rank",
        xlabel="ranks",
        ylabel="efficiency",
        xticks=counts,
        ylim=(0, 1.1),
    )
    numbers = {
        "rank_counts": counts,
        "strong_seconds": [best[n, "strong"] for n in counts],
        "speed_up": speed_up,
        "weak_sides": list(sides.values()),
        "weak_efficiency": efficiency,
        "small_seconds": best[comm.size, "small"],
        "time_per_particle_growth": growth,
    }
    lines = [
        f"{2 * side}^3 on {comm.size} ranks: {best[comm.size, 'strong']:.2f} s, "
        f"{speed_up[-1]:.2f} x as fast as on 1",
        f"weak-scaling efficiency on {comm.size} ranks: {efficiency[-1]:.2f}",
        f"time per particle from {side}^3 to {2 * side}^3: {100 * growth:+.0f}%",
    ]
    return Benchmark(numbers, figure, lines)


def forget_peak() -> bool:
    """Give back freed memory and restart the kernel's high-water mark, where Linux allows."""
    gc.collect()
    trim_heap()
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")
        return True
    return False


def memory(comm: Communicator, config: Config, repeats: int, seeds: int) -> Benchmark:
    side = config.box.particles
    figure, (axes,) = grid(1, 6)
    numbers = {}
    lines = []
    mesh_alone = config.resized(side, 1).changed("gravity", short_range=False)
    n_body = config.resized(side, 2).changed("gravity", short_range=True)
    for method, base in {
        "coca": default_coca(mesh_alone),
        "cola": with_method(mesh_alone, "cola", 4),
        "n-body with haloes": default_coca(n_body).changed("haloes", find=True),
    }.items():
        configs = [base.resized(n) for n in (side, 2 * side)]
        peaks = []
        for sized in configs:
            fresh = forget_peak()
            peaks.append(sum(run(comm, sized, keep=False).report["peak_rss_mb"]))
        planned = [
            comm.size * memory_per_rank(resolve(sized), comm.size) / 2**20 for sized in configs
        ]
        each = (peaks[1] - peaks[0]) * 2**20 / (7 * side**3)
        numbers[method] = {
            "peak_mb": peaks,
            "planned_mb": planned,
            "bytes_per_added_particle": each,
            "peak_was_reset": fresh,
        }
        (line,) = axes.plot([side**3 / 1e6, 8 * side**3 / 1e6], peaks, "o-", label=method)
        axes.plot(
            line.get_xdata(), planned, ":", color=line.get_color(), label=f"{method}, as planned"
        )
        lines.append(
            f"{method}: {peaks[0]:.0f} MB at {side}^3 and {peaks[1]:.0f} MB at {2 * side}^3 "
            f"on all ranks "
            f"(planned {planned[0]:.0f} and {planned[1]:.0f}): "
            f"{each:.0f} bytes for each added particle"
        )
    axes.set(xlabel="million particles", ylabel="peak MB, summed over ranks", ylim=(0, None))
    axes.legend()
    return Benchmark(numbers, figure, lines)


def volume(comm: Communicator, config: Config, repeats: int, seeds: int) -> Benchmark:
    """From the box of twice the side to ten times that volume, or as near as memory allows."""
    coca = default_coca(config)
    side = 2 * config.box.particles

    def fits(n: int) -> bool:
        return comm.size * memory_per_rank(resolve(coca.resized(n)), comm.size) < free_memory()

    sides = (16 * next_fast_len(round(side * share / 16)) for share in (2.19, 2, 1.75, 1.5, 1.25))
    largest = comm.on_root(lambda: next(filter(fits, sides), side))
    rows = []
    for n in (side, largest):
        forget_peak()
        report = run(comm, coca.resized(n), keep=False).report
        rows.append(
            {"side": n, "seconds": _work(report["seconds"]), "mb": sum(report["peak_rss_mb"])}
        )
    ratios = {name: rows[1][name] / rows[0][name] for name in ("seconds", "mb")}
    figure, (axes,) = grid(1)
    axes.bar(["particles", "time", "memory"], [(largest / side) ** 3, *ratios.values()])
    axes.set(ylabel=f"{largest}³ over {side}³")
    line = (
        f"{largest}^3 has {(largest / side) ** 3:.1f} x the particles of {side}^3, and takes "
        f"{ratios['seconds']:.1f} x the time ({rows[1]['seconds']:.1f} s) and "
        f"{ratios['mb']:.1f} x the memory ({rows[1]['mb']:.0f} MB)"
    )
    return Benchmark({"runs": rows}, figure, [line])
