"""Clumpy particles, and their haloes found with none of the package's code."""

from dataclasses import replace

import numpy as np
from helpers import periodic
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from coca_mpi.catalogues.galaxies import draw_hosts, place_galaxies
from coca_mpi.catalogues.haloes import Haloes

SIZE = 50.0


def clumpy(seed, count, clumps=12):
    """IDs, positions and velocities. One clump is on the box's corner, and one at its centre."""
    random = np.random.default_rng(seed)
    centres = np.r_[[[0, 0, 0], [SIZE / 2] * 3], random.uniform(0, SIZE, (clumps, 3))]
    widths = 10 ** random.uniform(-2, 0, (len(centres), 1))
    which = random.integers(len(centres), size=count)
    positions = centres[which] + widths[which] * random.normal(size=(count, 3))
    positions[::3] = random.uniform(-SIZE, 2 * SIZE, positions[::3].shape)
    velocities = 20 * centres[which] + random.normal(0, 300, (count, 3))
    return random.permutation(count).astype(np.uint64) + 2**40, positions, velocities


def assert_right(haloes, particles, size, linking_length=0.2, least=20):
    ids, positions, velocities = particles
    positions, count = np.asarray(positions, float) % size, len(ids)
    tree = cKDTree(positions, boxsize=size)
    pairs = tree.query_pairs(linking_length * size / np.cbrt(count), output_type="ndarray")
    graph = coo_array((np.ones(len(pairs)), pairs.T), (count, count))
    groups = connected_components(graph, directed=False)[1]
    members = [np.flatnonzero(groups == g) for g in np.flatnonzero(np.bincount(groups) >= least)]
    members.sort(key=lambda rows: (-len(rows), ids[rows].min()))
    assert haloes.lengths.tolist() == [len(rows) for rows in members]
    assert haloes.ids.tolist() == [ids[rows].min() for rows in members]
    assert ((haloes.positions >= 0) & (haloes.positions < size)).all()
    for number, rows in enumerate(members):
        offsets = periodic(positions[rows] - haloes.positions[number], size)
        around = periodic(positions[rows] - positions[rows[0]], size)
        if np.ptp(around, axis=0).max() < size / 4:
            assert np.abs(offsets.mean(axis=0)).max() < 1e-6 * size
        motion = velocities[rows].astype(float)
        assert np.abs(haloes.velocities[number] - motion.mean(axis=0)).max() < 2e-3
        assert abs(haloes.dispersions[number] - np.sqrt(motion.var(axis=0).mean())) < 2e-3


def haloes_with(positions, velocities=None, **columns):
    """A catalogue whose other required columns are zeros."""
    zeros = dict.fromkeys(("ids", "lengths", "masses", "dispersions"), np.zeros(len(positions)))
    return Haloes(positions, 0 * positions if velocities is None else velocities, **zeros | columns)


def galaxies_in(haloes, a, background, tracer, size, first_row=0):
    """A tracer's galaxies, whose positions are not wrapped."""
    hosts = replace(draw_hosts(haloes, a, tracer, size), rows=first_row + np.arange(len(haloes)))
    return place_galaxies(hosts, background, tracer.options, lambda galaxies: galaxies)


def assert_identical(first, second):
    for name, values in first.items():
        np.testing.assert_array_equal(values, second[name], name)


def scipy_groups(positions, length, least):
    """The rows of each group in open space."""
    pairs = cKDTree(positions).query_pairs(length, output_type="ndarray")
    graph = coo_array((np.ones(len(pairs)), pairs.T), (len(positions),) * 2)
    groups = connected_components(graph, directed=False)[1]
    order, lengths = np.argsort(groups, kind="stable"), np.bincount(groups)
    ends = np.cumsum(lengths)
    return [order[ends[g] - lengths[g] : ends[g]] for g in np.flatnonzero(lengths >= least)]


def assert_the_cones_groups(haloes, ids, positions, length, least):
    """`haloes` are columns, with members."""
    groups = scipy_groups(np.asarray(positions, float), length, least)
    members = np.split(haloes["members"], np.cumsum(haloes["lengths"])[:-1])
    assert len(groups) > 50
    assert sorted(map(tuple, members)) == sorted(tuple(np.sort(ids[rows])) for rows in groups)
    centres = [positions[rows].mean(axis=0, dtype=float) for rows in groups]
    assert cKDTree(haloes["positions"]).query(centres)[0].max() < 1e-4
