"""P³M against direct sums, Ewald's sum and exact solutions."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from coca_mpi.gravity.pairs import pair_forces
from coca_mpi.gravity.split import PairLaw
from coca_mpi.gravity.visits import Visit
from coca_mpi.parallel.team import Team


def lattice(side):
    return np.indices((side,) * 3).reshape(3, -1)


def direct_sum(targets, sources, law):
    """The short-range force, and the most by which float32 may miss it."""
    core, cutoff, *mesh_share = law.packed.astype(float)
    offsets = sources[None].astype(float) - targets[:, None]
    squares = np.sum(offsets**2, axis=2)
    newton = np.maximum(squares, core) ** -1.5
    strength = (newton - np.polyval(mesh_share, squares)) * (squares < cutoff)
    on_the_edge = np.abs(squares / cutoff - 1) < 1e-4
    slack = 2e-5 * np.sum(newton * (squares < cutoff), 1) + 0.02 / cutoff * on_the_edge.sum(1)
    return np.einsum("ts,tsa->ta", strength, offsets), slack[:, None]


@given(
    st.tuples(*[st.integers(1, 9)] * 3), st.integers(0, 300), st.floats(0.9, 4),
    st.sampled_from([0.01, 0.3, 5]), st.integers(1, 3), st.integers(0, 99),
)  # fmt: skip
def test_the_pair_sum_is_the_direct_sum(extent, count, cutoff, spread, threads, seed):
    random, law = np.random.default_rng(seed), PairLaw(cutoff, 0.1)
    points = random.uniform(0, extent) + spread * random.normal(size=(count, 3))
    points[::7] = np.round(points[::7])  # on the region's faces, and on each other
    points = points.astype("f")
    expected, slack = direct_sum(points, points, law)
    inside = np.all((points >= 0) & (points <= extent), axis=1)
    pair_forces(points, extent, law, threads)
    assert np.all((np.abs(points - expected) <= slack)[inside])


def test_a_clump_with_more_neighbours_than_one_list_holds():
    law = PairLaw(1.9, 0.05)
    points = np.random.default_rng(0).normal(3.8, 0.2, (5000, 3)).astype("f")
    expected, slack = direct_sum(points[:100], points, law)
    assert pair_forces(points, (8, 8, 8), law) > 0.99 * 5000**2
    assert np.all(np.abs(points[:100] - expected) <= slack)


@given(st.integers(1, 4), st.floats(0.9, 3), st.sampled_from([0, 0.3, 9]), st.integers(0, 99))
def test_every_periodic_image_attracts_even_in_a_box_below_the_cutoff(side, cutoff, spread, seed):
    x = (spread * np.random.default_rng(seed).normal(size=(3, side**3))).astype("f")
    law, positions = PairLaw(cutoff, 0.1), (lattice(side) + x.astype(float)).T % side
    copies = int(cutoff // side) + 1
    images = side * (lattice(2 * copies + 1).T - copies)
    expected, slack = direct_sum(positions, (positions + images[:, None]).reshape(-1, 3), law)
    visit = Visit(Team(), side, x, cutoff)
    pair_forces(visit.points, (side,) * 3, law)
    assert np.all(np.abs(visit.answers(visit.points)[visit.homes] - expected) <= slack)
