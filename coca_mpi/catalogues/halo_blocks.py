"""Distributes copies of particles among blocks of space, with margins of one linking length.

Positions and velocities become fixed-point integers, so that no later sum depends on its order.
"""

import math
import os
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np

from coca_mpi.initial.noise import uniform_by_id
from coca_mpi.io.files import writing
from coca_mpi.io.gadget import Batch
from coca_mpi.kernels.jit import exact_kernel, inline
from coca_mpi.kernels.threads import in_parts
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.regions import rank_grid
from coca_mpi.parallel.routing import in_rounds, route

T = TypeVar("T")
BOX_BITS = 31
BOX = 1 << BOX_BITS  # the box's side, in the unit of positions
KM_PER_S = 1024  # in the unit of velocities
# `x` is counted from the outer corner of the block's margin.
COPY = np.dtype([("id", np.uint64), ("x", np.uint32, 3), ("v", np.int32, 3)])
_FASTEST = float(1 << 30)
_ROUND = 1 << 17  # particles that a rank sends at once
_MOST_A_SIDE = 100  # blocks; each round goes through them all
# IDs (n,), positions (n, 3) in Mpc/h, and velocities (n, 3) in km/s.
ParticleArrays = tuple[np.ndarray, np.ndarray, np.ndarray] | Batch


