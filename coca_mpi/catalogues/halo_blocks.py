"""Deals copies of particles into blocks of space, each with a margin of one linking length.

Positions and velocities become whole numbers, so that no later sum depends on its order.
"""

import math
import os
import tempfile
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from coca_mpi.initial.noise import uniform_by_id
from coca_mpi.io.files import writing
from coca_mpi.kernels.jit import exact_kernel, inline
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.regions import rank_grid
from coca_mpi.parallel.routing import route

BOX_BITS = 31
BOX = 1 << BOX_BITS  # the box's side, in the unit of positions
KM_PER_S = 1024  # in the unit of velocities
# `x` is counted from the outer corner of the block's margin.
COPY = np.dtype([("id", np.uint64), ("x", np.uint32, 3), ("v", np.int32, 3)])
_FASTEST = float(1 << 30)
_ROUND = 1 << 17  # particles that a rank deals at once
_MOST_A_SIDE = 100  # blocks; each round of dealing goes through them all


@dataclass(frozen=True)
class Blocks:
    """Each of a grid of `ranks` has a grid of `each` blocks. They are numbered in C order.

    Or else the blocks are `scattered` among so many ranks.
    """

    ranks: tuple[int, ...]
    each: tuple[int, ...]
    margin: int
    scattered: int = 0

    @classmethod
    def of(cls, population: int, ranks: int, most: int, margin: int) -> "Blocks":
        """With at most `most` particles in a block of the mean density."""
        grid = rank_grid(round(population ** (1 / 3)), ranks)
        each = [1, 1, 1]
        while population > most * ranks * math.prod(each):
            each[int(np.argmin(np.multiply(grid, each)))] += 1
        return cls(grid, tuple(each), margin)

    @classmethod
    def sparse(cls, population: float, ranks: int, most: int, margin: int) -> "Blocks":
        """For a box that is mostly empty, but would hold `population` if it were full."""
        side = min(math.ceil((population / most) ** (1 / 3)), _MOST_A_SIDE)
        return cls((1, 1, 1), (side,) * 3, margin, ranks)

    @property
    def grid(self) -> tuple[int, ...]:
        return tuple(a * b for a, b in zip(self.ranks, self.each, strict=True))

    def owners(self) -> np.ndarray:
        if self.scattered:
            numbers = np.arange(math.prod(self.grid), dtype=np.uint64)
            return (uniform_by_id(numbers) * self.scattered).astype(np.int64)
        places = np.indices(self.grid).reshape(3, -1) // np.array(self.each)[:, None]
        return np.ravel_multi_index(tuple(places), self.ranks)

    def bounds(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        """A block's corner and its widths, without the margin."""
        place = np.array(np.unravel_index(number, self.grid))
        grid = np.array(self.grid)
        lo, hi = -(-place * BOX // grid), -(-(place + 1) * BOX // grid)
        return lo, hi - lo


@inline
def _reached(x: int, margin: int, parts: int) -> range:
    """The blocks along an axis that are within `margin` of x, counted on past the box's edges."""
    return range((x - margin) * parts >> BOX_BITS, ((x + margin) * parts >> BOX_BITS) + 1)


@inline
def _in_block(x: int, index: int, margin: int, parts: int) -> tuple[int, int]:
    """The block that `index` is an image of, and x from the start of its margin."""
    return index if 0 <= index < parts else index % parts, x + margin + -index * BOX // parts


@exact_kernel
def _copy(
    ids: np.ndarray,
    x: np.ndarray,
    v: np.ndarray,
    grid: tuple[int, ...],
    margin: int,
    places: np.ndarray,
    copies: np.ndarray,
) -> None:
    """Put each copy at its block's place in `copies`, and advance that place. With no room for
    copies, only advance."""
    for row in range(len(ids)):
        for i in _reached(x[row, 0], margin, grid[0]):
            a, along_x = _in_block(x[row, 0], i, margin, grid[0])
            for j in _reached(x[row, 1], margin, grid[1]):
                b, along_y = _in_block(x[row, 1], j, margin, grid[1])
                for k in _reached(x[row, 2], margin, grid[2]):
                    c, along_z = _in_block(x[row, 2], k, margin, grid[2])
                    block = (a * grid[1] + b) * grid[2] + c
                    if len(copies):
                        copy = copies[places[block]]
                        copy.id = ids[row]
                        copy.x[0] = along_x
                        copy.x[1] = along_y
                        copy.x[2] = along_z
                        copy.v[0], copy.v[1], copy.v[2] = v[row, 0], v[row, 1], v[row, 2]
                    places[block] += 1


def _copies(batch: Sequence[Any], size: float, blocks: Blocks) -> tuple[np.ndarray, np.ndarray]:
    """The copies in order of their block, and how many each block gets."""
    ids, positions, velocities = batch
    x = np.rint(np.multiply(positions, BOX / size, dtype=np.float64, order="C")).astype(np.int64)
    x &= BOX - 1
    v = np.rint(velocities * KM_PER_S).clip(-_FASTEST, _FASTEST).astype(np.int32, order="C")
    layout = np.array(ids, np.uint64), x, v, blocks.grid, blocks.margin
    counts = np.zeros(math.prod(blocks.grid), np.int64)
    _copy(*layout, counts, np.empty(0, COPY))
    copies = np.empty(counts.sum(), COPY)
    _copy(*layout, np.cumsum(counts) - counts, copies)
    return copies, counts


class Shelves:
    """The copies in this rank's blocks, in memory or else in a nameless file in `folder`."""

    def __init__(self, folder: Path | None = None) -> None:
        self._folder = folder or Path()
        self._file = None
        if folder is not None:
            with writing(folder):
                self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        self.parts: dict[int, list[Any]] = defaultdict(list)  # copies, or their offset and bytes

    def add(self, block: int, copies: np.ndarray) -> None:
        if self._file is None:
            self.parts[block].append(copies.view(np.uint8).copy())
            return
        self.parts[block].append((self._file.tell(), copies.nbytes))
        with writing(self._folder):
            self._file.write(copies.view(np.uint8).data)
            self._file.flush()

    def take(self, block: int, keep: bool = False) -> np.ndarray:
        parts = self.parts[block] if keep else self.parts.pop(block)
        if self._file is not None:
            descriptor = self._file.fileno()
            parts = [np.frombuffer(os.pread(descriptor, n, at), np.uint8) for at, n in parts]
        return np.concatenate(parts).view(COPY)

    def close(self) -> None:
        if self._file is not None:
            with suppress(OSError):  # a write that failed has been reported
                self._file.close()


def _rounds(batches: Iterable[Sequence[Any]]) -> Iterator[list[np.ndarray]]:
    for batch in batches:
        for start in range(0, len(batch[0]), _ROUND):
            yield [values[start : start + _ROUND] for values in batch[:3]]


def deal(
    comm: Communicator,
    batches: Iterable[Sequence[Any]],
    size: float,
    blocks: Blocks,
    shelves: Shelves,
) -> None:
    """Ranks may have different numbers of batches. Collective."""
    owners = blocks.owners()
    rounds = _rounds(batches)
    nothing = [np.empty(0, np.uint64), np.empty((0, 3)), np.empty((0, 3))]
    while True:
        with comm.sharing_errors():
            batch = next(rounds, nothing)
        if not comm.any(batch is not nothing):
            return
        copies, counts = _copies(batch, size, blocks)
        (numbers,) = np.nonzero(counts)
        # As plain words, since NumPy moves records slowly.
        words = copies.view(np.uint64).reshape(-1, COPY.itemsize // 8)
        (words,) = route(comm, np.repeat(owners, counts), words)
        numbers, counts = route(comm, owners[numbers], numbers, counts[numbers])
        with comm.sharing_errors():
            for number, stop, count in zip(numbers, np.cumsum(counts), counts, strict=True):
                shelves.add(int(number), words[stop - count : stop].reshape(-1))
