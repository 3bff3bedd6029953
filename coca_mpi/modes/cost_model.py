"""A model of a global run's messages and time. `bench` checks its counts against real runs."""

import math
from typing import NamedTuple

import numpy as np

from coca_mpi.assembly.setup import Setup
from coca_mpi.mesh.fft import transposing_rounds
from coca_mpi.modes.pair_work import lent_points, margin, mean_pairs_tried
from coca_mpi.modes.sizes import lpt_bytes, network_bytes, reach, rms_displacement, thread_speed_up
from coca_mpi.parallel.communicator import ROUND_BYTES
from coca_mpi.parallel.exchange import exchange_plan
from coca_mpi.parallel.regions import Layout, Region, blocks, slabs

# Nanoseconds on one core of the benchmark page's machine, fitted to runs of 128³ and 192³.
_INITIAL = 120.0
_NETWORK = 200.0
_PARTICLE = 15.0  # for each particle; the last for each solve
_MESH_NODE = 9.0  # for each solve
_SORTING = 100.0
_PAIR = 0.3  # with pair forces: for each particle and solve; for each pair tried
_ORBITS = 10  # the orbit network, for each particle and solve
# Assumed, not measured: what each rank gets of the interconnect, and the cost of a message.
BANDWIDTH = 1e9
LATENCY = 10e-6  # bytes a second; seconds
_PLANNING = 11e-6  # seconds to plan what an exchange sends to, or gets from, one partner
_LENT_BYTES = 16  # for a point whose pairs another rank sums
_PADDING = 14  # of the network
_SAMPLED_RANKS = 8


class Cost(NamedTuple):
    """For the busiest rank, from the white noise to the final state."""

    bytes: float
    messages: float
    compute_seconds: float
    planning_seconds: float

    @property
    def seconds(self) -> float:
        sending = self.bytes / BANDWIDTH + self.messages * LATENCY
        return self.compute_seconds + self.planning_seconds + sending


class Transfer(NamedTuple):
    """One kind of exchange: how often it is made and planned, and its bytes for each point."""

    uses: int
    plans: int
    held: Layout
    wanted: Layout
    side: int
    width: int

    def planned(self, rank: int) -> tuple[list[int], int]:
        """The bytes that a rank sends to each partner, and its partners in both directions."""
        limit = ROUND_BYTES // self.width
        outgoing, incoming = exchange_plan(self.held, self.wanted, self.side, rank, limit)
        points = (sum(math.prod(p.shape) for each in sent for p in each) for _, sent in outgoing)
        return [self.width * count for count in points], len(outgoing) + len(incoming)


def _padded(layout: Layout, ratio: float, pad: float, side: int) -> Layout:
    lo, hi = np.floor(layout.bounds[:, 0] * ratio - pad), np.ceil(layout.bounds[:, 1] * ratio + pad)
    ends = np.where(hi - lo > side, -1, lo), np.where(hi - lo > side, side + 2, hi)
    return Layout(np.stack(ends, axis=1) * (layout.sizes > 0)[:, None, None])


def _mean_growth(setup: Setup) -> float:
    times = [stage.force_time for stage in setup.stages[1 : setup.force_solves + 1]]
    return float(setup.background.growth(np.array(times)).mean())


def _window_margin(setup: Setup, ranks: int) -> float:
    """In mesh cells. Windows grow with the displacements; one of the mean size stands for all."""
    box, count = setup.config.box, blocks(setup.config.box.particles, ranks)[0].size
    return _mean_growth(setup) * reach(setup, count) * box.mesh / box.size + 2


def transfers(setup: Setup, ranks: int) -> list[Transfer]:
    """Every exchange of a global run."""
    box = setup.config.box
    solves = setup.force_solves
    side = box.particles
    layout = blocks(box.particles, ranks)
    lattice = slabs(box.particles, ranks)
    found = [Transfer(lpt_bytes(setup) // 4, 1, lattice, layout, side, 4)]
    if setup.model is not None:
        inputs = _padded(layout, 1, _PADDING + 1, side)
        found.append(Transfer(12, 1, lattice, inputs, side, network_bytes(setup)[0] // 12))
    if solves:
        windows = _padded(layout, box.mesh / side, _window_margin(setup, ranks), box.mesh)
        mesh = slabs(box.mesh, ranks)
        spreads = solves * _force_fields(setup)
        found.append(Transfer(solves, solves, windows, mesh, box.mesh, 4))
        found.append(Transfer(spreads, solves, mesh, windows, box.mesh, 4))
    return found


def _force_fields(setup: Setup) -> int:
    return 3 if setup.config.gravity.kernel == "spectral" else 1


def _copies_sent(setup: Setup, block: Region, growth: float) -> float:
    """How many copies of a block's particles visit other ranks in one solve with pair forces."""
    box = setup.config.box
    width = margin(setup)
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
    """What pair forces add to the run."""
    if setup.pair_law is None:
        return 0.0
    each = _SORTING + _PAIR * mean_pairs_tried(setup) + _ORBITS * setup.has_orbit_network
    return 1e-9 * each * setup.force_solves * blocks(setup.config.box.particles, ranks)[0].size


def _rank_cost(setup: Setup, ranks: int, rank: int) -> Cost:
    box, layout = setup.config.box, blocks(setup.config.box.particles, ranks)
    lattice = slabs(box.particles, ranks)
    mesh = slabs(box.mesh, ranks)
    ratio = box.mesh / box.particles
    totals = [0.0, 0.0]

    def count(times: float, sizes: list[int]) -> None:
        totals[0] += times * sum(sizes)
        totals[1] += times * sum(-(-size // ROUND_BYTES) for size in sizes)

    def transpose(planes: Layout, side: int) -> list[int]:
        widths = planes.shapes[:, 0]
        rounds = transposing_rounds(side, ranks)
        return (
            np.delete(8 * widths[rank] * (side // 2 + 1) * widths // rounds, rank).tolist() * rounds
        )

    solves = setup.force_solves
    fields = _force_fields(setup)
    planning = 0.0
    count(6, transpose(lattice, box.particles))
    count(solves * (1 + fields), transpose(mesh, box.mesh))
    for transfer in transfers(setup, ranks):
        sizes, partners = transfer.planned(rank)
        count(transfer.uses, sizes)
        planning += _PLANNING * transfer.plans * partners
    if solves and setup.pair_law:
        pad = _window_margin(setup, ranks) / ratio + margin(setup)
        reached = _padded(layout, 1, pad, box.particles)
        shares, _ = Transfer(1, 1, layout, reached, box.particles, 1).planned(rank)
        each = 12 * _copies_sent(setup, layout[rank], _mean_growth(setup)) / max(sum(shares), 1)
        for columns in (3, 3 + setup.has_orbit_network):  # positions, then forces
            count(solves, [round(each * share * columns / 3) for share in shares])
        count(solves, [round(_LENT_BYTES * lent_points(setup, ranks))])

    own = layout[rank].size * (_NETWORK * (setup.model is not None) + solves * _PARTICLE)
    shared = (
        lattice[rank].size * _INITIAL + solves * mesh[rank].size * _MESH_NODE * (1 + fields) / 2
    )
    seconds = 1e-9 * (own + shared) + _pair_seconds(setup, ranks)
    return Cost(totals[0], totals[1], seconds / thread_speed_up(setup.config), planning)


def global_cost(setup: Setup, ranks: int) -> Cost:
    """The largest of each figure over a sample of the ranks."""
    sample = range(0, ranks, max(1, ranks // _SAMPLED_RANKS) | 1)
    return Cost(*map(max, zip(*(_rank_cost(setup, ranks, rank) for rank in sample), strict=True)))
