"""Where and when particles cross the observer's past light-cone."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from coca_mpi.cosmology.background import Background
from coca_mpi.cosmology.units import km_per_s
from coca_mpi.dynamics.particles import Particles
from coca_mpi.kernels.jit import exact_kernel
from coca_mpi.parallel.regions import Region

_TABLE = 513  # radii at which an interval is tabulated
_CHUNK = 1 << 16  # particles in a batch
_ROUNDS = 4  # of refining a crossing; each shrinks the error by v/c
_SHORTEST = 1e-6  # in a; a step's end this close to the cone's gives no interval of its own


class Crossings(NamedTuple):
    """Lattice points (n, 3), positions (n, 3) in Mpc/h, velocities in km/s, scale factors."""

    points: np.ndarray
    positions: np.ndarray
    velocities: np.ndarray
    scale_factors: np.ndarray


class _Interval(NamedTuple):
    """The cone between two times. Arrays are at even steps in its radius, from `far` to `near`."""

    far: float
    near: float
    early_slope: float  # dx/ds for unit momentum at the first time
    late_slope: float  # and at the second
    progress: np.ndarray  # s, which is linear in the growth factor, from 0 to 1
    scale_factor: np.ndarray
    km_per_s: np.ndarray  # for unit dx/ds


@exact_kernel
def _between(values: np.ndarray, row: int, part: float) -> float:
    return values[row] + part * (values[row + 1] - values[row])


@exact_kernel
def _cross(
    x0: np.ndarray, p0: np.ndarray, x1: np.ndarray, p1: np.ndarray, first: int, count: int,
    shape: np.ndarray, origin: np.ndarray, interval: _Interval,
    found: np.ndarray, positions: np.ndarray, velocities: np.ndarray, scale_factors: np.ndarray,
) -> int:  # fmt: skip
    """Lengths are in cells, from the observer. A particle crosses if it was inside the cone's
    radius and no longer is. Each test is repeated bit for bit in the next interval, so no
    particle can be taken twice or not at all. Fills the last four arrays, and returns how far."""
    far, near = interval.far, interval.near
    total = 0
    i, j, k = first // (shape[1] * shape[2]), first // shape[2] % shape[1], first % shape[2] - 1
    for n in range(first, first + count):
        k += 1
        if k == shape[2]:
            j, k = j + 1, 0
            if j == shape[1]:
                i, j = i + 1, 0
        q = (origin[0] + i, origin[1] + j, origin[2] + k)
        before = (q[0] + x0[0, n]) ** 2 + (q[1] + x0[1, n]) ** 2 + (q[2] + x0[2, n]) ** 2
        after = (q[0] + x1[0, n]) ** 2 + (q[1] + x1[1, n]) ** 2 + (q[2] + x1[2, n]) ** 2
        if not (before < far**2 and after >= near**2):
            continue
        distance = math.sqrt(before)
        for _ in range(_ROUNDS):
            place = min(max((far - distance) / (far - near), 0.0), 1.0) * (_TABLE - 1)
            row = min(int(place), _TABLE - 2)
            part = place - row
            s = _between(interval.progress, row, part)
            to_km_per_s = _between(interval.km_per_s, row, part)
            squared = 0.0
            for axis in range(3):
                # The cubic Hermite curve through both ends' positions and velocities.
                change = np.float64(x1[axis, n]) - x0[axis, n]
                v0, v1 = p0[axis, n] * interval.early_slope, p1[axis, n] * interval.late_slope
                bend = (1 - s) * (v0 - change) - s * (v1 - change)
                positions[total, axis] = q[axis] + x0[axis, n] + s * change + s * (1 - s) * bend
                velocities[total, axis] = (v0 + s * (v1 - v0)) * to_km_per_s
                squared += positions[total, axis] ** 2
            scale_factors[total] = _between(interval.scale_factor, row, part)
            distance = math.sqrt(squared)
        found[total] = n
        total += 1
    return total


@dataclass(frozen=True)
class Cone:
    """Between the scale factors `a_far` and `a_near`, within `half_angle` radians of the unit
    vector `axis`. The box, of `side`³ particles in `size` Mpc/h, repeats as far as needed."""

    background: Background
    size: float
    side: int
    observer: tuple[float, ...]
    axis: tuple[float, ...]
    half_angle: float
    a_far: float
    a_near: float

    def radius(self, a: float) -> float:
        return max(0.0, float(self.background.comoving_distance(a))) if a < 1 else 0.0

    @property
    def volume(self) -> float:
        shell = self.radius(self.a_far) ** 3 - self.radius(self.a_near) ** 3
        return 2 * math.pi / 3 * (1 - math.cos(self.half_angle)) * shell

    def nodes(self, step_times: np.ndarray) -> list[float]:
        """The times between which crossings are interpolated."""
        early, late = self.a_far + _SHORTEST, self.a_near - _SHORTEST
        inner = [float(a) for a in step_times if early < a < late]
        return [self.a_far, *inner, self.a_near]

    def replicas(self, block: Region, span: np.ndarray, early: float, late: float) -> np.ndarray:
        """Shifts in boxes, (n, 3), of the copies of a block that the cone may meet between two
        times, if its displacements in cells stay within `span`, (2, 3)."""
        cell, far, near = self.size / self.side, self.radius(early), self.radius(late)
        lo = (block.lo + span[0].astype(float) - 0.5) * cell - self.observer
        hi = (block.hi + span[1].astype(float) - 0.5) * cell - self.observer
        first, last = np.ceil((-far - hi) / self.size), np.floor((far - lo) / self.size)
        runs = (np.arange(a, b + 1, dtype=np.int64) for a, b in zip(first, last, strict=True))
        shifts = np.stack(np.meshgrid(*runs, indexing="ij"), -1).reshape(-1, 3)
        centres, half = (lo + hi) / 2 + shifts * self.size, (hi - lo) / 2
        nearest = np.linalg.norm(np.maximum(np.abs(centres) - half, 0), axis=1)
        farthest = np.linalg.norm(np.abs(centres) + half, axis=1)
        distance = np.linalg.norm(centres, axis=1) + 1e-30  # a centre may be at the observer
        bound = np.linalg.norm(half)
        off_axis = np.arccos(np.clip(centres @ self.axis / distance, -1, 1))
        width = np.where(distance > bound, np.arcsin(np.minimum(bound / distance, 1)), np.pi)
        return shifts[(nearest <= far) & (farthest >= near) & (off_axis <= self.half_angle + width)]

    def _interval(self, early: float, late: float) -> _Interval:
        background, cell = self.background, self.size / self.side
        far, near = self.radius(early), self.radius(late)
        fine = np.geomspace(early, late, 4 * _TABLE)  # finer than the table, to invert χ(a) on
        a = np.interp(-np.linspace(far, near, _TABLE), -background.comoving_distance(fine), fine)
        start, end = background.growth([early, late])
        early_slope, late_slope = (end - start) / background.growth_momentum([early, late])
        return _Interval(
            far=far / cell, near=near / cell, early_slope=early_slope, late_slope=late_slope,
            progress=(background.growth(a) - start) / (end - start), scale_factor=a,
            km_per_s=km_per_s(cell, a) * background.growth_momentum(a) / (end - start),
        )  # fmt: skip

    def crossings(
        self, early: float, before: Particles, late: float, after: Particles
    ) -> Iterator[Crossings]:
        """Between two neighbouring `nodes`, in batches."""
        block = after.block
        if not block.size:
            return
        cell, interval = self.size / self.side, self._interval(early, late)
        span = np.array(
            [np.minimum(before.span[0], after.span[0]), np.maximum(before.span[1], after.span[1])]
        )
        found, x, v = np.empty(_CHUNK, np.int64), np.empty((_CHUNK, 3)), np.empty((_CHUNK, 3))
        a = np.empty(_CHUNK)
        states, shape = (before.x, before.p, after.x, after.p), np.array(block.shape)
        for shift in self.replicas(block, span, early, late):
            origin = block.lo + shift * self.side - np.divide(self.observer, cell)
            for first in range(0, block.size, _CHUNK):
                count = min(_CHUNK, block.size - first)
                count = _cross(*states, first, count, shape, origin, interval, found, x, v, a)
                seen: slice | np.ndarray = slice(count)
                if self.half_angle < math.pi:
                    least = np.linalg.norm(x[:count], axis=1) * math.cos(self.half_angle)
                    seen = np.flatnonzero(x[:count] @ self.axis >= least)
                if len(index := found[seen]):
                    points = np.stack(np.unravel_index(index, block.shape), axis=1) + block.lo
                    values = x[seen] * cell + self.observer, v[seen], a[seen]
                    yield Crossings(points, *(column.astype(np.float32) for column in values))
