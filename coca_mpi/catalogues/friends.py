"""Friends-of-friends haloes of a periodic box, on any number of ranks.

Each block of space is linked alone, with its margin. What a block holds of a group is a fragment,
and is reduced to sums at once. Fragments that share a particle are then added up. Where
haloes need `Details`, only the particles of groups that cross a block's face are brought together.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from coca_mpi.catalogues.columns import Columns, routed, stacked, taken
from coca_mpi.catalogues.cores import cores_of
from coca_mpi.catalogues.halo_blocks import BOX, COPY, KM_PER_S, Blocks, Shelves, deal
from coca_mpi.catalogues.haloes import Haloes, longest_first
from coca_mpi.catalogues.linking import link
from coca_mpi.catalogues.spheres import density_contrast, search_radius, spheres_about
from coca_mpi.config.schema import HaloOptions
from coca_mpi.cosmology.background import Background
from coca_mpi.errors import InputError
from coca_mpi.kernels.jit import exact_kernel
from coca_mpi.kernels.threads import in_parts
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.routing import Shipment, route

COPY_BYTES = 34  # for each particle of a rank, unless they wait on disk
_BLOCK_BYTES = 160  # for each particle of a block while it is linked, if it is twice the mean
_LARGEST_BLOCK = 1 << 19
_SMALLEST_BLOCK = 1 << 12  # particles
# The columns of a fragment's sums. Those of _X, _UPPER (particles in the box's upper half),
# _AT_EDGE (those within a linking length of its upper face) and _V are one for each axis.
# v² is summed as a multiple of _CARRY and a remainder, so that it cannot overflow.
_LENGTH = 0
_X = 1
_UPPER = 4
_AT_EDGE = 7
_V = 10
_V2_HIGH = 13
_V2_LOW = 14
_COLUMNS = 15
_CARRY = 1 << 31
_NO_ID = np.uint64(2**64 - 1)


class Spill(NamedTuple):
    """Particles wait on disk in `folder`, and a rank links `budget` bytes' worth at a time."""

    folder: Path
    budget: float


class Details(NamedTuple):
    """Asks for haloes' cores, and maybe for their `members`. From the cores' positions, `contrasts`
    gives the mean density of each sphere that is wanted, by name, over that of the particles."""

    members: bool
    contrasts: Callable[[np.ndarray], Mapping[str, Any]]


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
    copies: np.ndarray,
    groups: np.ndarray,
    count: int,
    corner: np.ndarray,
    widths: np.ndarray,
    margin: int,
    least: int,
) -> tuple[np.ndarray, ...]:
    """The `_Fragments` of a block that have `least` particles, or that reach into its margin; and
    each copy's fragment, or -1 if it has none or is in the margin."""
    depths = np.empty(len(copies), np.int8)  # -1 in the margin, 0 near a face, 1 further in
    lengths = np.zeros(count, np.uint32)
    crosses = np.zeros(count, np.bool_)
    for row, group in enumerate(groups):
        depth = BOX
        for axis in range(3):
            x = copies[row].x[axis] - margin
            depth = min(depth, x, widths[axis] - 1 - x)
        depths[row] = (depth >= margin) - (depth < 0)
        lengths[group] += depth >= 0
        crosses[group] |= depth < 0
    numbers = np.full(count, -1, np.int32)
    kept = 0
    for group in range(count):
        if lengths[group] >= (1 if crosses[group] else least):
            numbers[group] = kept
            kept += 1

    ids = np.full(kept, _NO_ID)
    sums = np.zeros((kept, _COLUMNS), np.int64)
    most = np.count_nonzero(depths < 1)
    seams = np.empty((most, 3), np.uint32)
    owners = np.empty(most, np.int64)
    found = 0
    homes = np.full(len(copies), -1, np.int32)
    for row, group in enumerate(groups):
        number = numbers[group]
        copy = copies[row]
        if number < 0:
            continue
        if depths[row] < 1 and crosses[group]:
            for axis in range(3):
                seams[found, axis] = (copy.x[axis] - margin + corner[axis]) & (BOX - 1)
            owners[found] = number
            found += 1
        if depths[row] >= 0:
            homes[row] = number
            ids[number] = min(ids[number], copy.id)
            squared = 0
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
    return ids, sums, seams[:found].copy(), owners[:found].copy(), homes


