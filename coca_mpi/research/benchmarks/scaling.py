"""How time, memory and communication grow with the ranks and the particles."""

from functools import partial

from scipy.fft import next_fast_len

from coca_mpi.checks.machine import free_memory
from coca_mpi.checks.memory import memory_per_rank
from coca_mpi.config.schema import Config, with_method
from coca_mpi.modes.cost_model import BANDWIDTH, LATENCY, global_cost, transfers
from coca_mpi.parallel.communicator import ROUND_BYTES, Communicator
from coca_mpi.parallel.exchange import exchange_plan
from coca_mpi.research.benchmarks.charts import Bars, Curve, Curves
from coca_mpi.research.benchmarks.timing import (
    Benchmark,
    Seconds,
    default_coca,
    fastest,
    forget_peak,
    shortest,
)
from coca_mpi.simulation.driver import run
from coca_mpi.simulation.resolve import resolve

_MODELLED_SIDES = (1024, 2048, 4096)
_MODELLED_RANKS = (64, 128, 256, 512, 1024, 2048, 4096)


def _rank_counts(most: int) -> list[int]:
    """Return the powers of two up to `most`, and `most` itself."""
    return sorted({most, *(1 << power for power in range(most.bit_length()))})


def _work(seconds: Seconds) -> float:
    """Return a run's seconds without its start-up and output."""
    return seconds["simulate"] + seconds["haloes"]


def scaling(comm: Communicator, config: Config, repeats: int) -> Benchmark:
    """Measure strong and weak scaling, and how the time per particle grows with the box."""
    side = config.box.particles
    coca = default_coca(config)
    repeats = 2 if config.gravity.short_range else repeats  # each takes minutes
    counts = _rank_counts(comm.size)
    large = coca.resized(2 * side)
    sides = {n: 4 * next_fast_len(round(side * n ** (1 / 3) / 4), real=True) for n in counts}
    best: dict[tuple[int, str], float] = {}  # seconds, by ranks and kind of run
    for _ in range(repeats):
        for n in counts:
            configs = {"strong": large, "weak": coca.resized(sides[n]), "small": coca}
            timed = comm.on_first(n, partial(fastest, configs=configs, repeats=1))
            for name, seconds in timed.items():
                best[n, name] = min(_work(seconds), best.get((n, name), float("inf")))
    speed_up = [best[1, "strong"] / best[n, "strong"] for n in counts]
    efficiency = [
        best[1, "weak"] / best[n, "weak"] * (sides[n] / sides[1]) ** 3 / n for n in counts
    ]
    growth = best[comm.size, "strong"] / (8 * best[comm.size, "small"]) - 1
    strong = [Curve("measured", counts, speed_up), Curve("ideal", counts, counts, "k:")]
    weak = [Curve("", counts, efficiency)]
    charts = [
        Curves("ranks", "speed-up", strong, f"strong: COCA, {2 * side}³", xticks=counts),
        Curves("ranks", "efficiency", weak, f"weak: about {side}³ a rank", xticks=counts),
    ]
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
    return Benchmark(numbers, charts, lines)


def memory(comm: Communicator, config: Config, repeats: int) -> Benchmark:
    """Measure the peak memory at two sizes, beside the plan's."""
    side = config.box.particles
    mesh_alone = config.resized(side, 1).changed("gravity", short_range=False)
    n_body = config.resized(side, 2).changed("gravity", short_range=True)
    configs = {
        "coca": default_coca(mesh_alone),
        "cola": with_method(mesh_alone, "cola", 4),
        "n-body with haloes": default_coca(n_body).changed("haloes", find=True),
    }
    millions = [side**3 / 1e6, 8 * side**3 / 1e6]
    numbers = {}
    curves = []
    lines = []
    for index, (method, base) in enumerate(configs.items()):
        peaks = []
        planned = []
        for sized in (base.resized(side), base.resized(2 * side)):
            fresh = forget_peak()
            peaks.append(sum(run(comm, sized, keep=False).report["peak_rss_mb"]))
            planned.append(comm.size * memory_per_rank(resolve(sized), comm.size) / 2**20)
        each = (peaks[1] - peaks[0]) * 2**20 / (7 * side**3)
        numbers[method] = {
            "peak_mb": peaks,
            "planned_mb": planned,
            "bytes_per_added_particle": each,
            "peak_was_reset": fresh,
        }
        curves.append(Curve(method, millions, peaks, f"C{index}o-"))
        curves.append(Curve(f"{method}, as planned", millions, planned, f"C{index}:"))
        lines.append(
            f"{method}: {peaks[0]:.0f} MB at {side}^3 and {peaks[1]:.0f} MB at {2 * side}^3 "
            f"on all ranks (planned {planned[0]:.0f} and {planned[1]:.0f}): "
            f"{each:.0f} bytes for each added particle"
        )
    charts = [Curves("million particles", "peak MB, summed over ranks", curves)]
    return Benchmark(numbers, charts, lines)


