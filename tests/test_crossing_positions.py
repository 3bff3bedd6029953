"""The quick search for a cone of maps takes the very particles that the full one takes."""

import math
from dataclasses import replace
from itertools import pairwise

import healpy
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from coca_mpi.cosmology.background import Background
from coca_mpi.dynamics.lightcone import SLACK, Cone
from coca_mpi.dynamics.particles import Particles
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.regions import Region, cube
from coca_mpi.sky.footprint import Footprint
from coca_mpi.sky.shells import ShellCounts, Shells, Tally

NODES = 0.96, 0.97, 0.985, 1.0  # at 124, 92, 45 and 0 Mpc/h
SIDE = 21
CONE = Cone(Background(0.31), 84.0, SIDE, (8.0, -20.0, 33.0), (0, 0, 1), math.pi, NODES[0], 1.0)
TURNED = Rotation.from_rotvec([0.3, -1.0, 0.5]).as_matrix()
COVER = Footprint(4, np.arange(0, 192, 3), np.ones(64), TURNED)


def lattice(block):
    return np.indices(block.shape).reshape(3, -1) + np.c_[list(block.lo)]


def wandering(block, seed):
    """Return a block's particles at each node, with speeds of about 900 km/s."""
    rng = np.random.default_rng(seed)
    start = rng.normal(0, 1.5, (3, block.size))
    moves = rng.normal(0, 0.01, (len(NODES), 3, block.size))
    momenta = rng.normal(0, 1.25, moves.shape)
    return [
        Particles.of(block, (start + x).astype("f"), p.astype("f"))
        for x, p in zip(moves, momenta, strict=True)
    ]


def segments(states):
    for (early, before), (late, after) in pairwise(zip(NODES, states, strict=True)):
        yield early, before, late, after


def joined(batches):
    return np.concatenate([np.empty((0, 3), "f"), *(batch.copy() for batch in batches)])


@settings(max_examples=12)
@given(
    st.tuples(*[st.integers(0, 3)] * 3),
    st.tuples(*[st.sampled_from([4, 9, 16, 19, SIDE])] * 3),
    st.sampled_from([{}, {"half_angle": 0.6}, {"half_angle": 2.0}, {"cover": COVER}]),
    st.sampled_from([None, 5]),
    st.integers(0, 999),
)
def test_positions_are_those_of_the_particles(lo, hi, sky, turn, seed):
    cone = replace(CONE, seed=turn, shuffle=bool(turn), **sky)
    for segment in segments(wandering(Region(lo, hi), seed)):
        exact = joined(batch.positions for batch in cone.crossings(*segment))
        quick = joined(cone.positions(*segment))
        assert len(quick) == len(exact)
        if len(exact):
            errors, matches = KDTree(exact).query(quick)
            assert len(set(matches)) == len(exact) and errors.max() < 1e-4


def test_positions_do_not_depend_on_the_blocks():
    def ordered(*blocks):
        parts = [[each.within(block) for each in states] for block in blocks]
        found = [joined(cone.positions(*each)) for part in parts for each in segments(part)]
        return np.sort(np.concatenate(found), axis=0)

    cone = replace(CONE, seed=5, shuffle=True)
    states = wandering(cube(SIDE), 2)
    halves = Region((0, 0, 0), (SIDE, 7, SIDE)), Region((0, 7, 0), (SIDE, SIDE, SIDE))
    np.testing.assert_array_equal(ordered(*halves), ordered(cube(SIDE)))


@pytest.mark.parametrize("node", [1, 2])
def test_particles_on_the_border_of_two_segments_are_counted_once(node):
    cone = replace(CONE, size=400.0, observer=(200.0, 190.0, 210.0))
    block = cube(SIDE)
    offsets = lattice(block) - np.c_[list(cone.observer)] / cone.cell
    on_border = offsets * cone.radius(NODES[node]) / cone.cell / np.linalg.norm(offsets, axis=0)
    still = Particles.of(block, (on_border - offsets).astype("f"), np.zeros((3, block.size), "f"))
    counts = [len(joined(cone.positions(*segment))) for segment in segments([still] * 4)]
    assert sum(counts) == block.size and min(counts[node - 1 : node + 1]) > block.size / 3


@pytest.mark.parametrize("axis", [(0, 0, 1), (0, 0, -1), (1, 0, 0), (0.745, 0, 0.667)])
def test_the_finest_maps_are_healpys_maps_of_the_particles(axis):
    cone = replace(CONE, axis=axis, half_angle=0.5, observer=(0.0, 0.0, 0.0))
    shells = Shells(0.0, cone.far, 7, 4096)
    quick = []
    exact = []
    for segment in segments(wandering(cube(SIDE), 1)):
        met = shells.between(cone.radius(segment[2]) - SLACK, cone.radius(segment[0]) + SLACK)
        quick += [shells.indices(batch, cone.observer, met) for batch in cone.positions(*segment)]
        exact += [batch.positions.astype(float) for batch in cone.crossings(*segment)]
    exact = np.concatenate(exact)
    shell = np.digitize(np.linalg.norm(exact, axis=1), shells.edges[1:-1])
    expected = shell << 28 | healpy.vec2pix(4096, *exact.T)
    quick = np.concatenate(quick)
    assert len(quick) == len(expected) > 5000 and len(np.setdiff1d(quick, expected)) <= 2


@given(st.integers(0, 9000), st.sampled_from([1, 50, 12288]), st.integers(0, 999))
def test_tallies_and_shells_count_every_index(length, kinds, seed):
    rng = np.random.default_rng(seed)
    indices = rng.choice([998, 999], length) << 28 | rng.integers(0, kinds, length)
    tally = Tally()
    tally.add(indices)
    tally.add(np.zeros(3, np.int64))
    rows = tally.take()
    assert sorted(np.repeat(*rows.T)) == [0, 0, 0, *sorted(indices)] and not len(tally)

    counts = ShellCounts(Communicator(), Shells(0.0, 1.0, 1000, 32), 100)
    counts.hold(range(998, 1000))
    counts.add(indices)
    counts.exchange()
    np.testing.assert_array_equal(np.repeat(*counts.rows()), np.sort(indices))