def _fragments(
    shelves: Shelves, blocks: Blocks, least: int, threads: int, details: Details | None
) -> tuple[_Fragments, list[Columns]]:
    """With `details`, also the cores of whole groups and the particles of the others. The
    "labels" of both are numbers of fragments."""

    def of_copies(copies: np.ndarray, number: int) -> tuple[_Fragments, list[Columns]]:
        margin = blocks.margin
        (corner, widths) = blocks.bounds(number)
        groups, count = link(copies["x"], margin)
        *arrays, homes = _summed(copies, groups, count, corner, widths, margin, least)
        fragments = _Fragments(*arrays)
        if details is None:
            return fragments, []
        kinds = np.zeros(len(fragments.ids) + 1, np.int8)  # whole, crossing, or -1 for no fragment
        kinds[fragments.seam_fragments] = 1
        kinds[-1] = -1

        def particles(kind: int) -> Columns:
            rows = np.flatnonzero(kinds[homes] == kind)
            own = copies.take(rows)
            labels = homes[rows].astype(np.int64)
            return {
                "labels": labels,
                "ids": own["id"],
                "x": own["x"] + (corner - margin),
                "v": own["v"],
            }

        return fragments, [cores_of(particles(0), details.members), particles(1)]

    def of_blocks(lo: int, hi: int) -> list[tuple[_Fragments, list[Columns]]]:
        return [of_copies(shelves.take(n, keep=bool(details)), n) for n in numbers[lo:hi]]

    numbers = sorted(shelves.parts)
    first = 0
    parts = [of_copies(np.empty(0, COPY), 0), *chain(*in_parts(threads, len(numbers), of_blocks))]
    for fragments, columns in parts:
        for labels in (fragments.seam_fragments, *(each["labels"] for each in columns)):
            labels += first
        first += len(fragments.ids)
    every, others = zip(*parts, strict=True)
    joined = _Fragments(*map(np.concatenate, zip(*every, strict=True)))
    return joined, list(map(stacked, zip(*others, strict=True)))


def _labels(comm: Communicator, fragments: _Fragments) -> np.ndarray:
    """A number for each fragment, which those of one group share on all ranks. Collective."""
    hosts = fragments.seams.sum(axis=1, dtype=np.int64) % comm.size
    by_host = np.argsort(hosts, kind="stable")
    shipment = Shipment(comm, np.bincount(hosts, minlength=comm.size))
    seams = shipment.out(fragments.seams[by_host])
    owners = fragments.seam_fragments[by_host]
    by_place = np.lexsort(seams.T)
    particles = np.zeros(len(seams), np.int64)
    particles[by_place[1:]] = np.cumsum(np.diff(seams[by_place], axis=0).any(axis=1))

    labels = np.arange(len(fragments.ids)) * comm.size + comm.rank
    while True:  # each round carries a group's lowest label across one more face
        lowest = np.full(len(seams), np.iinfo(np.int64).max)
        np.minimum.at(lowest, particles, shipment.out(labels[owners]))
        offered = shipment.back(lowest[particles])
        if not comm.any((offered < labels[owners]).any()):
            return labels
        np.minimum.at(labels, owners, offered)


def _groups(
    comm: Communicator, fragments: _Fragments, labels: np.ndarray, least: int
) -> list[np.ndarray]:
    """The IDs and sums of whole groups of `least` particles or more, by label. Collective."""
    labels, ids, sums = route(comm, labels % comm.size, labels, fragments.ids, fragments.sums)
    order = np.argsort(labels)
    starts = np.flatnonzero(np.diff(labels[order], prepend=-1))
    ids = np.minimum.reduceat(ids[order], starts)
    sums = np.add.reduceat(sums[order], starts)
    return [each[sums[:, _LENGTH] >= least] for each in (ids, sums)]


def _all_cores(
    comm: Communicator, whole: Columns, crossing: Columns, labels: np.ndarray, least: int
) -> Columns:
    """In the order of `_groups`. A whole group's label is one of its own rank's. Collective."""
    whole["labels"], crossing["labels"] = labels[whole["labels"]], labels[crossing["labels"]]
    gathered = routed(comm, crossing["labels"] % comm.size, crossing)
    cores = stacked([whole, cores_of(gathered, "members" in whole)])
    order = np.argsort(cores.pop("labels"))
    return taken(cores, order[cores["lengths"][order] >= least])


