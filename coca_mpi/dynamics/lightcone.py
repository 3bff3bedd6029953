"""Where and when particles cross the observer's past light-cone."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.special import ndtri

from coca_mpi.config.schema import Config
from coca_mpi.cosmology.background import Background
from coca_mpi.cosmology.units import km_per_s
from coca_mpi.dynamics.crossing import DEGREE, Interval, find_crossings, place_crossings
from coca_mpi.dynamics.particles import Particles
from coca_mpi.initial.noise import stream_keys, uniform_by_id
from coca_mpi.parallel.regions import Region
from coca_mpi.sky.footprint import Footprint

SLACK = 0.05  # Mpc/h by which rounding may put a crossing outside the radii of its two times
_CHUNK = (1 << 15) + 16  # crossings in a batch; its rows then share no cache sets
_SHORTEST = 1e-6  # in a; times this close together give no interval of their own
_SHUFFLING = 3  # a stream of random numbers


class Crossings(NamedTuple):
    """Lattice points (n, 3), positions (n, 3) in Mpc/h, velocities in km/s, scale factors.

    The next batch writes over them.
    """

    points: np.ndarray
    positions: np.ndarray
    velocities: np.ndarray
    scale_factors: np.ndarray


@dataclass(frozen=True)
class Cone:
    """Between the scale factors `a_far` and `a_near`, within `half_angle` radians of the unit
    vector `axis`. The box, of `side`³ particles in `size` Mpc/h, repeats as far as needed.

    With a `cover`, it is only that part of the sky. With a seed to `shuffle` by, the box is turned
    and shifted anew for each layer, which is as thick as the box.
    """

    background: Background
    size: float
    side: int
    observer: tuple[float, ...]
    axis: tuple[float, ...]
    half_angle: float
    a_far: float
    a_near: float
    cover: Footprint | None = None
    shuffle: int | None = None

    @classmethod
    def of(cls, config: Config, background: Background, cover: Footprint | None) -> "Cone | None":
        box = config.box
        cone = config.lightcone
        if cone.z_max is None:
            return None
        axis = tuple(component / math.hypot(*cone.direction) for component in cone.direction)
        cap = cover.cap() if cover else (axis, math.radians(cone.half_angle))
        times = max(1 / (1 + cone.z_max), config.initial.a_start), 1 / (1 + cone.z_min)
        shuffle = config.initial.seed if cone.shuffle else None
        return cls(background, box.size, box.particles, cone.observer, *cap, *times, cover, shuffle)

    def radius(self, a: float) -> float:
        return max(0.0, float(self.background.comoving_distance(a))) if a < 1 else 0.0

    @property
    def sky_share(self) -> float:
        cap = (1 - math.cos(self.half_angle)) / 2
        return self.cover.solid_angle / (4 * math.pi) if self.cover else cap

    def volume_between(self, early: float, late: float) -> float:
        return 4 * math.pi / 3 * self.sky_share * (self.radius(early) ** 3 - self.radius(late) ** 3)

    @property
    def volume(self) -> float:
        return self.volume_between(self.a_far, self.a_near)

    def sees(self, directions: np.ndarray, inset: float = 0.0) -> np.ndarray:
        """Of unit vectors (n, 3). With no cover, they must be `inset` radians inside the cap."""
        if self.cover:
            return self.cover.at(directions) > 0
        least = math.cos(max(self.half_angle - inset, 0)) if self.half_angle < math.pi else -2
        return directions @ self.axis > least

    def nodes(self, step_times: np.ndarray, thickest: float = math.inf) -> list[float]:
        """The times between which crossings are interpolated, at most so many Mpc/h apart."""
        layers = np.arange(self.size, self.radius(self.a_far), self.size)
        edges = self.background.seen_at(layers) if self.shuffle is not None else []
        times = [self.a_far]
        for a in sorted([*step_times, *edges]):
            times += [float(a)] * bool(times[-1] + _SHORTEST < a < self.a_near - _SHORTEST)
        nodes = [self.a_far]
        for early, late in pairwise([*times, self.a_near]):
            far = self.radius(early)
            near = self.radius(late)
            radii = np.linspace(far, near, math.ceil((far - near) / thickest) + 1)
            nodes += [*self.background.seen_at(radii[1:-1]).tolist(), late]
        return nodes

    def view(self, layer: int) -> tuple[np.ndarray, np.ndarray]:
        """The rotation from the box's axes to the sky's, and the observer's place in the box."""
        if self.shuffle is None:
            return np.eye(3), np.array(self.observer)
        draws = uniform_by_id(stream_keys(self.shuffle, _SHUFFLING, layer, np.arange(7)))
        return Rotation.from_quat(ndtri(draws[:4])).as_matrix(), self.size * draws[4:]

    def _view_between(self, early: float, late: float) -> tuple[np.ndarray, np.ndarray]:
        return self.view(int((self.radius(early) + self.radius(late)) / 2 // self.size))

    def replicas(self, block: Region, span: np.ndarray, early: float, late: float) -> np.ndarray:
        """Shifts in boxes, (n, 3), of the copies of a block that the cone may meet between two
        times, if its displacements in cells stay within `span`, (2, 3)."""
        cell = self.size / self.side
        far = self.radius(early)
        near = self.radius(late)
        turn, observer = self._view_between(early, late)
        lo = (block.lo + span[0].astype(float) - 0.5) * cell - observer
        hi = (block.hi + span[1].astype(float) - 0.5) * cell - observer
        first = np.ceil((-far - hi) / self.size)
        last = np.floor((far - lo) / self.size)
        runs = (np.arange(a, b + 1, dtype=np.int64) for a, b in zip(first, last, strict=True))
        shifts = np.stack(np.meshgrid(*runs, indexing="ij"), -1).reshape(-1, 3)
        centres = (lo + hi) / 2 + shifts * self.size
        half = (hi - lo) / 2
        nearest = np.linalg.norm(np.maximum(np.abs(centres) - half, 0), axis=1)
        farthest = np.linalg.norm(np.abs(centres) + half, axis=1)
        distance = np.linalg.norm(centres, axis=1) + 1e-30  # a centre may be at the observer
        bound = np.linalg.norm(half)
        off_axis = np.arccos(np.clip(centres @ (self.axis @ turn) / distance, -1, 1))
        width = np.where(distance > bound, np.arcsin(np.minimum(bound / distance, 1)), np.pi)
        return shifts[(nearest <= far) & (farthest >= near) & (off_axis <= self.half_angle + width)]

    def _interval(self, early: float, late: float, turn: np.ndarray) -> Interval:
        background = self.background
        cell = self.size / self.side
        far = self.radius(early)
        near = self.radius(late)
        way = (1 - np.cos(np.linspace(0, np.pi, 2 * DEGREE))) / 2
        a = background.seen_at(far + way * (near - far))
        growth = background.growth(a)
        momentum = background.growth_momentum(a)
        change = growth[-1] - growth[0]
        curves = (growth - growth[0]) / change, a, km_per_s(cell, a) * momentum / change
        progress, times, unit = (tuple(np.polyfit(way, curve, DEGREE)) for curve in curves)
        return Interval(
            far / cell,
            near / cell,
            tuple(self.axis @ turn),
            math.cos(self.half_angle),
            change / momentum[0],
            change / momentum[-1],
            progress,
            times,
            unit,
        )

    def crossings(
        self, early: float, before: Particles, late: float, after: Particles
    ) -> Iterator[Crossings]:
        """Between two neighbouring `nodes`, in batches."""
        block = after.block
        cell = self.size / self.side
        if not block.size:
            return
        turn, observer = self._view_between(early, late)
        interval = self._interval(early, late, turn)
        shape = tuple(map(int, block.shape))
        to_sky = np.block([[turn * cell, np.c_[list(self.observer)]], [turn, np.zeros((3, 1))]])
        lows, highs = zip(before.span, after.span, strict=True)
        span = np.array([np.minimum(*lows), np.maximum(*highs)], float)
        points = np.empty((3, _CHUNK), np.int32)
        out = np.empty((8, _CHUNK), np.float32)
        states = (before.x, before.p, after.x, after.p)
        corner = np.c_[list(block.lo)].astype(np.int32)
        for shift in self.replicas(block, span, early, late):
            origin = block.lo + shift * self.side - observer / cell
            row = 0
            while row < shape[0] * shape[1]:
                count, row = find_crossings(
                    before.x, after.x, span, shape, row, origin, interval, points
                )
                place_crossings(*states, shape, origin, interval, points, count, to_sky, out)
                lattice = points[:, :count]
                values = out[:, :count]
                if self.half_angle < math.pi or self.cover:
                    seen = np.flatnonzero((values[7] >= 0) | (self.half_angle >= math.pi))
                    if self.cover:
                        seen = seen[self.sees(values[:3, seen].T - self.observer)]
                    lattice = lattice.take(seen, 1)
                    values = values.take(seen, 1)
                lattice += corner
                yield Crossings(lattice.T, values[:3].T, values[3:6].T, values[6])
