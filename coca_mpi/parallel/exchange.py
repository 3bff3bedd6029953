"""Move the overlaps between the regions of a periodic grid that ranks hold and want."""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.regions import Layout, Region


class Overlap(NamedTuple):
    """One box of points: its corner in the source array, in the target array, and its shape."""

    source: tuple[int, ...]
    target: tuple[int, ...]
    shape: tuple[int, ...]

    def of(self, array: np.ndarray, corner: tuple[int, ...]) -> np.ndarray:
        """Return the view of this box in `array`, given its `source` or `target` corner."""
        i, j, k = corner
        a, b, c = self.shape
        return array[i : i + a, j : j + b, k : k + c]


def overlaps(held: Region, wanted: Region, side: int) -> tuple[Overlap, ...]:
    """Find every overlap of `wanted` with an image of `held`, on a grid of period `side`."""
    axes = []
    for lo, hi, want_lo, want_hi in zip(held.lo, held.hi, wanted.lo, wanted.hi, strict=True):
        runs = []  # each has its start in the source, its start in the target, and its length
        for image in range((want_lo - hi) // side + 1, (want_hi - lo - 1) // side + 1):
            start = max(lo + image * side, want_lo)
            stop = min(hi + image * side, want_hi)
            if stop > start:
                runs.append((start - image * side - lo, start - want_lo, stop - start))
        if not runs:
            return ()
        axes.append(runs)
    return tuple(Overlap(*zip(x, y, z, strict=True)) for x, y, z in itertools.product(*axes))


def _halved(piece: Overlap, limit: int) -> Iterator[Overlap]:
    """Halve a piece again and again, until no part has more than `limit` points."""
    if math.prod(piece.shape) <= limit:
        yield piece
        return
    axis = next(axis for axis, length in enumerate(piece.shape) if length > 1)
    half = piece.shape[axis] // 2
    for skip, length in ((0, half), (half, piece.shape[axis] - half)):
        source, target, shape = map(list, piece)
        source[axis] += skip
        target[axis] += skip
        shape[axis] = length
        yield from _halved(Overlap(tuple(source), tuple(target), tuple(shape)), limit)


def bundles(pieces: Sequence[Overlap], limit: int) -> list[list[Overlap]]:
    """Group pieces into messages of at most `limit` points, cutting any that are larger."""
    grouped: list[list[Overlap]] = []
    points_left = 0
    for whole in pieces:
        for piece in _halved(whole, limit):
            if math.prod(piece.shape) > points_left:
                grouped.append([])
                points_left = limit
            grouped[-1].append(piece)
            points_left -= math.prod(piece.shape)
    return grouped


def _message(bundle: list[Overlap], like: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """Allocate a flat buffer for a bundle, and return it with a view for each piece."""
    shapes = [piece.shape + like.shape[3:] for piece in bundle]
    edges = [0, *itertools.accumulate(map(math.prod, shapes))]
    buffer = np.empty(edges[-1], like.dtype)
    spans = zip(itertools.pairwise(edges), shapes, strict=True)
    return buffer, [buffer[start:stop].reshape(shape) for (start, stop), shape in spans]


@lru_cache(maxsize=256)
def _own_pieces(held: Region, wanted: Region, side: int, nested: bool) -> Sequence[Overlap]:
    """Find the pieces that a rank copies from its own source to its own target."""
    pieces = overlaps(held, wanted, side)
    if not nested:
        return pieces
    shift = np.subtract(held.lo, wanted.lo)
    moved = (each for each in pieces if np.any(np.subtract(each.target, each.source) != shift))
    # NumPy would buffer the whole of a piece that may overlap its target.
    return [part for each in moved for part in _halved(each, 1 << 16)]


Links = list[tuple[int, list[list[Overlap]]]]  # each peer's rank, and the pieces in each message


@lru_cache(maxsize=32)
def exchange_plan(
    held: Layout, wanted: Layout, side: int, rank: int, limit: int
) -> tuple[Links, Links]:
    """Plan what a rank sends and what it receives, in messages of at most `limit` points."""
    own_held = held[rank]
    own_wanted = wanted[rank]
    sends = [
        (peer, bundles(overlaps(own_held, wanted[peer], side), limit))
        for peer in wanted.overlapping(own_held, side)
        if peer != rank
    ]
    receives = [
        (peer, bundles(overlaps(held[peer], own_wanted, side), limit))
        for peer in held.overlapping(own_wanted, side)
        if peer != rank
    ]
    return sends, receives


def gathered(comm: Communicator, region: Region) -> Layout:
    """Return the layout of every rank's region. Collective."""
    return Layout(comm.allgather_ints(region))


def exchange(
    comm: Communicator,
    side: int,
    held: Layout,
    source: np.ndarray,
    wanted: Layout,
    target: np.ndarray,
    *,
    add: bool = False,
    nested: bool = False,
) -> None:
    """Copy, or add, what every rank holds into what every rank wants. Collective.

    `source` and `target` are this rank's arrays, with three grid axes first and any others after.
    With `nested`, one of them is a view into the other, and the points that they share are left
    alone. Sums are made in a fixed order.
    """

    def deliver(piece: Overlap, values: np.ndarray) -> None:
        view = piece.of(target, piece.target)
        if add:
            view += values
        else:
            view[...] = values

    limit = max(1, comm.round_bytes // (source.itemsize * math.prod(source.shape[3:])))
    outgoing, incoming = exchange_plan(held, wanted, side, comm.rank, limit)
    rounds = max((len(messages) for _, messages in outgoing + incoming), default=0)
    for turn in range(rounds):
        sends = []
        receives = []
        arrivals = []
        for peer, messages in outgoing:
            if turn < len(messages):
                buffer, views = _message(messages[turn], source)
                for piece, view in zip(messages[turn], views, strict=True):
                    view[...] = piece.of(source, piece.source)
                sends.append((peer, buffer))
        for peer, messages in incoming:
            if turn < len(messages):
                buffer, views = _message(messages[turn], target)
                arrivals += list(zip(messages[turn], views, strict=True))
                receives.append((peer, buffer))
        comm.send_receive(sends, receives)
        for piece, view in arrivals:
            deliver(piece, view)

    for piece in _own_pieces(held[comm.rank], wanted[comm.rank], side, nested):
        deliver(piece, piece.of(source, piece.source))


def redistribute(
    comm: Communicator, side: int, held: Layout, fields: np.ndarray, wanted: Layout
) -> np.ndarray:
    """Move fields (components, *held shape) to (components, *wanted shape). Collective.

    If the layouts are equal, `fields` itself is returned.
    """
    if held == wanted:
        return fields
    moved = np.empty((len(fields), *wanted[comm.rank].shape), fields.dtype)
    for source, target in zip(fields, moved, strict=True):
        exchange(comm, side, held, source, wanted, target)
    return moved
