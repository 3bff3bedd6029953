"""Friends-of-friends among a light-cone's own particles, one radial layer after another.

A layer is linked together with the inner rim of the one before. A halo is taken in the first
layer that holds all that it needs: its members, and the particles of its largest sphere.
"""

import math
from collections.abc import Iterator

import numpy as np

from coca_mpi.catalogues.columns import Columns, stacked, taken
from coca_mpi.catalogues.friends import Details, Spill, find_groups
from coca_mpi.catalogues.haloes import Haloes, longest_first
from coca_mpi.catalogues.spheres import density_contrast, search_radius
from coca_mpi.config.schema import HaloOptions
from coca_mpi.dynamics.lightcone import SLACK, Cone
from coca_mpi.io.gadget import Batch
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.sky.coordinates import sky_columns

LAYER = 64.0  # Mpc/h, at most. Between its two times, orbits in haloes are only interpolated
_HEAVIEST = 1e16  # M☉/h; the rim is wide enough for the spheres of such a halo
_ALWAYS_SEEN = 20  # particles; the rim is wide enough for a chain of fewer
_RIM = ("rim ids", "rim positions", "rim velocities")


class ConeLinker:
    """Give it the layers from the farthest on. `rows` is all its state, and any rank may hold any
    of them. Every method is collective."""

    def __init__(
        self,
        comm: Communicator,
        cone: Cone,
        options: HaloOptions,
        particle_mass: float,
        spill: Spill | None,
    ) -> None:
        self.comm = comm
        self.cone = cone
        self.options = options
        self.spill = spill
        self._mass = particle_mass
        self._cell = cone.size / cone.side
        # The layers are linked in the middle of a box so wide that nothing wraps.
        self._size = 2.0 ** math.ceil(math.log2(2 * cone.radius(cone.a_far) + 64 * self._cell))
        self._shift = self._size / 2 - np.array(cone.observer)
        self._rim: list[list[np.ndarray]] = []
        self._found: list[Columns] = []

    def restore(self, rows: Columns) -> None:
        if _RIM[0] in rows:
            self._rim = [list(map(rows.pop, _RIM))]
            self._found = [{name[5:]: rows.pop(name) for name in list(rows) if name[:5] == "halo "}]

    def rows(self) -> Columns:
        if not self._found:
            return {}
        found = {f"halo {name}": values for name, values in stacked(self._found).items()}
        return found | dict(zip(_RIM, self._rim[0], strict=True))

    def _contrasts(self, centres: np.ndarray) -> dict[str, np.ndarray]:
        background = self.cone.background
        a = background.seen_at(np.linalg.norm(centres - self._size / 2, axis=1))
        return {name: density_contrast(name, background, a) for name in self.options.overdensities}

    def add_layer(self, batches: list[Batch], early: float, late: float) -> None:
        """The particles that crossed between two scale factors."""
        options = self.options
        cell = self._cell
        cone = self.cone
        empty = [np.empty(0, np.uint64), *np.empty((2, 0, 3), np.float32)]
        parts = [empty, *self._rim, *(batch[:3] for batch in batches)]

        def shifted() -> Iterator[tuple[np.ndarray, ...]]:
            return ((ids, x + self._shift, v) for ids, x, v in parts)

        present = self.comm.total(sum(len(ids) for ids, *_ in parts))
        haloes = find_groups(
            self.comm,
            shifted(),
            self._size,
            (self._size / cell) ** 3,
            self._mass,
            options.linking_length,
            min(options.min_particles, _ALWAYS_SEEN),
            self.spill,
            Details(options.members, self._contrasts),
            present,
        )
        nearest, farthest = haloes.pop("distances").T
        link = options.linking_length * cell
        far = cone.radius(early)
        near = cone.radius(late)
        # What the rim leaves of a halo that was taken has fewer members, so this is no lower.
        needs = nearest - SLACK - link - cell * search_radius(haloes["lengths"], link / cell)
        waits = (needs <= near) & (late < cone.a_near)
        wanted = ~waits & (needs <= far) & (haloes["lengths"] >= options.min_particles)
        self._found.append(taken(haloes, wanted))

        edge = self.comm.allreduce(farthest[waits].max(initial=near + _ALWAYS_SEEN * link), max)
        edge += SLACK + cell * search_radius(_HEAVIEST / self._mass, link / cell)
        rims = []
        for part in parts:
            offsets = part[1] - np.array(cone.observer, np.float32)
            rows = np.flatnonzero(np.einsum("na,na->n", offsets, offsets) < edge**2)
            rims.append([values[rows] for values in part])
        self._rim = [list(map(np.concatenate, zip(*rims, strict=True)))]

    def haloes(self) -> Haloes:
        """Once the last layer is in."""
        found = stacked(self._found)
        for name in ("positions", "core_positions"):
            found[name] -= self._shift
        offsets = found["positions"] - self.cone.observer
        found |= sky_columns(self.cone.background, offsets, found["velocities"])
        return longest_first(self.comm, found)