def _catalogue(ids: np.ndarray, sums: np.ndarray, size: float, particle_mass: float) -> Columns:
    x, upper, at_edge, v = (sums[:, first : first + 3] for first in (_X, _UPPER, _AT_EDGE, _V))
    lengths = sums[:, _LENGTH].copy()
    # Of a group at the box's edge, the particles in the upper half count one box further down.
    centres = (x - BOX * upper * (at_edge > 0)) / lengths[:, None] * (size / BOX) % size
    centres[centres >= size] = 0
    mean = v / lengths[:, None]
    squares = (sums[:, _V2_HIGH] * float(_CARRY) + sums[:, _V2_LOW]) / lengths
    dispersions = np.sqrt(np.maximum(squares - (mean**2).sum(axis=1), 0) / 3) / KM_PER_S
    masses = lengths * float(particle_mass)
    return vars(Haloes(ids, lengths, masses, centres, mean / KM_PER_S, dispersions))


def finder_bytes(particles: int, threads: int, budget: float | None = None) -> int:
    """The memory that a rank needs for its `particles`; with a `budget`, they wait on disk."""
    linking = _BLOCK_BYTES * min(particles, threads * _LARGEST_BLOCK)
    return COPY_BYTES * particles + linking if budget is None else int(min(linking, budget))


def find_groups(
    comm: Communicator,
    batches: Iterable[Sequence[Any]],
    size: float,
    population: float,
    particle_mass: float,
    linking_length: float = 0.2,
    min_particles: int = 20,
    spill: Spill | None = None,
    details: Details | None = None,
    present: int | None = None,
) -> Columns:
    """This rank's share of the haloes, in no order. Collective.

    `batches` are this rank's IDs (n,), positions (n, 3) in Mpc/h, wrapped or not, and velocities
    (n, 3) in km/s. The box of `size` Mpc/h has `population` particles of `particle_mass` M☉/h,
    and `linking_length` is in their mean spacings. No value depends on the ranks or the batches.

    A box may be empty but for so many particles that are `present`. With `details`, its haloes
    also have the "distances" of `cores_of`, in Mpc/h.
    """
    spacing = BOX / population ** (1 / 3)
    margin = round(linking_length * BOX / population ** (1 / 3))
    if margin > BOX // 4:
        raise InputError(
            f"a linking length of {linking_length:g} is over a quarter of a box of "
            f"{population} particles"
        )
    most = _LARGEST_BLOCK
    if spill is not None:
        most = int(np.clip(spill.budget / (_BLOCK_BYTES * comm.threads), _SMALLEST_BLOCK, most))
    if present is None:
        blocks = Blocks.of(round(population), comm.size, most, margin)
    else:
        most = int(np.clip(present / (4 * comm.size), _SMALLEST_BLOCK, most))
        blocks = Blocks.sparse(population, comm.size, most, margin)
    with comm.sharing_errors():
        shelves = Shelves(spill.folder if spill else None)
    with closing(shelves):
        deal(comm, batches, size, blocks, shelves)
        fragments, others = _fragments(shelves, blocks, min_particles, comm.threads, details)
        labels = _labels(comm, fragments)
        ids, sums = _groups(comm, fragments, labels, min_particles)
        haloes = _catalogue(ids, sums, size, particle_mass)
        if details is None:
            return haloes
        haloes |= _all_cores(comm, others[0], others[1], labels, min_particles)
        centres = haloes["core_positions"]
        distances = haloes.pop("distances")
        haloes["core_positions"] = centres * (size / BOX)
        if contrasts := details.contrasts(haloes["core_positions"]):
            reaches = search_radius(haloes["lengths"], linking_length)
            radii = spheres_about(comm, shelves, blocks, centres, reaches, spacing, contrasts)
            for name, radius in radii.items():
                haloes[f"m{name}"] = 4 * np.pi / 3 * radius**3 * contrasts[name] * particle_mass
                haloes[f"r{name}"] = radius * (spacing * size / BOX)
    return haloes if present is None else haloes | {"distances": distances * (size / BOX)}


def find_haloes(comm: Communicator, *arguments: Any, **options: Any) -> Haloes:
    """`find_groups`, in one order that runs through the ranks from the longest. Collective."""
    return longest_first(comm, find_groups(comm, *arguments, **options))


def details_at(options: HaloOptions, background: Background, a: float) -> Details | None:
    """For a box at one time."""
    contrasts = {name: density_contrast(name, background, a) for name in options.overdensities}
    return Details(options.members, lambda _: contrasts) if contrasts or options.members else None
