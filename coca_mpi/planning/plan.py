"""Predicts a run's tiles, memory, disk and time, without running it."""

from typing import NamedTuple

from coca_mpi.assembly.setup import Setup
from coca_mpi.checks.disk import disk_space, file_sizes
from coca_mpi.checks.memory import memory_per_node, memory_per_rank, on_gpus
from coca_mpi.checks.remedies import can_use_scola
from coca_mpi.emulator.devices import choose_device
from coca_mpi.emulator.loading import load_predictor
from coca_mpi.errors import InputError
from coca_mpi.modes.choice import mode_of
from coca_mpi.modes.cost_model import BANDWIDTH, LATENCY
from coca_mpi.modes.pair_work import mean_pairs_tried
from coca_mpi.modes.sizes import format_bytes, threads_of
from coca_mpi.modes.whole_box import MOST_CHECKPOINTS
from coca_mpi.parallel.regions import blocks
from coca_mpi.planning.output_cost import disk_rate, output_seconds
from coca_mpi.simulation.report import describe, warnings_for


class Plan(NamedTuple):
    """The text that `plan` prints, and the figures from which `job` sizes its script."""

    lines: list[str]
    warnings: list[str]
    memory: float  # bytes for each rank
    seconds: float  # modelled, in all
    writing: float  # those of the seconds that go to output


def _network_tiles(setup: Setup, ranks: int) -> tuple[str, bool]:
    """Return a line on the network's tiles, and whether they go to a GPU."""
    assert setup.model is not None
    options = setup.config.emulator
    side = setup.config.box.particles
    label = f"network: model {setup.model.name!r}"
    try:
        device = choose_device(options.device, options.precision, 0, 1)
    except InputError:
        if options.device != "cuda" or options.precision == "int16":
            raise
        # A login node seldom has the GPUs of the nodes that it plans for.
        return f"{label}, on GPUs; there is none here to size its tiles for", True
    predictor = load_predictor(setup.model, device, options.tile)
    tiling = predictor.tiling(blocks(side, ranks)[0], side)
    shape = " x ".join(map(str, tiling.shape))
    tiles = f"{tiling.count} tiles of {shape} a rank on this {device.kind}"
    return f"{label}, {tiles}", device.is_gpu


def _disk_lines(setup: Setup) -> list[str]:
    results, working = disk_space(setup)
    sizes = file_sizes(setup).items()
    kinds = ", ".join(
        f"{kind} {format_bytes(size)}" for kind, size in sizes if size > results / 1e4
    )
    lines = [
        f"disk: {format_bytes(results)} of output, and {format_bytes(working)} more while running",
        f"output: {kinds}",
    ]
    if checkpoint := mode_of(setup.config).checkpoint_bytes(setup):
        lines.append(
            f"checkpoints: {format_bytes(checkpoint)} each. A script from `job` writes one "
            f"whenever it is out of time, and holds up to {MOST_CHECKPOINTS}: then "
            f"{format_bytes(disk_space(setup, requeued=True).working)} more while running"
        )
    return lines


def make_plan(setup: Setup, ranks: int) -> Plan:
    """Plan the run on so many ranks. Not collective."""
    config = setup.config
    uses_gpu = False
    lines = describe(setup, ranks)
    warnings = warnings_for(setup)
    if setup.model is not None:
        line, uses_gpu = _network_tiles(setup, ranks)
        lines.append(line)
    placed = on_gpus(setup) if uses_gpu else setup
    memory = memory_per_rank(placed, ranks)
    total = memory_per_node(placed, ranks, ranks)
    if setup.cone is not None:
        far = setup.cone.far
        lines.append(
            f"light-cone: about {setup.cone_particles:.3g} particles, out to {far:.0f} Mpc/h"
        )
    if setup.pair_law and setup.force_solves:
        lines.append(f"pairs: about {mean_pairs_tried(setup):.0f} for each particle and solve")
    lines.append(
        f"memory: about {format_bytes(memory)} a rank, {format_bytes(total)} on all {ranks}"
    )
    lines += _disk_lines(setup)
    seconds, stored, remarks, too_many_ranks = mode_of(config).forecast(setup, ranks)
    if too_many_ranks:
        scola = ', or tiling.mode = "scola"' if can_use_scola(setup) else ""
        warnings.append(too_many_ranks + scola)
    lines += remarks
    writing = output_seconds(setup, ranks, stored)
    cores = "one CPU core" if threads_of(config) == 1 else f"{threads_of(config)} CPU cores"
    lines.append(
        f"time: about {seconds + writing:.0f} s, of which {writing:.0f} s for output, from a model "
        f"with {cores} to a rank. It assumes {BANDWIDTH / 1e9:g} GB/s and "
        f"{1e6 * LATENCY:g} microseconds a message, and {disk_rate(ranks) / 1e9:g} GB/s to disk"
    )
    return Plan(lines, warnings, memory, seconds + writing, writing)