@dataclass(frozen=True)
class Blocks:
    """A grid of blocks that fills the box, numbered in C order, and the ranks that own them.

    Each of a grid of `ranks` owns a grid of `each` blocks, unless the blocks are `scattered` at
    random among that many ranks. The `margin` is in the unit of positions.
    """

    ranks: tuple[int, ...]
    each: tuple[int, ...]
    margin: int
    scattered: int = 0

    @classmethod
    def of(cls, population: int, ranks: int, most: int, margin: int) -> "Blocks":
        """Cut a full box so that a block of the mean density has at most `most` particles."""
        grid = rank_grid(round(population ** (1 / 3)), ranks)
        each = [1, 1, 1]
        while population > most * ranks * math.prod(each):
            each[int(np.argmin(np.multiply(grid, each)))] += 1
        return cls(grid, tuple(each), margin)

    @classmethod
    def sparse(cls, population: float, ranks: int, most: int, margin: int) -> "Blocks":
        """Cut a box that is mostly empty, but would hold `population` if it were full."""
        side = min(math.ceil((population / most) ** (1 / 3)), _MOST_A_SIDE)
        return cls((1, 1, 1), (side,) * 3, margin, ranks)

    @property
    def grid(self) -> tuple[int, ...]:
        return tuple(a * b for a, b in zip(self.ranks, self.each, strict=True))

    def owners(self) -> np.ndarray:
        """Return the rank that owns each block."""
        if self.scattered:
            numbers = np.arange(math.prod(self.grid), dtype=np.uint64)
            return (uniform_by_id(numbers) * self.scattered).astype(np.int64)
        rank_indices = np.indices(self.grid).reshape(3, -1) // np.array(self.each)[:, None]
        return np.ravel_multi_index(tuple(rank_indices), self.ranks)

    def bounds(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        """Return a block's corner and its widths, each (3,), without the margin."""
        index = np.array(np.unravel_index(number, self.grid))
        grid = np.array(self.grid)
        lo = -(-index * BOX // grid)  # rounded up
        hi = -(-(index + 1) * BOX // grid)
        return lo, hi - lo


@inline
def _reached(x: int, margin: int, parts: int) -> range:
    """Return the blocks along an axis within `margin` of x, counted on past the box's edges."""
    return range((x - margin) * parts >> BOX_BITS, ((x + margin) * parts >> BOX_BITS) + 1)


@inline
def _in_block(x: int, index: int, margin: int, parts: int) -> tuple[int, int]:
    """Return the block that `index` is an image of, and x from the start of its margin."""
    block = index if 0 <= index < parts else index % parts  # which spares most divisions
    return block, x + margin + -index * BOX // parts


@exact_kernel
def _copy(
    ids: np.ndarray,
    x: np.ndarray,
    v: np.ndarray,
    grid: tuple[int, ...],
    margin: int,
    cursors: np.ndarray,
    copies: np.ndarray,
) -> None:
    """Put each copy at its block's cursor in `copies`, and advance that cursor.

    If `copies` is empty, the cursors only advance, and so count the copies.
    """
    for row in range(len(ids)):
        for i in _reached(x[row, 0], margin, grid[0]):
            a, along_x = _in_block(x[row, 0], i, margin, grid[0])
            for j in _reached(x[row, 1], margin, grid[1]):
                b, along_y = _in_block(x[row, 1], j, margin, grid[1])
                for k in _reached(x[row, 2], margin, grid[2]):
                    c, along_z = _in_block(x[row, 2], k, margin, grid[2])
                    block = (a * grid[1] + b) * grid[2] + c
                    if len(copies):
                        copy = copies[cursors[block]]
                        copy.id = ids[row]
                        copy.x[0] = along_x
                        copy.x[1] = along_y
                        copy.x[2] = along_z
                        for axis in range(3):
                            copy.v[axis] = v[row, axis]
                    cursors[block] += 1


def fixed_velocities(velocities: np.ndarray) -> np.ndarray:
    """Round velocities in km/s to the finder's own unit, as int32."""
    return np.rint(velocities * KM_PER_S).clip(-_FASTEST, _FASTEST).astype(np.int32, order="C")


def _copies(batch: ParticleArrays, size: float, blocks: Blocks) -> tuple[np.ndarray, np.ndarray]:
    """Return the copies in order of their block, and how many each block gets."""
    ids, positions, velocities = batch[:3]
    x = np.rint(np.multiply(positions, BOX / size, dtype=np.float64, order="C")).astype(np.int64)
    x &= BOX - 1
    v = fixed_velocities(velocities)
    arguments = np.array(ids, np.uint64), x, v, blocks.grid, blocks.margin
    counts = np.zeros(math.prod(blocks.grid), np.int64)
    _copy(*arguments, counts, np.empty(0, COPY))
    copies = np.empty(counts.sum(), COPY)
    _copy(*arguments, np.cumsum(counts) - counts, copies)
    return copies, counts


class BlockStore:
    """The copies in this rank's blocks, in memory or else in a nameless file in `folder`."""

    def __init__(self, folder: Path | None = None) -> None:
        self._folder = folder or Path()
        self._file = None
        if folder is not None:
            with writing(folder):
                self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        self._in_memory: dict[int, list[np.ndarray]] = defaultdict(list)
        self._in_file: dict[int, list[tuple[int, int]]] = defaultdict(list)  # offsets and bytes

    def blocks(self) -> set[int]:
        """Return the numbers of the blocks that have copies."""
        return {*self._in_memory, *self._in_file}

    def add(self, block: int, copies: np.ndarray) -> None:
        if self._file is None:
            self._in_memory[block].append(copies.view(np.uint8).copy())
            return
        self._in_file[block].append((self._file.tell(), copies.nbytes))
        with writing(self._folder):
            self._file.write(copies.view(np.uint8).data)
            self._file.flush()

    def take(self, block: int, keep: bool = False) -> np.ndarray:
        """Return a block's copies, and free their memory unless told to `keep` them."""
        if self._file is None:
            parts = self._in_memory[block] if keep else self._in_memory.pop(block)
        else:
            parts = [
                np.frombuffer(os.pread(self._file.fileno(), size, offset), np.uint8)
                for offset, size in self._in_file[block]
            ]
        return np.concatenate(parts).view(COPY)

    def close(self) -> None:
        if self._file is not None:
            with suppress(OSError):  # a write that failed has been reported
                self._file.close()


def _chunks(batches: Iterable[ParticleArrays]) -> Iterator[ParticleArrays]:
    for batch in batches:
        ids, positions, velocities = batch[:3]
        for start in range(0, len(ids), _ROUND):
            rows = slice(start, start + _ROUND)
            yield ids[rows], positions[rows], velocities[rows]


def distribute(
    comm: Communicator,
    batches: Iterable[ParticleArrays],
    size: float,
    blocks: Blocks,
    store: BlockStore,
) -> None:
    """Send copies of the particles to their blocks' owners, who add them to `store`. Collective.

    The box has a side of `size` Mpc/h. Ranks may have different numbers of batches.
    """
    owners = blocks.owners()
    nothing: ParticleArrays = np.empty(0, np.uint64), np.empty((0, 3)), np.empty((0, 3))
    for batch in in_rounds(comm, _chunks(batches), nothing):
        copies, counts = _copies(batch, size, blocks)
        (numbers,) = np.nonzero(counts)
        # The copies travel as 64-bit words, since NumPy moves records slowly.
        words = copies.view(np.uint64).reshape(-1, COPY.itemsize // 8)
        (words,) = route(comm, np.repeat(owners, counts), words)
        numbers, counts = route(comm, owners[numbers], numbers, counts[numbers])
        with comm.sharing_errors():
            for number, stop, count in zip(numbers, np.cumsum(counts), counts, strict=True):
                store.add(int(number), words[stop - count : stop].reshape(-1))


def for_each_block(threads: int, blocks: set[int], work: Callable[[int], T]) -> list[T]:
    """Call `work` with each block's number, on several threads; return the results in order."""
    numbers = sorted(blocks)
    shares = in_parts(threads, len(numbers), lambda lo, hi: [work(n) for n in numbers[lo:hi]])
    return [result for share in shares for result in share]
