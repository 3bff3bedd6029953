"""What ranks really send, against the cost model; and that model at sizes not run here."""

from functools import partial

from coca_mpi.checks.memory import memory_per_rank
from coca_mpi.config.schema import Config
from coca_mpi.modes.cost_model import BANDWIDTH, LATENCY, global_cost, transfers
from coca_mpi.parallel.communicator import ROUND_BYTES, Communicator
from coca_mpi.parallel.exchange import exchange_plan
from coca_mpi.research.benchmarks.scaling import rank_counts
from coca_mpi.research.benchmarks.timing import Benchmark, default_coca, grid, shortest
from coca_mpi.simulation.driver import run
from coca_mpi.simulation.resolve import resolve

_SIDES = (1024, 2048, 4096)
_RANKS = (64, 128, 256, 512, 1024, 2048, 4096)


def _sent(config: Config, comm: Communicator) -> dict[str, int]:
    ranks = run(comm, config, keep=False).report["sent"]
    return {name: max(rank[name] for rank in ranks) for name in ranks[0]}


def _projection(config: Config) -> list[dict[str, float]]:
    rows = []
    for side in _SIDES:
        setup = resolve(config.resized(side, 1))
        for ranks in _RANKS:
            seconds = global_cost(setup, ranks).seconds
            memory = memory_per_rank(setup, ranks)
            rows.append(
                {"particles": side, "ranks": ranks, "seconds": seconds, "gb": memory / 2**30}
            )
    return rows


def _planning(config: Config) -> dict[str, float]:
    """Seconds for one rank to plan every exchange of the largest run; the others are not run."""
    setup = resolve(config.resized(_SIDES[-1], 1))
    ranks = _RANKS[-1]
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


def traffic(comm: Communicator, config: Config, repeats: int, seeds: int) -> Benchmark:
    config = default_coca(config)
    rows = []
    lines = []
    for ranks in rank_counts(comm.size)[1:]:
        sent = comm.on_first(ranks, partial(_sent, config))
        model = global_cost(resolve(config), ranks)
        rows.append(
            {"ranks": ranks, **sent, "model_bytes": model.bytes, "model_messages": model.messages}
        )
        lines.append(
            f"{ranks} ranks: {sent['bytes'] / 2**20:.1f} MB in "
            f"{sent['messages']} messages; the model "
            f"says {model.bytes / 2**20:.1f} MB in {model.messages:.0f}"
        )
    projection = comm.on_first(1, lambda _: _projection(config))
    planning = comm.on_first(1, lambda _: _planning(config))
    lines.append(
        f"one rank of {_RANKS[-1]} plans {planning['partners']} links in "
        f"{planning['seconds']:.3f} s (model {planning['model_seconds']:.3f}), "
        f"{planning['share']:.1%} of the modelled run"
    )
    figure, (left, middle, right) = grid(3, 4)
    counts = [row["ranks"] for row in rows]
    for axes, name in ((left, "bytes"), (middle, "messages")):
        axes.plot(counts, [row[name] for row in rows], "o", label="counted")
        axes.plot(counts, [row[f"model_{name}"] for row in rows], "-", label="model")
        axes.set(
            xlabel="ranks", ylabel=f"{name} from the busiest rank", xticks=counts, ylim=(0, None)
        )
        axes.legend()
    for side in _SIDES:
        right.loglog(
            _RANKS,
            [r["seconds"] for r in projection if r["particles"] == side],
            "--",
            label=f"{side}³",
        )
    right.set(title="a model, not a measurement", xlabel="ranks", ylabel="seconds")
    right.legend()
    assumed = {"bytes_per_second": BANDWIDTH, "seconds_per_message": LATENCY}
    return Benchmark(
        {"counted": rows, "planning": planning, "assumed": assumed, "modelled": projection},
        figure,
        lines,
    )
