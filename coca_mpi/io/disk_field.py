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
from typing import Any

import numpy as np

from coca_mpi.io.archives import Damaged, reading
from coca_mpi.io.files import sync, writing
from coca_mpi.io.raw_hdf5 import write_at
from coca_mpi.parallel.exchange import overlaps
from coca_mpi.parallel.regions import Region

PAGE = 1 << 16  # bytes; the largest that clusters use
_RUN = 64  # values along z that share a checksum, so that a tile checks little more than it reads
_MAPPED = 32 << 20  # bytes; pages that were read count as our memory until they are given back
Form = tuple[tuple[int, ...], Any, tuple[int, ...]]


def _checksums(values: np.ndarray) -> np.ndarray:
    """The sum of the bits of each run along z, plus one, so that unwritten zeros fail."""
    words = values.view(f"u{values.itemsize}")
    starts = np.arange(0, words.shape[-1], _RUN)
    return np.add.reduceat(words, starts, axis=-1, dtype=words.dtype) + 1


def _stored_form(path: Path) -> tuple[Form, int]:
    """With the offset of the first brick."""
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
        self.path, self._checked, self._written = path, path.suffix != ".npy", False
        (self.shape, dtype, self.brick), self._start = (form, PAGE) if form else _stored_form(path)
        self.dtype = np.dtype(dtype)
        channels, side, _, depth = self.shape
        self._grid = (channels, *(-(-side // width) for width in self.brick))
        self._row = depth + self._checked * -(-depth // _RUN)  # a row's checksums follow its values
        self._stride = math.prod(self.brick) * self._row * self.dtype.itemsize
        if self._checked:
            self._stride += -self._stride % PAGE
        self._length = self._start + math.prod(self._grid) * self._stride

    def create(self) -> None:
        """An empty file, in place of any that is there."""
        header = {"shape": self.shape, "brick": self.brick, "dtype": self.dtype.str}
        with writing(self.path), open(self.path, "wb") as file:
            file.write(json.dumps(header).encode() + b"\n")
            file.truncate(self._length)
        self._written = True

    def _offset(self, channel: int, x: int, y: int) -> int:
        """Of the brick that holds the row at (x, y)."""
        place = channel, x // self.brick[0], y // self.brick[1]
        return self._start + int(np.ravel_multi_index(place, self._grid)) * self._stride

    def _cut(self, region: Region) -> Iterator[Region]:
        """A region inside the field, in parts that lie in one brick and are small enough to map."""
        planes = max(1, _MAPPED // (self.brick[1] * self._row * self.dtype.itemsize))
        edges = [
            {lo, hi, *range(lo + -lo % width, hi, width)}
            for lo, hi, width in zip(*region, self.brick, strict=False)
        ]
        edges[0].update(range(region.lo[0], region.hi[0], planes))
        for xs, ys in itertools.product(*(itertools.pairwise(sorted(each)) for each in edges)):
            yield Region((xs[0], ys[0], region.lo[2]), (xs[1], ys[1], region.hi[2]))

    def _read_part(self, memory: mmap.mmap, channel: int, part: Region) -> np.ndarray:
        (x, y, near) = part.lo
        (nx, ny, _) = part.shape
        far = part.hi[2]
        depth = self.shape[3]
        offset = self._offset(channel, x, y)
        brick = np.ndarray((*self.brick, self._row), self.dtype, memory, offset)
        rows = brick[x % self.brick[0] :, y % self.brick[1] :][:nx, :ny]
        if self._checked:
            first = near // _RUN
            last = -(-far // _RUN)
            found = _checksums(rows[..., first * _RUN : min(last * _RUN, depth)])
            if (found != rows[..., depth + first : depth + last].view(found.dtype)).any():
                raise Damaged(f"{self.path} is damaged (a checksum does not match)")
        return rows[..., near:far]

    def read(self, region: Region, channels: slice = slice(None)) -> np.ndarray:
        """Shape (channels, *region.shape). The region may reach past the edges."""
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
        """Store the bricks at that (x, y), (channels, x, y, depth), from that channel on.

        Not through a map, for which a full disk would be a crash rather than an error.
        """
        depth = self.shape[3]
        plane_bytes = self.brick[1] * self._row * self.dtype.itemsize
        rows = np.empty((values.shape[2], self._row), self.dtype)
        self._written = True
        with writing(self.path), open(self.path, "r+b") as file:
            for index, brick in enumerate(values, channel):
                offset = self._offset(index, *corner)
                for x, plane in enumerate(brick):
                    rows[:, :depth] = plane
                    rows[:, depth:] = _checksums(rows[:, :depth]).view(self.dtype)
                    write_at(file, offset + x * plane_bytes, rows)

    def sync(self) -> None:
        """What this process has written."""
        if self._written:
            with writing(self.path), open(self.path, "r+b") as file:
                sync(file)
            self._written = False
