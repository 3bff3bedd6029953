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
        (i, j, k) = corner
        (a, b, c) = self.shape
        return array[i : i + a, j : j + b, k : k + c]


def overlaps(held: Region, wanted: Region, side: int) -> tuple[Overlap, ...]:
    """Every overlap of `wanted` with a periodic image of `held`."""
    axes = []
    for lo, hi, want_lo, want_hi in zip(*held, *wanted, strict=True):
        runs = []
        for image in range((want_lo - hi) // side + 1, (want_hi - lo - 1) // side + 1):
            start = max(lo + image * side, want_lo)
            stop = min(hi + image * side, want_hi)
            if stop > start:
                runs.append((start - image * side - lo, start - want_lo, stop - start))
        if not runs:
            return ()
        axes.append(runs)
    return tuple(Overlap(*zip(*runs, strict=True)) for runs in itertools.product(*axes))


def _halved(piece: Overlap, limit: int) -> Iterator[Overlap]:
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
    room = 0
    for whole in pieces:
        for piece in _halved(whole, limit):
            if math.prod(piece.shape) > room:
                grouped.append([])
                room = limit
            grouped[-1].append(piece)
            room -= math.prod(piece.shape)
    return grouped


def _message(bundle: list[Overlap], like: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """A flat buffer for a bundle, and its view for each piece."""
    shapes = [piece.shape + like.shape[3:] for piece in bundle]
    edges = [0, *itertools.accumulate(map(math.prod, shapes))]
    buffer = np.empty(edges[-1], like.dtype)
    spans = zip(itertools.pairwise(edges), shapes, strict=True)
    return buffer, [buffer[start:stop].reshape(shape) for (start, stop), shape in spans]


@lru_cache(maxsize=256)
def _own_pieces(
    held: Region, wanted: Region, side: int, nested: bool
) -> list[tuple[tuple[slice, ...], tuple[slice, ...]]]:
    """Where in a rank's source and target each piece lies that it gives to itself."""

    def slices(corner: tuple[int, ...], shape: tuple[int, ...]) -> tuple[slice, ...]:
        return tuple(slice(lo, lo + length) for lo, length in zip(corner, shape, strict=True))

    pieces = list(overlaps(held, wanted, side))
    if nested:
        shift = np.subtract(held.lo, wanted.lo)
        moved = (each for each in pieces if np.any(np.subtract(each.target, each.source) != shift))
        # NumPy would buffer the whole of a piece that may overlap its target.
        pieces = [part for each in moved for part in _halved(each, 1 << 16)]
    return [(slices(each.source, each.shape), slices(each.target, each.shape)) for each in pieces]


Links = list[tuple[int, list[list[Overlap]]]]  # each partner, and the messages between them


@lru_cache(maxsize=32)
def exchange_plan(
    held: Layout, wanted: Layout, side: int, rank: int, limit: int
) -> tuple[Links, Links]:
    """What a rank sends and what it receives, in messages of at most `limit` points."""
    mine = held[rank]
    my_wish = wanted[rank]
    receivers, senders = (
        [peer for peer in layout.meeting(region, side) if peer != rank]
        for layout, region in ((wanted, mine), (held, my_wish))
    )
    return (
        [(peer, bundles(overlaps(mine, wanted[peer], side), limit)) for peer in receivers],
        [(peer, bundles(overlaps(held[peer], my_wish, side), limit)) for peer in senders],
    )


def gathered(comm: Communicator, region: Region) -> Layout:
    """Every rank's region. Collective."""
    return Layout(comm.stacked(region))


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

    def deliver(view: np.ndarray, values: np.ndarray) -> None:
        if add:
            view += values
        else:
            view[...] = values

    limit = max(1, comm.round_bytes // (source.itemsize * math.prod(source.shape[3:])))
    outgoing, incoming = exchange_plan(held, wanted, side, comm.rank, limit)
    for turn in range(max((len(messages) for _, messages in outgoing + incoming), default=0)):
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
        comm.swap(sends, receives)
        for piece, view in arrivals:
            deliver(piece.of(target, piece.target), view)

    for origin, destination in _own_pieces(held[comm.rank], wanted[comm.rank], side, nested):
        deliver(target[destination], source[origin])


def redistribute(
    comm: Communicator, side: int, held: Layout, fields: np.ndarray, wanted: Layout
) -> np.ndarray:
    """Fields of shape (C, *held) as (C, *wanted); the same array if nothing has to move."""
    if held == wanted:
        return fields
    moved = np.empty((len(fields), *wanted[comm.rank].shape), fields.dtype)
    for source, target in zip(fields, moved, strict=True):
        exchange(comm, side, held, source, wanted, target)
    return moved
