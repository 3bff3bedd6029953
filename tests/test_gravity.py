from types import SimpleNamespace

import numpy as np
import pytest
from helpers import ENGINES, cic_corners, numpy_density
from hypothesis import given
from hypothesis import strategies as st
from pair_helpers import accelerations, at_rest

from coca_mpi.errors import RunError
from coca_mpi.gravity.periodic import PeriodicGravity
from coca_mpi.mesh.fft import SlabFFT
from coca_mpi.mesh.shared import SharedMesh, displacement_range
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.regions import cube


def scattered(side, spread, seed):
    x = np.random.default_rng(seed).normal(0, spread, (3, side**3)).astype(np.float32)
    x[:, ::5] = np.round(x[:, ::5] * 2) / 2  # on nodes and on the faces of cells
    return x, (np.indices((side,) * 3).reshape(3, -1) + x).T


@given(
    st.integers(1, 5),
    st.floats(0.5, 4),
    st.sampled_from([0, 0.3, 0.5]),
    st.sampled_from([0.0, 0.4, 30.0]),
    st.integers(0, 99),
)
def test_deposit_matches_numpy(half, factor, offset, spread, seed):
    side, mesh_side = 2 * half, round(2 * half * factor)
    x, positions = scattered(side, spread, seed)
    mesh = SharedMesh(Communicator(), cube(side), side, mesh_side, offset)
    counts = mesh.deposit(x, displacement_range(x))
    expected = numpy_density(positions, side, mesh_side, offset) * (side / mesh_side) ** 3
    np.testing.assert_allclose(counts, expected, atol=2e-4)


def test_threaded_deposit_loses_no_mass():
    x, positions = scattered(48, 0.3, 1)
    counts = SharedMesh(Communicator(threads=3), cube(48), 48, 48, 0.5).deposit(
        x, displacement_range(x)
    )
    np.testing.assert_allclose(counts, numpy_density(positions, 48, 48, 0.5), atol=1e-4)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("kernel", ["finite-difference", "spectral"])
@pytest.mark.parametrize("mesh_side", [5, 10, 23])
def test_forces_match_numpy_and_conserve_momentum(engine, kernel, mesh_side):
    side, comm = 10, Communicator()
    x, positions = scattered(side, 1.5, 2)
    mesh = SharedMesh(comm, cube(side), side, mesh_side, 0.5)
    gravity = PeriodicGravity(mesh, SlabFFT(comm, mesh_side, engine), kernel)
    g = accelerations(gravity, x, cube(side))

    h, k = side / mesh_side, 2 * np.pi * np.fft.fftfreq(mesh_side)
    square, slope = (
        (k**2, k * (np.abs(k) < 3.14)) if kernel == "spectral" else (2 - 2 * np.cos(k), np.sin(k))
    )
    total = sum(np.ix_(square, square, square))
    total[0, 0, 0] = np.inf
    modes = h * np.fft.fftn(numpy_density(positions, side, mesh_side, 0.5)) / total
    for axis, along in enumerate(np.ix_(slope, slope, slope)):
        field = np.fft.ifftn(1j * along * modes).real
        expected = sum(field[n] * w for n, w in cic_corners(positions, side, mesh_side, 0.5))
        np.testing.assert_allclose(g[axis, :1000], expected, atol=2e-5)
    assert np.abs(g[:3, :1000].mean(axis=1)).max() < 1e-6


@pytest.mark.parametrize("value", [np.nan, np.inf, -1e30])
def test_a_runaway_particle_is_an_error(value):
    x = np.zeros((3, 64), np.float32)
    x[1, 7] = value
    with pytest.raises(RunError, match="unstable"):
        SharedMesh(Communicator(), cube(4), 4, 4, 0.5).deposit(x, displacement_range(x))


def test_lost_mass_is_noticed():
    x, comm = np.zeros((3, 16**3), np.float32), Communicator()
    gravity = PeriodicGravity(
        SharedMesh(comm, cube(16), 16, 16, 0.5), SlabFFT(comm, 16), "spectral"
    )
    gravity.mesh.block = cube(16)._replace(hi=(15, 16, 16))
    with pytest.raises(RuntimeError, match="of 4096 particles"):
        gravity.solve(at_rest(cube(16), x), 1.0)


def test_the_mass_check_sees_one_lost_rank_among_thousands():
    mesh = SharedMesh(Communicator(), cube(4), 1024, 1024, 0.5)
    mesh.comm = SimpleNamespace(size=8192)
    gravity = PeriodicGravity(mesh, SlabFFT(Communicator(), 1024), "finite-difference")

    def invert(share):
        gravity._invert(np.full((1, 1024, 513), share * 1024**3, np.complex64), 0, None)

    invert(1 - 1e-6)
    with pytest.raises(RuntimeError, match="the mesh holds"):
        invert(1 - 1 / 8192)
