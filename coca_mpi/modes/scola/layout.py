"""The tiles of a box."""

import math

import numpy as np

from coca_mpi.config.schema import Config
from coca_mpi.parallel.regions import Region, split


class ScolaTiles:
    """Tiles are whole particles wide, as near to tiling.tile as divides the box almost evenly."""

    def __init__(self, config: Config) -> None:
        box = config.box
        tiling = config.tiling
        self.per_side = min(box.particles, max(1, round(box.size / tiling.tile)))
        self.count = self.per_side**3
        self.buffer = math.ceil(tiling.buffer / box.cell - 1e-9)
        self._runs = split(box.particles, self.per_side)
        self._config = config

    def tile(self, number: int) -> Region:
        indices = np.unravel_index(number, (self.per_side,) * 3)
        return Region(*zip(*(self._runs[index] for index in indices), strict=True))

    def box(self, number: int) -> Region:
        """The tile with its buffer."""
        return self.tile(number).grown(self.buffer)

    @property
    def overlap(self) -> float:
        """How many particles are evolved for each one that is kept."""
        return (1 + 2 * self.buffer * self.per_side / self._config.box.particles) ** 3


def ranges(numbers: list[int]) -> str:
    """As "0-3,7", which `tiles --select` takes."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
