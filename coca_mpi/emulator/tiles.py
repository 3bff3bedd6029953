"""How a block is cut into the tiles that pass through the network, and their GPU buffers."""

import itertools
import math
from dataclasses import dataclass, replace

from coca_mpi.parallel.regions import Region

TILES_IN_FLIGHT = 2  # so that one's copies overlap the other's arithmetic
AUTO_BUFFER_BYTES = 1 << 30  # the most that a tile of automatic size may fill


def buffer_bytes(particles: int, channels: int, width: int) -> int:
    """Return the size of the pinned buffer through which a padded tile goes to a GPU and back.

    One buffer takes its inputs and then its outputs, so `channels` is the larger count. Each
    number has `width` bytes. Torch pins memory in powers of two.
    """
    return 1 << (particles * channels * width - 1).bit_length()


def _round_up(length: int, step: int) -> int:
    return math.ceil(length / step) * step


@dataclass(frozen=True)
class NetworkTiles:
    """Tiles of at most `shape` particles over `block`, in a periodic lattice of `side`³.

    Tiles start at multiples of `stride`, so the result does not depend on their shape.
    """

    block: Region
    side: int
    stride: int
    padding: int
    shape: tuple[int, ...]

    @classmethod
    def whole(cls, block: Region, side: int, stride: int, padding: int) -> "NetworkTiles":
        """Return the tiling with a single tile."""
        tiling = cls(block, side, stride, padding, ())
        return replace(tiling, shape=tiling.aligned.shape)

    @property
    def aligned(self) -> Region:
        """The block, grown to multiples of the stride."""
        step = self.stride
        return Region(
            tuple(lo // step * step for lo in self.block.lo),
            tuple(_round_up(hi, step) for hi in self.block.hi),
        )

    @property
    def wraps(self) -> tuple[bool, bool, bool]:
        """The axes on which a tile is one whole period, and so needs no padding."""
        x, y, z = (length == self.side for length in self.shape)
        return x, y, z

    @property
    def held(self) -> Region:
        """The inputs that any tiling of the block needs; one period on axes that it spans."""
        if not self.block.size:
            return self.block
        lo, hi = map(list, self.aligned.grown(self.padding))
        for axis in range(3):
            if hi[axis] - lo[axis] >= self.side:
                lo[axis], hi[axis] = 0, self.side
        return Region(tuple(lo), tuple(hi))

    def padded(self, tile: Region) -> Region:
        pads = [0 if wraps else self.padding for wraps in self.wraps]
        return Region(
            tuple(lo - pad for lo, pad in zip(tile.lo, pads, strict=True)),
            tuple(hi + pad for hi, pad in zip(tile.hi, pads, strict=True)),
        )

    @property
    def largest_input(self) -> int:
        """The number of particles in the largest padded tile."""
        return self.padded(Region((0, 0, 0), self.shape)).size

    @property
    def count(self) -> int:
        if not self.block.size:
            return 0
        return math.prod(
            math.ceil(a / b) for a, b in zip(self.aligned.shape, self.shape, strict=True)
        )

    def tiles(self, region: Region | None = None) -> list[Region]:
        """List the tiles that cover an aligned region, by default the whole block."""
        region = region or self.aligned
        if not self.block.size:
            return []
        axes = [
            [(start, min(start + step, hi)) for start in range(lo, hi, step)]
            for lo, hi, step in zip(region.lo, region.hi, self.shape, strict=True)
        ]
        return [Region(*zip(*runs, strict=True)) for runs in itertools.product(*axes)]

    def cubes(self, length: int) -> "NetworkTiles":
        """Return a tiling with cubes of `length` a side, rounded up to the stride."""
        length = _round_up(length, self.stride)
        return replace(self, shape=tuple(min(length, whole) for whole in self.aligned.shape))

    def halved(self) -> "NetworkTiles | None":
        """Halve the tiles on the axis that saves most memory. Returns None at the smallest."""
        options = []
        for axis, length in enumerate(self.shape):
            shorter = _round_up(length, 2 * self.stride) // 2
            if shorter < length:
                shape = (*self.shape[:axis], shorter, *self.shape[axis + 1 :])
                options.append(replace(self, shape=shape))
        return min(options, key=lambda option: option.largest_input, default=None)

    def fitted(self, particles: int) -> "NetworkTiles":
        """Halve the tiles until a padded one has at most `particles`, or can get no smaller."""
        tiling = self
        while tiling.largest_input > particles and (smaller := tiling.halved()):
            tiling = smaller
        return tiling
