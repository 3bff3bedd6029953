"""Shares the pair sums by their cost, among ranks and among a rank's threads.

A rank with more than the mean lends runs of its sorted points, with the planes of columns around
them, to ranks with less. A group's sums do not depend on who makes them, since a pair
across a cut is taken on both sides.
"""

import math
from typing import NamedTuple

import numpy as np

from coca_mpi.gravity.interactions import Interaction
from coca_mpi.gravity.pair_kernel import GROUP
from coca_mpi.gravity.pairs import SAMPLING, sampled_candidates, sum_pairs
from coca_mpi.gravity.sorting import GHOST, Bins, SortedPoints
from coca_mpi.kernels.threads import in_parts
from coca_mpi.parallel.communicator import Communicator

_OVERHEAD = 200  # what a point costs besides its candidates, in candidates
_GHOST_DISCOUNT = 3  # a ghost's candidates, over those that are paired with it
_TOLERANCE = 0.03  # of the mean cost; less is not worth lending


class Loan(NamedTuple):
    """The lender's points whose cumulative cost lies from `lo` to `hi`."""

    lender: int
    borrower: int
    lo: int
    hi: int


def cumulative_costs(sorted_points: SortedPoints) -> np.ndarray:
    """Estimate the cost, in candidates, up to every `SAMPLING`th point and up to the end."""
    samples = sampled_candidates(sorted_points)
    is_ghost = sorted_points.rows[::SAMPLING] == GHOST
    samples[is_ghost] //= _GHOST_DISCOUNT
    return np.append(0, np.cumsum(samples + _OVERHEAD))


