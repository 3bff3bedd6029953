"""Where and when particles cross the observer's past light-cone."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.special import ndtri

from coca_mpi.config.schema import Config
from coca_mpi.cosmology.background import Background
from coca_mpi.cosmology.units import km_per_s
from coca_mpi.dynamics.crossing import DEGREE, Interval, find_crossings, place_crossings
from coca_mpi.dynamics.crossing_positions import (
    BRICK,
    Timing,
    brick_corners,
    empty_brick,
    fill_brick,
    origins_met,
    place_brick,
)
from coca_mpi.dynamics.particles import Particles
from coca_mpi.initial.noise import stream_keys, uniform_by_id
from coca_mpi.io.gadget import particle_ids
from coca_mpi.parallel.regions import Region
from coca_mpi.sky.footprint import Footprint
from coca_mpi.sky.shells import ring_pixels

SLACK = 0.05  # Mpc/h by which rounding may put a crossing outside the radii of its two times
_CHUNK = (1 << 15) + 16  # crossings in a batch; its rows then share no cache sets
_REPLICAS = 8  # of a brick, whose positions are placed in one call
_SHORTEST = 1e-6  # in a; times this close together give no interval of their own
_SHUFFLING = 3  # a stream of random numbers


@dataclass(frozen=True)
class Crossings:
    """A batch of particles of a `side`³ lattice, each at the moment when it crosses the cone.

    The points, positions and velocities are strided views, which the next batch overwrites. The
    `ids` are made from the points, so they too must be read before then.
    """

    side: int
    points: np.ndarray  # (n, 3), on the lattice
    positions: np.ndarray  # (n, 3) float32, Mpc/h
    velocities: np.ndarray  # (n, 3) float32, peculiar km/s
    scale_factors: np.ndarray  # (n,) float32

    @cached_property
    def ids(self) -> np.ndarray:
        """The IDs, (n,) uint64. They are made on demand, since maps need none."""
        return particle_ids(self.points.astype(np.int64), self.side)


class _Search(NamedTuple):
    """What the kernels need to search a block for its crossings between two times."""

    interval: Interval
    shape: tuple[int, ...]
    span: np.ndarray  # (2, 3), bounds the displacements at both times
    shifts: np.ndarray  # (replicas, 3), in whole cells
    observer: np.ndarray  # (3,), in cells
    to_sky: np.ndarray  # (6, 4), as `place_crossings` takes it


@dataclass(frozen=True)
class Cone:
    """An observer's past light-cone, through a box that repeats as far as needed.

    It lies between the scale factors `a_far` and `a_near`, within `half_angle` radians of the unit
    vector `axis`. With a `cover`, it is only that part of the sky. The box has `side`³ particles in
    `size` Mpc/h. With a `seed`, it is rotated and shifted at random: once, or with `shuffle` anew
    for each radial layer, which is as thick as the box.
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
    seed: int | None = None
    shuffle: bool = False

    @classmethod
    def of(cls, config: Config, background: Background, cover: Footprint | None) -> "Cone | None":
        """Return the config's cone, if it has one."""
        box = config.box
        cone = config.lightcone
        if cone.z_max is None:
            return None
        if cover:
            axis, half_angle = cover.cap()
        else:
            axis = tuple(component / math.hypot(*cone.direction) for component in cone.direction)
            half_angle = math.radians(cone.half_angle)
        another_sky = config.sky_seed != config.initial.seed
        return cls(
            background,
            box.size,
            box.particles,
            cone.observer,
            axis,
            half_angle,
            a_far=max(1 / (1 + cone.z_max), config.initial.a_start),
            a_near=1 / (1 + cone.z_min),
            cover=cover,
            seed=config.sky_seed if cone.shuffle or another_sky else None,
            shuffle=cone.shuffle,
        )

    @property
    def cell(self) -> float:
        """The lattice spacing, in Mpc/h."""
        return self.size / self.side

    @property
    def near(self) -> float:
        """The radius of the near end, in Mpc/h."""
        return self.radius(self.a_near)

    @property
    def far(self) -> float:
        """The radius of the far end, in Mpc/h."""
        return self.radius(self.a_far)

    def redshift_at(self, distances: np.ndarray) -> np.ndarray:
        """Return the cosmological redshifts at comoving distances in Mpc/h."""
        return 1 / self.background.scale_factor_at_distance(distances) - 1

    def radius(self, a: float) -> float:
        """Return the comoving radius in Mpc/h at a scale factor."""
        return max(0.0, float(self.background.comoving_distance(a))) if a < 1 else 0.0

    @property
    def sky_share(self) -> float:
        """The fraction of the whole sky that the cone takes."""
        cap = (1 - math.cos(self.half_angle)) / 2
        return self.cover.solid_angle / (4 * math.pi) if self.cover else cap

    def volume_between(self, early: float, late: float) -> float:
        """Return the comoving volume in (Mpc/h)³ between two scale factors."""
        return 4 * math.pi / 3 * self.sky_share * (self.radius(early) ** 3 - self.radius(late) ** 3)

    @property
    def volume(self) -> float:
        return self.volume_between(self.a_far, self.a_near)

    def sees(self, directions: np.ndarray, inset: float = 0.0) -> np.ndarray:
        """Tell which unit vectors, (n, 3), are inside the cover.

        With no cover, they must be at least `inset` radians inside the cap.
        """
        if self.cover:
            return self.cover.at(directions) > 0
        least = math.cos(max(self.half_angle - inset, 0)) if self.half_angle < math.pi else -2
        return directions @ self.axis > least

    def nodes(self, step_times: np.ndarray, thickest: float = math.inf) -> list[float]:
        """Return the scale factors between which crossings are interpolated.

        They are the steps' ends and the shuffled layers' edges, with more where those are over
        `thickest` Mpc/h apart.
        """
        candidates = list(step_times)
        if self.shuffle:
            edges = np.arange(self.size, self.far, self.size)
            candidates.extend(self.background.scale_factor_at_distance(edges))
        times = [self.a_far]
        for a in sorted(candidates):
            if times[-1] + _SHORTEST < a < self.a_near - _SHORTEST:
                times.append(float(a))
        nodes = [self.a_far]
        for early, late in pairwise([*times, self.a_near]):
            far = self.radius(early)
            near = self.radius(late)
            radii = np.linspace(far, near, math.ceil((far - near) / thickest) + 1)
            nodes += [*self.background.scale_factor_at_distance(radii[1:-1]).tolist(), late]
        return nodes

    def view(self, layer: int) -> tuple[np.ndarray, np.ndarray]:
        """Return a layer's rotation from the box's axes to the sky's, and its observer's position.

        The rotation is (3, 3), and the position is in the box, in Mpc/h.
        """
        if self.seed is None:
            return np.eye(3), np.array(self.observer)
        view = layer if self.shuffle else 0
        draws = uniform_by_id(stream_keys(self.seed, _SHUFFLING, view, np.arange(7)))
        return Rotation.from_quat(ndtri(draws[:4])).as_matrix(), self.size * draws[4:]

    def _view_between(self, early: float, late: float) -> tuple[np.ndarray, np.ndarray]:
        return self.view(int((self.radius(early) + self.radius(late)) / 2 // self.size))

    def replicas(self, block: Region, span: np.ndarray, early: float, late: float) -> np.ndarray:
        """Return the copies of a block that the cone may meet between two scale factors.

        Each is a shift in whole boxes, (n, 3). The block's displacements, in cells, must stay
        within `span`, (2, 3).
        """
        far = self.radius(early)
        near = self.radius(late)
        rotation, observer = self._view_between(early, late)
        lo = (block.lo + span[0].astype(float) - 0.5) * self.cell - observer
        hi = (block.hi + span[1].astype(float) - 0.5) * self.cell - observer
        first = np.ceil((-far - hi) / self.size)
        last = np.floor((far - lo) / self.size)
        ranges = (np.arange(a, b + 1, dtype=np.int64) for a, b in zip(first, last, strict=True))
        shifts = np.stack(np.meshgrid(*ranges, indexing="ij"), -1).reshape(-1, 3)
        centres = (lo + hi) / 2 + shifts * self.size
        half = (hi - lo) / 2
        nearest = np.linalg.norm(np.maximum(np.abs(centres) - half, 0), axis=1)
        farthest = np.linalg.norm(np.abs(centres) + half, axis=1)
        distance = np.linalg.norm(centres, axis=1) + 1e-30  # a centre may be at the observer
        bound = np.linalg.norm(half)
        off_axis = np.arccos(np.clip(centres @ (self.axis @ rotation) / distance, -1, 1))
        width = np.where(distance > bound, np.arcsin(np.minimum(bound / distance, 1)), np.pi)
        return shifts[(nearest <= far) & (farthest >= near) & (off_axis <= self.half_angle + width)]

    def _interval(self, early: float, late: float, rotation: np.ndarray) -> Interval:
        """Describe the cone between two scale factors to the kernels, in the box's own axes."""
        background = self.background
        far = self.radius(early)
        near = self.radius(late)
        fraction = (1 - np.cos(np.linspace(0, np.pi, 2 * DEGREE))) / 2
        a = background.scale_factor_at_distance(far + fraction * (near - far))
        growth = background.growth(a)
        momentum = background.growth_momentum(a)
        change = growth[-1] - growth[0]
        curves = (growth - growth[0]) / change, a, km_per_s(self.cell, a) * momentum / change
        progress, times, unit = (tuple(np.polyfit(fraction, curve, DEGREE)) for curve in curves)
        return Interval(
            far / self.cell,
            near / self.cell,
            tuple(self.axis @ rotation),
            math.cos(self.half_angle),
            change / momentum[0],
            change / momentum[-1],
            progress,
            times,
            unit,
        )

    def _search(self, early: float, before: Particles, late: float, after: Particles) -> _Search:
        block = after.block
        rotation, observer = self._view_between(early, late)
        to_sky = np.block(
            [[rotation * self.cell, np.c_[list(self.observer)]], [rotation, np.zeros((3, 1))]]
        )
        lowest = np.minimum(before.span[0], after.span[0])
        highest = np.maximum(before.span[1], after.span[1])
        span = np.array([lowest, highest], float)
        shifts = self.replicas(block, span, early, late) * self.side
        interval = self._interval(early, late, rotation)
        shape = tuple(map(int, block.shape))
        return _Search(interval, shape, span, shifts, observer / self.cell, to_sky)

    def crossings(
        self, early: float, before: Particles, late: float, after: Particles
    ) -> Iterator[Crossings]:
        """Yield a block's crossings in batches, given its particles at two neighbouring `nodes`."""
        block = after.block
        if not block.size:
            return
        interval, shape, span, shifts, observer, to_sky = self._search(early, before, late, after)
        points = np.empty((3, _CHUNK), np.int32)
        out = np.empty((8, _CHUNK), np.float32)
        states = (before.x, before.p, after.x, after.p)
        corner = np.c_[list(block.lo)].astype(np.int32)
        for origin in block.lo + shifts - observer:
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
                times = values[6].copy()
                yield Crossings(self.side, lattice.T, values[:3].T, values[3:6].T, times)

    def positions(
        self, early: float, before: Particles, late: float, after: Particles
    ) -> Iterator[np.ndarray]:
        """Yield only the positions of the `crossings`, several times as fast and in another order.

        Each batch is an (n, 3) view in Mpc/h, which the next overwrites.
        """
        if not after.block.size:
            return
        interval, shape, span, shifts, observer, to_sky = self._search(early, before, late, after)
        origins = shifts - observer
        timing = Timing.of(interval)
        weights = tuple(map(tuple, to_sky[:3].tolist()))
        states = (before.x, before.p, after.x, after.p)
        brick = empty_brick()
        out = np.empty((3, _CHUNK + _REPLICAS * BRICK), np.float32)
        count = 0
        for corner in brick_corners(shape):
            point = corner + after.block.lo
            met = origins_met(point, span, origins, interval)
            if not len(met):
                continue
            fill_brick(*states, shape, corner, point, interval, brick)
            for first in range(0, len(met), _REPLICAS):
                some = met[first : first + _REPLICAS]
                count = place_brick(brick, some, interval, timing, weights, out, count)
                if count >= _CHUNK:
                    yield self._in_cover(out[:, :count]).T
                    count = 0
        yield self._in_cover(out[:, :count]).T

    def _in_cover(self, positions: np.ndarray) -> np.ndarray:
        """Return those of the `positions`, (3, n) in Mpc/h, that are in the cover, if any."""
        if not self.cover:
            return positions
        vectors = self.cover.frame @ (positions - np.c_[list(self.observer)])
        return positions.compress(self._cover_map[ring_pixels(self.cover.nside, vectors)], 1)

    @cached_property
    def _cover_map(self) -> np.ndarray:
        """A RING map that is True in the cover, in the cover's own frame."""
        import healpy

        assert self.cover is not None
        inside = np.zeros(12 * self.cover.nside**2, bool)
        inside[self.cover.pixels] = True
        return healpy.reorder(inside, n2r=True)
