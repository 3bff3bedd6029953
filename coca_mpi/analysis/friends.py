"""Friends-of-friends haloes of a periodic box, on any number of ranks.

Each block of space is linked alone, with its margin. What a block holds of a group is a fragment,
and is reduced to sums at once. Fragments that share a particle are then added up.
"""

from collections.abc import Iterable, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from coca_mpi.analysis.halo_blocks import BOX, KM_PER_S, Blocks, Shelves, deal
from coca_mpi.analysis.haloes import Haloes
from coca_mpi.analysis.linking import link
from coca_mpi.errors import InputError
from coca_mpi.kernels.jit import exact_kernel
from coca_mpi.kernels.threads import in_parts
from coca_mpi.parallel.routing import Shipment, route
from coca_mpi.parallel.team import Team

COPY_BYTES = 34  # for each particle of a rank, unless they wait on disk
_BLOCK_BYTES = 160  # for each particle of a block while it is linked, if it is twice the mean
_LARGEST_BLOCK, _SMALLEST_BLOCK = 1 << 19, 1 << 12  # particles
# The columns of a fragment's sums. Those of _X, _UPPER (particles in the box's upper half),
# _AT_EDGE (those within a linking length of its upper face) and _V are one for each axis.
# v² is summed as a multiple of _CARRY and a remainder, so that it cannot overflow.
_LENGTH, _X, _UPPER, _AT_EDGE, _V, _V2_HIGH, _V2_LOW, _COLUMNS = 0, 1, 4, 7, 10, 13, 14, 15
_CARRY = 1 << 31
_NO_ID = np.uint64(2**64 - 1)


class Spill(NamedTuple):
    """Particles wait on disk in `folder`, and a rank links `budget` bytes' worth at a time."""

    folder: Path
    budget: float


class _Fragments(NamedTuple):
    """Where a group goes on in another block, both list its particles near the face, as seams.

    Seams are matched by position, since another code's IDs may repeat.
    """

    ids: np.ndarray  # (n,) uint64, the lowest
    sums: np.ndarray  # (n, _COLUMNS) int64
    seams: np.ndarray  # (m, 3) uint32, positions in the box
    seam_fragments: np.ndarray  # (m,) int64