def volume(comm: Communicator, config: Config, repeats: int) -> Benchmark:
    """Compare the box of twice the side with ten times that volume, or as near as memory allows."""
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
    small, large = rows
    ratios = {
        "particles": (largest / side) ** 3,
        "time": large["seconds"] / small["seconds"],
        "memory": large["mb"] / small["mb"],
    }
    line = (
        f"{largest}^3 has {ratios['particles']:.1f} x the particles of {side}^3, and takes "
        f"{ratios['time']:.1f} x the time ({large['seconds']:.1f} s) and "
        f"{ratios['memory']:.1f} x the memory ({large['mb']:.0f} MB)"
    )
    return Benchmark({"runs": rows}, [Bars(f"{largest}³ over {side}³", ratios)], [line])


def _sent(config: Config, comm: Communicator) -> dict[str, int]:
    """Return the most bytes and the most messages that any rank sends in a run. Collective."""
    ranks = run(comm, config, keep=False).report["sent"]
    return {name: max(rank[name] for rank in ranks) for name in ranks[0]}


def _projection(config: Config) -> list[dict[str, float]]:
    """Return the cost model's seconds and memory per rank, for runs too large to make here."""
    rows = []
    for side in _MODELLED_SIDES:
        setup = resolve(config.resized(side, 1))
        for ranks in _MODELLED_RANKS:
            seconds = global_cost(setup, ranks).seconds
            memory = memory_per_rank(setup, ranks)
            rows.append(
                {"particles": side, "ranks": ranks, "seconds": seconds, "gb": memory / 2**30}
            )
    return rows


def _planning(config: Config) -> dict[str, float]:
    """Time one rank as it plans every exchange of the largest modelled run."""
    setup = resolve(config.resized(_MODELLED_SIDES[-1], 1))
    ranks = _MODELLED_RANKS[-1]
    seconds = 0.0
    partners = 0
    for each in transfers(setup, ranks):
        arguments = each.held, each.wanted, each.side, ranks // 2, ROUND_BYTES // each.width
        seconds += each.plans * shortest(partial(exchange_plan.__wrapped__, *arguments))
        partners += each.plans * each.planned(ranks // 2)[1]
    model = global_cost(setup, ranks)
    return {
        "seconds": seconds,
        "partners": partners,
        "model_seconds": model.planning_seconds,
        "share": seconds / model.seconds,
    }


def traffic(comm: Communicator, config: Config, repeats: int) -> Benchmark:
    """Count what ranks really send, beside the cost model, and project that to larger runs."""
    config = default_coca(config)
    rows = []
    lines = []
    counts = _rank_counts(comm.size)[1:]
    for ranks in counts:
        sent = comm.on_first(ranks, partial(_sent, config))
        model = global_cost(resolve(config), ranks)
        rows.append(
            {"ranks": ranks, **sent, "model_bytes": model.bytes, "model_messages": model.messages}
        )
        lines.append(
            f"{ranks} ranks: {sent['bytes'] / 2**20:.1f} MB in {sent['messages']} messages; "
            f"the model says {model.bytes / 2**20:.1f} MB in {model.messages:.0f}"
        )
    projection = comm.on_first(1, lambda _: _projection(config))
    planning = comm.on_first(1, lambda _: _planning(config))
    lines.append(
        f"one rank of {_MODELLED_RANKS[-1]} plans {planning['partners']} links in "
        f"{planning['seconds']:.3f} s (model {planning['model_seconds']:.3f}), "
        f"{planning['share']:.1%} of the modelled run"
    )
    charts = []
    for name in ("bytes", "messages"):
        counted = Curve.of("counted", rows, "ranks", name, "o")
        modelled = Curve.of("model", rows, "ranks", f"model_{name}", "-")
        charts.append(
            Curves("ranks", f"{name} from the busiest rank", [counted, modelled], xticks=counts)
        )
    curves = []
    for side in _MODELLED_SIDES:
        own = [row for row in projection if row["particles"] == side]
        curves.append(Curve.of(f"{side}³", own, "ranks", "seconds", "--"))
    charts.append(Curves("ranks", "seconds", curves, "a model, not a measurement", "log", "log"))
    assumed = {"bytes_per_second": BANDWIDTH, "seconds_per_message": LATENCY}
    numbers = {"counted": rows, "planning": planning, "assumed": assumed, "modelled": projection}
    return Benchmark(numbers, charts, lines)