def loans(totals: np.ndarray, rank: int) -> list[Loan]:
    """Return the loans that a rank takes part in, given every rank's total cost.

    The surpluses are laid end to end beside the spare capacities, and each overlap is a loan.
    """
    mean = -(-int(totals.sum()) // len(totals))
    surplus = np.where(totals > (1 + _TOLERANCE) * mean, totals - mean, 0)
    spare = np.maximum(mean - totals, 0)
    offered = np.cumsum(surplus)
    taken = np.cumsum(spare)
    everyone = np.arange(len(totals))
    lenders = rank if surplus[rank] else everyone
    borrowers = everyone if surplus[rank] else rank
    lo = np.maximum((offered - surplus)[lenders], (taken - spare)[borrowers])
    hi = np.minimum(offered[lenders], taken[borrowers])
    shift = (totals - offered)[lenders]  # a lender keeps its first points
    table = np.stack(np.broadcast_arrays(lenders, borrowers, lo + shift, hi + shift), axis=1)
    return [Loan(*row) for row in table[hi > lo].tolist()]


def point_at(sorted_points: SortedPoints, costs: np.ndarray, cost: float) -> int:
    """Return the start of a group, near where the cumulative cost has that value."""
    if cost >= costs[-1]:
        return len(sorted_points.rows)
    point = SAMPLING * (int(np.searchsorted(costs, cost, "right")) - 1)
    columns = sorted_points.starts[:: sorted_points.bins.shape[2]]
    column_start = int(columns[np.searchsorted(columns, point, "right") - 1])
    return point - (point - column_start) % GROUP


def _message(sorted_points: SortedPoints, lo: int, hi: int) -> list[np.ndarray]:
    """Pack what a borrower needs to sum points `lo` to `hi`: a header, points, rows and starts."""
    length, across, depth = sorted_points.bins.shape
    per_plane = across * depth  # bins
    planes = sorted_points.starts[::per_plane]
    first, last = np.searchsorted(planes, [lo, max(lo, hi - 1)], "right") - 1
    first = max(first - 1, 0)
    end = min(last + 2, length)
    begin = int(planes[first])
    stop = int(planes[end])
    rows = np.full(stop - begin, GHOST)
    is_ghost = sorted_points.rows[lo:hi] == GHOST
    rows[lo - begin : hi - begin] = np.where(is_ghost, GHOST, np.arange(hi - lo))
    starts = sorted_points.starts[first * per_plane : end * per_plane + 1] - np.uint32(begin)
    header = np.array([end - first, across, depth, stop - begin, lo - begin, hi - begin], np.int64)
    return [header, np.ascontiguousarray(sorted_points.points[:, begin:stop]), rows, starts]


def _receive_buffers(header: np.ndarray, columns: int, bins: Bins) -> SortedPoints:
    """Allocate arrays for the points, rows and starts that a lender's `header` announces."""
    *shape, count, _, _ = header.tolist()
    points = np.empty((columns, count), np.float32)
    rows = np.empty(count, np.uint32)
    starts = np.empty(math.prod(shape) + 1, np.uint32)
    return SortedPoints(points, rows, starts, bins._replace(shape=tuple(shape)))


def _in_threads(
    sorted_points: SortedPoints,
    interaction: Interaction,
    lo: int,
    hi: int,
    out: np.ndarray,
    threads: int,
) -> int:
    """Sum the pairs of the points from `lo` to `hi`, and return the number that were tried."""
    cuts = [lo]
    if threads > 1:
        costs = cumulative_costs(sorted_points)
        shares = np.linspace(costs[lo // SAMPLING], costs[-(-hi // SAMPLING)], threads + 1)
        cuts += [min(max(point_at(sorted_points, costs, share), lo), hi) for share in shares[1:-1]]
    cuts.append(hi)

    def work(part: int, _: int) -> int:
        return sum_pairs(sorted_points, interaction, cuts[part], cuts[part + 1], out)

    return sum(in_parts(threads, threads, work))


def shared_sums(
    comm: Communicator, sorted_points: SortedPoints, interaction: Interaction, out: np.ndarray
) -> int:
    """Write each point's sums into its row of `out`. Returns this rank's candidates. Collective."""
    count = len(sorted_points.rows)
    if comm.size == 1:
        return _in_threads(sorted_points, interaction, 0, count, out, comm.threads)

    # Agree on the loans, and send their points.
    costs = cumulative_costs(sorted_points)
    own_loans = loans(comm.allgather_ints(costs[-1]), comm.rank)
    lent = {
        loan.borrower: (
            point_at(sorted_points, costs, loan.lo),
            point_at(sorted_points, costs, loan.hi),
        )
        for loan in own_loans
        if loan.lender == comm.rank
    }
    messages = {borrower: _message(sorted_points, *run) for borrower, run in lent.items()}
    headers = {
        loan.lender: np.empty(6, np.int64) for loan in own_loans if loan.borrower == comm.rank
    }
    comm.send_receive(
        [(borrower, message[0]) for borrower, message in messages.items()], list(headers.items())
    )
    borrowed = {
        lender: _receive_buffers(header, len(sorted_points.points), sorted_points.bins)
        for lender, header in headers.items()
    }
    comm.send_receive(
        [(borrower, array) for borrower, message in messages.items() for array in message[1:]],
        [(lender, array) for lender, each in borrowed.items() for array in each[:3]],
    )
    del messages

    # Sum the points that were kept and those that were borrowed, and return the latter.
    kept = min((lo for lo, _ in lent.values()), default=count)
    candidates = _in_threads(sorted_points, interaction, 0, kept, out, comm.threads)
    replies = {}
    for lender, each in borrowed.items():
        lo, hi = headers[lender][-2:].tolist()
        replies[lender] = np.zeros((hi - lo, out.shape[1]), np.float32)
        candidates += _in_threads(each, interaction, lo, hi, replies[lender], comm.threads)
    returned = {
        borrower: np.empty((hi - lo, out.shape[1]), np.float32)
        for borrower, (lo, hi) in lent.items()
    }
    comm.send_receive(list(replies.items()), list(returned.items()))
    for borrower, (lo, hi) in lent.items():
        rows = sorted_points.rows[lo:hi]
        out[rows[rows != GHOST]] = returned[borrower][rows != GHOST]
    return candidates
