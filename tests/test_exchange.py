import math

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.exchange import bundles, exchange, exchange_plan, overlaps
from coca_mpi.parallel.regions import Layout, Region, blocks, slabs, split

regions = st.builds(
    lambda lo, shape: Region(lo, tuple(a + b for a, b in zip(lo, shape, strict=True))),
    st.tuples(*[st.integers(-12, 12)] * 3),
    st.tuples(*[st.integers(0, 11)] * 3),
)


def periodic_indices(region, side):
    return np.ix_(*(np.arange(lo, hi) % side for lo, hi in zip(*region, strict=True)))


@given(st.integers(2, 9), regions, regions)
def test_adding_folds_every_periodic_image(side, held, wanted):
    source = np.random.default_rng(0).integers(9, size=held.shape)
    whole, target = np.zeros((side,) * 3, int), np.zeros(wanted.shape, int)
    np.add.at(whole, periodic_indices(held, side), source)
    exchange(Communicator(), side, Layout([held]), source, Layout([wanted]), target, add=True)
    np.testing.assert_array_equal(target, whole[periodic_indices(wanted, side)])


@given(st.integers(3, 9), regions, regions, st.integers(1, 200))
def test_bundles_keep_every_point_and_the_limit(side, held, wanted, limit):
    pieces = overlaps(held, wanted, side)
    sizes = [sum(math.prod(piece.shape) for piece in bundle) for bundle in bundles(pieces, limit)]
    assert sum(sizes) == sum(math.prod(piece.shape) for piece in pieces)
    assert all(0 < size <= limit for size in sizes)


def test_a_transfer_of_more_than_2_to_the_32_points_is_cut_into_rounds():
    pieces = overlaps(Region((0, 0, 0), (4096,) * 3), Region((-8, 0, 0), (600, 4096, 4096)), 4096)
    sizes = [sum(math.prod(piece.shape) for piece in bundle) for bundle in bundles(pieces, 1 << 26)]
    assert sum(sizes) == 608 * 4096**2 > 2**33 and max(sizes) <= 1 << 26


@given(st.integers(1, 12), st.integers(1, 70))
def test_blocks_cover_the_lattice_once(half, ranks):
    side = 2 * half
    owners = np.zeros((side,) * 3, int)
    for block in blocks(side, ranks):
        owners[periodic_indices(block, side)] += 1
    assert len(blocks(side, ranks)) == ranks and (owners == 1).all()
    assert np.ptp([hi - lo for lo, hi in split(side, ranks)]) <= 1


@given(st.integers(2, 30), regions, st.lists(regions, min_size=1, max_size=9))
def test_partners_are_exactly_the_ranks_with_an_overlap(side, mine, others):
    expected = [rank for rank, other in enumerate(others) if overlaps(mine, other, side)]
    assert Layout(others).overlapping(mine, side) == expected


def test_one_rank_of_thousands_looks_only_at_its_partners(monkeypatch):
    windows, planes, looked_at = blocks(4096, 4096).grown(20, 20), slabs(4096, 4096), []
    region_of = Layout.__getitem__
    monkeypatch.setattr(Layout, "__getitem__", lambda s, n: looked_at.append(n) or region_of(s, n))
    for _ in range(2):
        outgoing, incoming = exchange_plan(windows, planes, 4096, 1400, 1 << 22)
    assert (len(outgoing), len(incoming)) == (256 + 40 - 1, 16 * 16 - 1)
    assert len(looked_at) == len(outgoing) + len(incoming) + 2
