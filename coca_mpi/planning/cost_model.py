"""A model of a global run's messages and time. `bench` checks its counts against real runs."""

import math
from typing import NamedTuple

from coca_mpi.parallel.exchange import overlaps
from coca_mpi.parallel.regions import Region, blocks, slabs
from coca_mpi.parallel.team import ROUND_BYTES
from coca_mpi.simulation.pair_work import imbalance, margin, mean_pairs_tried
from coca_mpi.simulation.resources import network_bytes, reach, rms_displacement
from coca_mpi.simulation.setup import Setup

# Nanoseconds on one core of the benchmark page's machine: its stages' times, scaled up by
# estimate so that they add up to its 256³ run on 2 ranks.
_INITIAL, _NETWORK, _PARTICLE = 55.0, 120.0, 30.0  # for each particle; the last for each solve
_MESH_NODE = 9.5  # for each solve
_SORTING, _PAIR = 90.0, 0.8  # with pair forces: for each particle and solve; for each pair tried
_ORBITS = 70  # the orbit network, for each particle and solve
# Assumed, not measured: what each rank gets of the interconnect, and the cost of a message.
BANDWIDTH, LATENCY = 1e9, 10e-6  # bytes a second; seconds
_PADDING = 14  # of the network
_SAMPLED_RANKS = 8


class Cost(NamedTuple):
    """For the busiest rank, from the white noise to the final state."""

    bytes: float
    messages: float
    compute_seconds: float

    @property
    def seconds(self) -> float:
        return self.compute_seconds + self.bytes / BANDWIDTH + self.messages * LATENCY


def _sent(rank: int, held: Region, wanted: list[Region], side: int, width: int) -> list[int]:
    """The bytes that one exchange sends to each other rank."""
    peers = (region for peer, region in enumerate(wanted) if peer != rank)
    return [width * sum(math.prod(p.shape) for p in overlaps(held, peer, side)) for peer in peers]


def _padded(block: Region, ratio: float, pad: float, side: int) -> Region:
    if not block.size:
        return block
    runs = [
        (math.floor(lo * ratio - pad), math.ceil(hi * ratio + pad))
        for lo, hi in zip(*block, strict=True)
    ]
    return Region(
        *zip(*((-1, side + 2) if hi - lo > side else (lo, hi) for lo, hi in runs), strict=True)
    )


def _copies_sent(setup: Setup, block: Region, growth: float) -> float:
    """How many copies of a block's particles visit other ranks in one solve with pair forces."""
    box, width = setup.config.box, margin(setup)
    deviation = growth * rms_displacement(setup) / box.cell
    # The mean distance by which a Gaussian displacement overshoots the margin on one side.
    depth = width / max(deviation, 1e-9)
    beyond = deviation * math.exp(-(depth**2) / 2) / math.sqrt(2 * math.pi)
    beyond -= width * math.erfc(depth / math.sqrt(2)) / 2
    at_home = math.prod(
        length + 2 * width if length == box.particles else max(length - 2 * beyond, 0)
        for length in block.shape
    )
    return block.grown(width).size - at_home if block.size else 0


def _pair_seconds(setup: Setup, ranks: int) -> float:
    """What pair forces add to the run, on the rank with the most pairs."""
    if setup.pair_law is None:
        return 0.0
    each = _SORTING + _PAIR * mean_pairs_tried(setup) * imbalance(setup, ranks)
    each += _ORBITS * setup.crowding
    return 1e-9 * each * setup.force_solves * blocks(setup.config.box.particles, ranks)[0].size


def _rank_cost(setup: Setup, ranks: int, rank: int) -> Cost:
    box, layout = setup.config.box, blocks(setup.config.box.particles, ranks)
    lattice, mesh, ratio = (
        slabs(box.particles, ranks),
        slabs(box.mesh, ranks),
        box.mesh / box.particles,
    )
    totals = [0.0, 0.0]

    def count(times: float, sizes: list[int]) -> None:
        totals[0] += times * sum(sizes)
        totals[1] += times * sum(-(-size // ROUND_BYTES) for size in sizes)

    def transpose(planes: list[Region], side: int) -> list[int]:
        each = 8 * planes[rank].shape[0] * (side // 2 + 1)
        return [each * other.shape[0] for peer, other in enumerate(planes) if peer != rank]

    count(6, transpose(lattice, box.particles))
    count(6, _sent(rank, lattice[rank], layout, box.particles, 4))
    if setup.model is not None:
        inputs = [_padded(block, 1, _PADDING + 1, box.particles) for block in layout]
        count(12, _sent(rank, lattice[rank], inputs, box.particles, network_bytes(setup)[0] // 12))

    solves = setup.force_solves
    fields = 3 if setup.config.gravity.kernel == "spectral" else 1
    if solves:
        # Windows grow with the displacements; one of the mean size stands for them all.
        growth = (
            sum(float(setup.background.growth(s.force_time)) for s in setup.stages[1 : solves + 1])
            / solves
        )
        pad = growth * reach(setup, layout[0].size) / box.cell * ratio + 2
        windows = [_padded(block, ratio, pad, box.mesh) for block in layout]
        count(solves, _sent(rank, windows[rank], mesh, box.mesh, 4))
        count(solves * fields, _sent(rank, mesh[rank], windows, box.mesh, 4))
        count(solves * (1 + fields), transpose(mesh, box.mesh))
        if setup.pair_law:
            reached = [
                _padded(block, 1, pad / ratio + margin(setup), box.particles) for block in layout
            ]
            shares = _sent(rank, layout[rank], reached, box.particles, 1)
            each = 12 * _copies_sent(setup, layout[rank], growth) / max(sum(shares), 1)
            for columns in (3, 3 + 2 * setup.crowding):  # positions, then forces
                count(solves, [round(each * share * columns / 3) for share in shares])

    own = layout[rank].size * (_NETWORK * (setup.model is not None) + solves * _PARTICLE)
    shared = (
        lattice[rank].size * _INITIAL + solves * mesh[rank].size * _MESH_NODE * (1 + fields) / 2
    )
    return Cost(totals[0], totals[1], 1e-9 * (own + shared) + _pair_seconds(setup, ranks))


def global_cost(setup: Setup, ranks: int) -> Cost:
    """The largest of each figure over a sample of the ranks."""
    sample = range(0, ranks, max(1, ranks // _SAMPLED_RANKS) | 1)
    return Cost(*map(max, zip(*(_rank_cost(setup, ranks, rank) for rank in sample), strict=True)))
