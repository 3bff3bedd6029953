"""Periodic fields too large for memory, in files that many processes write and read parts of.

A file holds a JSON header and then bricks. A brick is one channel of a column along z, followed by
its checksums. One process writes it, and it starts on a page of its own, since an NFS client
rewrites whole pages. Version 1 was a plain .npy file: one brick a channel, and no checksums.
"""

import itertools
import json
import math
import mmap
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from coca_mpi.io.archives import Damaged, reading
from coca_mpi.io.files import PAGE, sync, write_at, writing
from coca_mpi.parallel.exchange import overlaps
from coca_mpi.parallel.regions import Region

_RUN = 64  # values along z that share a checksum, so that a tile checks little more than it reads
_MAPPED = 32 << 20  # bytes; pages that were read count as our memory until they are given back
Form = tuple[tuple[int, ...], DTypeLike, tuple[int, ...]]  # the shape, the type, a brick's widths


def _checksums(values: np.ndarray) -> np.ndarray:
    """Return the sum of the bits of each run along z, plus one, so that unwritten zeros fail."""
    words = values.view(f"u{values.itemsize}")
    starts = np.arange(0, words.shape[-1], _RUN)
    return np.add.reduceat(words, starts, axis=-1, dtype=words.dtype) + 1


def _stored_form(path: Path) -> tuple[Form, int]:
    """Return the form of the field in a file, and the offset of its first brick in bytes."""
    with reading(path):
        if path.suffix == ".npy":
            array = np.load(path, mmap_mode="r", allow_pickle=False)
            return (array.shape, array.dtype, array.shape[1:3]), array.offset
        with open(path, "rb") as file:
            header = json.loads(file.readline(PAGE))
        return (tuple(header["shape"]), np.dtype(header["dtype"]), tuple(header["brick"])), PAGE


class DiskField:
    """An array of shape (channels, n, n, depth), in bricks that are `brick` wide in x and y.

    Its shape, type and bricks are read from the file, unless they are given as `form`.
    """

    def __init__(self, path: Path, form: Form | None = None) -> None:
        self.path = path
        self._has_checksums = path.suffix != ".npy"
        self._written = False
        self._start = PAGE
        if form is None:
            form, self._start = _stored_form(path)
        self.shape, dtype, self.brick = form
        self.dtype = np.dtype(dtype)
        channels, side, _, depth = self.shape
        self._grid = (channels, *(math.ceil(side / width) for width in self.brick))
        self._row_length = depth
        if self._has_checksums:
            self._row_length += math.ceil(depth / _RUN)  # a row's checksums follow its values
        self._plane_bytes = self.brick[1] * self._row_length * self.dtype.itemsize
        self._brick_bytes = self.brick[0] * self._plane_bytes
        if self._has_checksums:
            self._brick_bytes += -self._brick_bytes % PAGE
        self._length = self._start + math.prod(self._grid) * self._brick_bytes

    def create(self) -> None:
        """Create an empty file, in place of any that is there."""
        header = {"shape": self.shape, "brick": self.brick, "dtype": self.dtype.str}
        with writing(self.path), open(self.path, "wb") as file:
            file.write(json.dumps(header).encode() + b"\n")
            file.truncate(self._length)
        self._written = True

    def _offset(self, channel: int, x: int, y: int) -> int:
        """Return the offset in bytes of the brick that holds the row at (x, y)."""
        index = channel, x // self.brick[0], y // self.brick[1]
        return self._start + int(np.ravel_multi_index(index, self._grid)) * self._brick_bytes

    def _cut(self, region: Region) -> Iterator[Region]:
        """Cut a region inside the field into parts that lie in one brick and are small to map."""
        planes = max(1, _MAPPED // self._plane_bytes)
        edges = [
            {lo, hi, *range(lo + -lo % width, hi, width)}
            for lo, hi, width in zip(*region, self.brick, strict=False)
        ]
        edges[0].update(range(region.lo[0], region.hi[0], planes))
        for xs, ys in itertools.product(*(itertools.pairwise(sorted(each)) for each in edges)):
            yield Region((xs[0], ys[0], region.lo[2]), (xs[1], ys[1], region.hi[2]))

    def _read_part(self, memory: mmap.mmap, channel: int, part: Region) -> np.ndarray:
        """Return a view of one part that `_cut` gave, once its checksums are verified."""
        x, y, near = part.lo
        nx, ny, _ = part.shape
        far = part.hi[2]
        depth = self.shape[3]
        offset = self._offset(channel, x, y)
        brick = np.ndarray((*self.brick, self._row_length), self.dtype, memory, offset)
        rows = brick[x % self.brick[0] :, y % self.brick[1] :][:nx, :ny]
        if self._has_checksums:
            first = near // _RUN
            last = math.ceil(far / _RUN)
            found = _checksums(rows[..., first * _RUN : min(last * _RUN, depth)])
            if (found != rows[..., depth + first : depth + last].view(found.dtype)).any():
                raise Damaged(f"{self.path} is damaged (a checksum does not match)")
        return rows[..., near:far]

    def read(self, region: Region, channels: slice = slice(None)) -> np.ndarray:
        """Return a region's values, (channels, *region.shape). It may reach past the edges."""
        chosen = range(self.shape[0])[channels]
        out = np.empty((len(chosen), *region.shape), self.dtype)
        with reading(self.path), open(self.path, "rb") as file:
            memory = mmap.mmap(file.fileno(), self._length, access=mmap.ACCESS_READ)
        for piece in overlaps(Region((0, 0, 0), self.shape[1:]), region, self.shape[1]):
            stored = Region(piece.source, tuple(np.add(piece.source, piece.shape).tolist()))
            for part in self._cut(stored):
                for channel, target in zip(chosen, out, strict=True):
                    values = self._read_part(memory, channel, part)
                    piece.of(target, piece.target)[part.within(stored)] = values
                    memory.madvise(mmap.MADV_DONTNEED)
        return out

    def write(self, channel: int, corner: tuple[int, int], values: np.ndarray) -> None:
        """Store `values`, (channels, x, y, depth), as the bricks at `corner` from `channel` on.

        It uses no memory map, for which a full disk would be a crash rather than an error.
        """
        depth = self.shape[3]
        rows = np.empty((values.shape[2], self._row_length), self.dtype)
        self._written = True
        with writing(self.path), open(self.path, "r+b") as file:
            for index, brick in enumerate(values, channel):
                offset = self._offset(index, *corner)
                for x, plane in enumerate(brick):
                    rows[:, :depth] = plane
                    rows[:, depth:] = _checksums(rows[:, :depth]).view(self.dtype)
                    write_at(file, offset + x * self._plane_bytes, rows)

    def sync(self) -> None:
        """Flush to the disk what this process has written."""
        if self._written:
            with writing(self.path), open(self.path, "r+b") as file:
                sync(file)
            self._written = False