@exact_kernel
def _summed(
    copies: np.ndarray, groups: np.ndarray, count: int, corner: np.ndarray, widths: np.ndarray,
    margin: int, least: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:  # fmt: skip
    """The `_Fragments` of a block that have `least` particles, or that reach into its margin."""
    depths = np.empty(len(copies), np.int8)  # -1 in the margin, 0 near a face, 1 further in
    lengths, crosses = np.zeros(count, np.uint32), np.zeros(count, np.bool_)
    for row, group in enumerate(groups):
        depth = BOX
        for axis in range(3):
            x = copies[row].x[axis] - margin
            depth = min(depth, x, widths[axis] - 1 - x)
        depths[row] = (depth >= margin) - (depth < 0)
        lengths[group] += depth >= 0
        crosses[group] |= depth < 0
    numbers, kept = np.full(count, -1, np.int32), 0
    for group in range(count):
        if lengths[group] >= (1 if crosses[group] else least):
            numbers[group] = kept
            kept += 1

    ids, sums = np.full(kept, _NO_ID), np.zeros((kept, _COLUMNS), np.int64)
    most = np.count_nonzero(depths < 1)
    seams, owners, found = np.empty((most, 3), np.uint32), np.empty(most, np.int64), 0
    for row, group in enumerate(groups):
        number, copy = numbers[group], copies[row]
        if number < 0:
            continue
        if depths[row] < 1 and crosses[group]:
            for axis in range(3):
                seams[found, axis] = (copy.x[axis] - margin + corner[axis]) & (BOX - 1)
            owners[found] = number
            found += 1
        if depths[row] >= 0:
            ids[number], squared = min(ids[number], copy.id), 0
            for axis in range(3):
                x, v = copy.x[axis] - margin + corner[axis], np.int64(copy.v[axis])
                sums[number, _X + axis] += x
                sums[number, _UPPER + axis] += x >= BOX // 2
                sums[number, _AT_EDGE + axis] += x >= BOX - margin
                sums[number, _V + axis] += v
                squared += int(v * v)
            sums[number, _LENGTH] += 1
            sums[number, _V2_HIGH] += squared // _CARRY
            sums[number, _V2_LOW] += squared % _CARRY
    return ids, sums, seams[:found].copy(), owners[:found].copy()


def _fragments(shelves: Shelves, blocks: Blocks, least: int, threads: int) -> _Fragments:
    def of_block(number: int) -> _Fragments:
        copies, margin = shelves.take(number), blocks.margin
        groups, count = link(copies["x"], margin)
        return _Fragments(*_summed(copies, groups, count, *blocks.bounds(number), margin, least))

    numbers = sorted(shelves.parts)
    shares = in_parts(threads, len(numbers), lambda lo, hi: list(map(of_block, numbers[lo:hi])))
    none = np.empty(0, np.uint64), np.empty((0, _COLUMNS), np.int64), np.empty((0, 3), np.uint32)
    parts, first = [_Fragments(*none, np.empty(0, np.int64))], 0
    for part in (part for share in shares for part in share):
        parts.append(part._replace(seam_fragments=part.seam_fragments + first))
        first += len(part.ids)
    return _Fragments(*map(np.concatenate, zip(*parts, strict=True)))


def _labels(team: Team, fragments: _Fragments) -> np.ndarray:
    """A number for each fragment, which those of one group share on all ranks. Collective."""
    hosts = fragments.seams.sum(axis=1, dtype=np.int64) % team.size
    by_host = np.argsort(hosts, kind="stable")
    shipment = Shipment(team, np.bincount(hosts, minlength=team.size))
    seams, owners = shipment.out(fragments.seams[by_host]), fragments.seam_fragments[by_host]
    by_place = np.lexsort(seams.T)
    particles = np.zeros(len(seams), np.int64)
    particles[by_place[1:]] = np.cumsum(np.diff(seams[by_place], axis=0).any(axis=1))

    labels = np.arange(len(fragments.ids)) * team.size + team.rank
    while True:  # each round carries a group's lowest label across one more face
        lowest = np.full(len(seams), np.iinfo(np.int64).max)
        np.minimum.at(lowest, particles, shipment.out(labels[owners]))
        offered = shipment.back(lowest[particles])
        if not team.any((offered < labels[owners]).any()):
            return labels
        np.minimum.at(labels, owners, offered)


def _groups(team: Team, fragments: _Fragments, least: int) -> tuple[np.ndarray, np.ndarray]:
    """The IDs and sums of whole groups of `least` particles or more. Collective."""
    labels = _labels(team, fragments)
    labels, ids, sums = route(team, labels % team.size, labels, fragments.ids, fragments.sums)
    order = np.argsort(labels)
    starts = np.flatnonzero(np.diff(labels[order], prepend=-1))
    ids, sums = np.minimum.reduceat(ids[order], starts), np.add.reduceat(sums[order], starts)
    kept = sums[:, _LENGTH] >= least
    return ids[kept], sums[kept]


def _longest_first(team: Team, ids: np.ndarray, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In one order that runs through the ranks. Groups of one length share a rank. Collective."""

    def merged(*tallies: np.ndarray) -> np.ndarray:
        keys, counts = np.hstack(tallies)
        distinct, places = np.unique(keys, return_inverse=True)
        return np.array([distinct, np.bincount(places, counts)], np.int64)

    tally = np.array(np.unique(-sums[:, _LENGTH], return_counts=True))
    keys, counts = team.combined(tally, merged)
    places = (np.cumsum(counts) - counts)[np.searchsorted(keys, -sums[:, _LENGTH])]
    ids, sums = route(team, places * team.size // max(counts.sum(), 1), ids, sums)
    order = np.lexsort((sums[:, _X], ids, -sums[:, _LENGTH]))
    return ids[order], sums[order]


def _catalogue(ids: np.ndarray, sums: np.ndarray, size: float, particle_mass: float) -> Haloes:
    x, upper, at_edge, v = (sums[:, first : first + 3] for first in (_X, _UPPER, _AT_EDGE, _V))
    lengths = sums[:, _LENGTH].copy()
    # Of a group at the box's edge, the particles in the upper half count one box further down.
    centres = (x - BOX * upper * (at_edge > 0)) / lengths[:, None] * (size / BOX) % size
    centres[centres >= size] = 0
    mean = v / lengths[:, None]
    squares = (sums[:, _V2_HIGH] * float(_CARRY) + sums[:, _V2_LOW]) / lengths
    dispersions = np.sqrt(np.maximum(squares - (mean**2).sum(axis=1), 0) / 3) / KM_PER_S
    return Haloes(
        ids, lengths, lengths * float(particle_mass), centres, mean / KM_PER_S, dispersions
    )


def finder_bytes(particles: int, threads: int, budget: float | None = None) -> int:
    """The memory that a rank needs for its `particles`; with a `budget`, they wait on disk."""
    linking = _BLOCK_BYTES * min(particles, threads * _LARGEST_BLOCK)
    return COPY_BYTES * particles + linking if budget is None else int(min(linking, budget))


def find_haloes(
    team: Team, batches: Iterable[Sequence[Any]], size: float, population: int,
    particle_mass: float, linking_length: float = 0.2, min_particles: int = 20,
    spill: Spill | None = None,
) -> Haloes:  # fmt: skip
    """This rank's share of the haloes, which run through the ranks from the longest. Collective.

    `batches` are this rank's IDs (n,), positions (n, 3) in Mpc/h, wrapped or not, and velocities
    (n, 3) in km/s. The box of `size` Mpc/h has `population` particles of `particle_mass` M☉/h,
    and `linking_length` is in their mean spacings. No value depends on the ranks or the batches.
    """
    margin = round(linking_length * BOX / population ** (1 / 3))
    if margin > BOX // 4:
        raise InputError(
            f"a linking length of {linking_length:g} is over a quarter of a box of "
            f"{population} particles"
        )
    most = _LARGEST_BLOCK
    if spill is not None:
        most = int(np.clip(spill.budget / (_BLOCK_BYTES * team.threads), _SMALLEST_BLOCK, most))
    blocks = Blocks.of(population, team.size, most, margin)
    with team.together():
        shelves = Shelves(spill.folder if spill else None)
    with closing(shelves):
        deal(team, batches, size, blocks, shelves)
        fragments = _fragments(shelves, blocks, min_particles, team.threads)
    ids, sums = _longest_first(team, *_groups(team, fragments, min_particles))
    return _catalogue(ids, sums, size, particle_mass)
