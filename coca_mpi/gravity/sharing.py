"""Shares the pair sums by their cost, among ranks and among a rank's threads.

A rank with more than the mean lends runs of its sorted points, with the planes of columns around
them, to ranks with less. A group's sums do not depend on who makes them.
"""

import math
from typing import NamedTuple

import numpy as np

from coca_mpi.gravity.interactions import Interaction
from coca_mpi.gravity.pair_kernel import TARGETS
from coca_mpi.gravity.pairs import SAMPLING, sum_pairs
from coca_mpi.gravity.sorting import GHOST, Bins, SortedPoints
from coca_mpi.kernels.threads import in_parts
from coca_mpi.kernels.vectors import WIDTH
from coca_mpi.parallel.communicator import Communicator

_OVERHEAD = 60  # what a point costs besides its candidates, in candidates
_TOLERANCE = 0.03  # of the mean cost; less is not worth lending
_NO_SAMPLES = np.empty(0, np.int64)


class Loan(NamedTuple):
    """The lender's points whose cumulative cost lies from `lo` to `hi`."""

    lender: int
    helper: int
    lo: int
    hi: int


def cumulative_costs(given: SortedPoints, interaction: Interaction) -> np.ndarray:
    """Before every `SAMPLING`th point, and after the last."""
    samples = np.zeros(len(given.rows) // SAMPLING + 1, np.int64)
    sum_pairs(given, interaction, 0, len(given.rows), np.empty((0, 4), np.float32), samples)
    return np.cumsum([0, *(samples + _OVERHEAD * (samples > 0))])


def loans(totals: np.ndarray, rank: int) -> list[Loan]:
    """Those that a rank takes part in. Ranks' surpluses are laid end to end, beside their room."""
    mean = -(-int(totals.sum()) // len(totals))
    surplus = np.where(totals > (1 + _TOLERANCE) * mean, totals - mean, 0)
    room = np.maximum(mean - totals, 0)
    offered = np.cumsum(surplus)
    taken = np.cumsum(room)
    lenders, helpers = (rank, np.arange(len(totals)))[:: 1 if surplus[rank] else -1]
    lo = np.maximum((offered - surplus)[lenders], (taken - room)[helpers])
    hi = np.minimum(offered[lenders], taken[helpers])
    shift = (totals - offered)[lenders]  # a lender keeps its first points
    table = np.stack(np.broadcast_arrays(lenders, helpers, lo + shift, hi + shift), axis=1)
    return [Loan(*row) for row in table[hi > lo].tolist()]


def point_at(given: SortedPoints, costs: np.ndarray, cost: float) -> int:
    """The start of a group, near where the cumulative cost has that value."""
    if cost >= costs[-1]:
        return len(given.rows)
    point = SAMPLING * (int(np.searchsorted(costs, cost, "right")) - 1)
    columns = given.starts[:: given.bins.shape[2]]
    return point - (point - int(columns[np.searchsorted(columns, point, "right") - 1])) % TARGETS


def _message(given: SortedPoints, lo: int, hi: int) -> list[np.ndarray]:
    """What a helper needs for the points from `lo` to `hi`: a header, points, rows and starts.

    The points go without their padding, whose width depends on the processor.
    """
    length, across, depth = given.bins.shape
    planes = given.starts[:: across * depth]
    first, last = np.searchsorted(planes, [lo, max(lo, hi - 1)], "right") - 1
    first = max(first - 1, 0)
    end = min(last + 2, length)
    begin = int(planes[first])
    stop = int(planes[end])
    rows = np.full(stop - begin, GHOST)
    rows[lo - begin : hi - begin] = np.where(given.rows[lo:hi] == GHOST, GHOST, np.arange(hi - lo))
    starts = given.starts[first * across * depth : end * across * depth + 1] - np.uint32(begin)
    header = np.array([end - first, across, depth, stop - begin, hi - lo], np.int64)
    return [header, np.ascontiguousarray(given.points[:, begin:stop]), rows, starts]


def _receive_buffers(header: np.ndarray, columns: int, bins: Bins) -> SortedPoints:
    """Empty arrays for the points, rows and starts that a lender's `header` announces."""
    *shape, count, _ = header.tolist()
    points = np.empty((columns, count), np.float32)
    rows = np.empty(count, np.uint32)
    starts = np.empty(math.prod(shape) + 1, np.uint32)
    return SortedPoints(points, rows, starts, bins._replace(shape=tuple(shape)))


def _padded(received: SortedPoints) -> SortedPoints:
    """Add the room that this processor's vectors read beyond the last point."""
    return received._replace(points=np.pad(received.points, ((0, 0), (0, WIDTH))))


def _in_threads(
    given: SortedPoints,
    interaction: Interaction,
    end: int,
    out: np.ndarray,
    threads: int,
    costs: np.ndarray | None = None,
) -> int:
    """The sums of the first points, up to `end`. Returns their candidates."""
    cuts = [0, end]
    if threads > 1:
        costs = cumulative_costs(given, interaction) if costs is None else costs
        shares = costs[-(-end // SAMPLING)] * np.arange(1, threads) / threads
        cuts[1:1] = [min(point_at(given, costs, share), end) for share in shares]

    def work(part: int, _: int) -> int:
        return sum_pairs(given, interaction, cuts[part], cuts[part + 1], out, _NO_SAMPLES)

    return sum(in_parts(threads, threads, work))


def shared_sums(
    comm: Communicator, given: SortedPoints, interaction: Interaction, out: np.ndarray
) -> int:
    """Write each point's sums into its row of `out`. Returns this rank's candidates. Collective."""
    if comm.size == 1:
        return _in_threads(given, interaction, len(given.rows), out, comm.threads)
    costs = cumulative_costs(given, interaction)
    mine = loans(comm.stacked(costs[-1]), comm.rank)
    lent = {
        loan.helper: (point_at(given, costs, loan.lo), point_at(given, costs, loan.hi))
        for loan in mine
        if loan.lender == comm.rank
    }
    messages = {helper: _message(given, *run) for helper, run in lent.items()}
    headers = {loan.lender: np.empty(5, np.int64) for loan in mine if loan.helper == comm.rank}
    comm.swap([(helper, message[0]) for helper, message in messages.items()], list(headers.items()))
    borrowed = {
        lender: _receive_buffers(header, len(given.points), given.bins)
        for lender, header in headers.items()
    }
    comm.swap(
        [(helper, array) for helper, message in messages.items() for array in message[1:]],
        [(lender, array) for lender, each in borrowed.items() for array in each[:3]],
    )
    del messages
    answers = {}
    for lender, header in headers.items():
        borrowed[lender] = _padded(borrowed[lender])
        answers[lender] = np.zeros((header[-1], out.shape[1]), np.float32)

    kept = min((lo for lo, _ in lent.values()), default=len(given.rows))
    candidates = _in_threads(given, interaction, kept, out, comm.threads, costs)
    for lender, each in borrowed.items():
        candidates += _in_threads(each, interaction, len(each.rows), answers[lender], comm.threads)
    returned = {r: np.empty((hi - lo, out.shape[1]), np.float32) for r, (lo, hi) in lent.items()}
    comm.swap(list(answers.items()), list(returned.items()))
    for helper, (lo, hi) in lent.items():
        rows = given.rows[lo:hi]
        out[rows[rows != GHOST]] = returned[helper][rows != GHOST]
    return candidates
