"""Dot-product tests: <pullback(w), v> is <w, the change that v makes>, for each operation."""

from functools import partial

import jax
import numpy as np
import pytest
import torch
from helpers import settings
from mpi4py import MPI
from pair_helpers import accelerations, at_rest, periodic_p3m

import coca_mpi
from coca_mpi.analysis.density import Density
from coca_mpi.config.schema import load_config
from coca_mpi.emulator import one_pass
from coca_mpi.emulator.inference_adjoint import network_adjoint, start_recording
from coca_mpi.gravity.forces import Forces
from coca_mpi.gravity.periodic import PeriodicGravity
from coca_mpi.initial.lpt import LptFields, lpt_adjoint
from coca_mpi.mesh.fft import SlabFFT
from coca_mpi.mesh.shared import SharedMesh, displacement_range
from coca_mpi.parallel.regions import blocks, cube, slabs
from coca_mpi.simulation.resolve import predictor_for, prepare

pytestmark = pytest.mark.mpi


def share(seed, rows, side, region):
    """A region of some random fields that do not depend on the ranks."""
    fields = np.random.default_rng(seed).normal(size=(rows, side, side, side))
    return np.array(fields[:, *region.within(cube(side))], "f")


def assert_dot_product(comm, operation, x, v, w, grad_x, step, tolerance):
    ends = [np.sum(operation(x + sign * np.float32(step) * v) * w, dtype=float) for sign in (1, -1)]
    change, pulled, size = comm.sum(
        [
            (ends[0] - ends[1]) / (2 * step),
            np.sum(grad_x * v, dtype=float),
            np.sum((grad_x * v) ** 2),
        ]
    )
    assert size > 0 and abs(pulled - change) < tolerance * np.sqrt(size)


def away_from_nodes(block, side, ratio, offset):
    """Displacements that a small step carries across no node, where cloud-in-cell has a kink."""
    q = np.reshape(np.indices(block.shape), (3, -1)) + np.array(block.lo)[:, None]
    cells = (q + 2 * share(0, 3, side, block).reshape(3, -1)) * ratio - offset
    cells = np.floor(cells) + 0.15 + 0.7 * (cells % 1)
    return ((cells + offset) / ratio - q).astype("f")


@pytest.mark.parametrize(("side", "mesh"), [(2, 3), (7, 5), (10, 21)])
def test_the_density(comm, side, mesh):
    block = blocks(side, comm.size)[comm.rank]
    x, v = away_from_nodes(block, side, mesh / side, 0), share(1, 3, side, block).reshape(3, -1)
    (w,) = share(2, 1, mesh, slabs(mesh, comm.size)[comm.rank])

    def paint(x):
        return Density(comm, side, mesh).add(block, x, displacement_range(x)).values

    grad_x, _ = Density(comm, side, mesh).adjoint(block, x, displacement_range(x), w)
    assert_dot_product(comm, paint, x, v, w, grad_x, 0.005, 2e-3)


@pytest.mark.parametrize(
    ("kernel", "side", "mesh", "threads"),
    [
        ("finite-difference", 7, 10, 1),
        ("finite-difference", 2, 4, 2),
        ("spectral", 7, 10, 2),
        ("pairs", 7, 14, 2),
    ],
)
def test_gravity(comm, kernel, side, mesh, threads):
    comm.threads, block = threads, blocks(side, comm.size)[comm.rank]
    if kernel == "pairs":
        gravity = periodic_p3m(comm, side, 0.3)
    else:
        gravity = PeriodicGravity(
            SharedMesh(comm, block, side, mesh, 0.5), SlabFFT(comm, mesh), kernel
        )
    x = away_from_nodes(block, side, mesh / side, 0.5)
    v, w = (share(seed, 3, side, block).reshape(3, -1) for seed in (1, 2))

    pull, by = partial(accelerations, gravity, block=block), Forces.zeros(block.size)
    by.g[:, : block.size] = w
    field, grad_x = gravity.solve(at_rest(block, x), 1.0), np.zeros_like(x)
    gravity.release()
    pull(0 * x)
    gravity.adjoint(field, by, grad_x)
    assert_dot_product(comm, pull, x, v, w, grad_x, 0.001, 0.03 if kernel == "pairs" else 5e-3)


@pytest.mark.parametrize("side", [2, 10])
def test_2lpt(comm, side):
    fft = SlabFFT(comm, side)
    (x, v), w = share(0, 2, side, fft.slab), share(1, 12, side, fft.slab)

    def fields(density):
        lpt = LptFields(fft, fft.forward(density) / np.float32(side**3))
        return np.concatenate([lpt.psi, lpt.tidal])

    grad_x = fft.backward(lpt_adjoint(fft, fields(x)[6:], w[:6], w[6:].copy())[0]) / side**3
    assert_dot_product(comm, fields, x, v, w, grad_x, 1.0, 1e-4)


@pytest.mark.parametrize(
    ("side", "tile", "model"), [(12, "auto", "fast-2"), (20, 12, "fast-2"), (12, 8, "frame-2")]
)
def test_the_tiled_network(comm, side, tile, model, monkeypatch):
    monkeypatch.setattr(one_pass, "_STREAMED_VOXELS", 1000)  # several runs of planes in a tile
    emulator = {"model": model, "precision": "float32", "tile": tile}
    config = load_config(settings(side, "coca", emulator=emulator))
    predictor, layout = (
        predictor_for(comm, prepare(comm, config)),
        slabs(side, comm.size),
    )
    block = blocks(side, comm.size)[comm.rank]
    tiling, w = predictor.tiling(block, side), share(2, predictor.network.outputs, side, block)
    x, v = (share(seed, 12, side, layout[comm.rank]) for seed in (0, 1))

    def frame(x):
        inputs = predictor.gather_inputs(comm, side, layout, x[:6], x[6:], tiling)
        return predictor.predict(inputs, tiling)

    def pulled():
        grad_x = np.zeros_like(x)
        network_adjoint(comm, predictor, tiling, layout, x[:6], x[6:], w, grad_x[:6], grad_x[6:])
        return grad_x

    by_autograd = pulled()
    start_recording(comm, predictor)
    frame(x)
    assert len(predictor.records) == tiling.count
    grad_x = pulled()
    # A rectifier that is at its kink may round either way.
    assert np.sum((grad_x - by_autograd) ** 2) <= 1e-5 * np.sum(by_autograd**2)
    assert_dot_product(comm, frame, x, v, w, grad_x, 0.001, 0.05)


@pytest.mark.parametrize(("output", "pairs"), [("density", False), ("particles", True)])
def test_a_gradient_does_not_depend_on_the_ranks(comm, output, pairs):
    options = {"gravity": {"short_range": pairs}, "output": {"redshift_space": True}}
    config = settings(12, "coca", box={"size": 60}, time={"forces": 3}, **options)
    noise, mine = share(0, 1, 12, cube(12))[0], coca_mpi.rows(config)
    found = []
    for part, mpi_comm in ((mine, None), (slice(None), MPI.COMM_SELF)):
        value, pullback = coca_mpi.differentiate(config, noise[part], mpi_comm, output=output)
        found.append(pullback(value))
    ours, whole = found
    scale = np.abs(whole.white_noise).max()
    np.testing.assert_allclose(ours.white_noise, whole.white_noise[mine], atol=2e-3 * scale)
    assert ours.cosmology["omega_m"] == pytest.approx(whole.cosmology["omega_m"], rel=2e-3)


def test_nor_does_that_of_weighted_tracers_with_neutrinos(comm):
    options = {"cosmology": {"m_nu": 0.3}, "output": {"redshift_space": True}}
    config = settings(10, box={"size": 100}, time={"steps": 2}, **options)
    fields, mine, found = share(0, 3, 10, cube(10)), coca_mpi.rows(config), []
    for part, mpi_comm in ((mine, None), (slice(None), MPI.COMM_SELF)):
        given = config, fields[0, part], mpi_comm
        value, pullback = coca_mpi.differentiate(*given, redshifts=[0, 1], weights=fields[1:, part])
        linear, linear_adjoint = coca_mpi.differentiate(*given, output="linear")
        gradient, other = pullback(value), linear_adjoint(linear)
        arrays = np.stack([*value, *gradient.weights, gradient.white_noise, other.white_noise])
        found.append((arrays, comm.on_root(lambda g=gradient: g.cosmology["m_nu"])))
    for ours, whole in zip(found[0][0], found[1][0], strict=True):
        np.testing.assert_allclose(ours, whole[mine], atol=2e-3 * np.abs(whole).max())
    assert found[0][1] == pytest.approx(found[1][1], rel=2e-3)


def test_torch_and_jax_find_the_gradient_of_one_rank(comm):
    config = settings(6, box={"size": 60}, time={"steps": 2}, initial={"fixed_amplitude": True})
    noise, mine = share(0, 1, 6, cube(6))[0], coca_mpi.rows(config)
    density, pullback = coca_mpi.differentiate(config, noise, MPI.COMM_SELF)
    whole = pullback(density)

    def loss(noise, omega_m, simulate):
        return (simulate(config, noise, {"omega_m": omega_m}) ** 2).sum() / 2

    given = torch.tensor(noise[mine]), torch.tensor(0.3111), coca_mpi.torch_simulate
    in_jax = jax.jit(jax.grad(loss, (0, 1)), static_argnums=2)
    for grad_noise, grad_omega_m in (
        torch.func.grad(loss, (0, 1))(*given),
        jax.block_until_ready(in_jax(noise[mine], 0.3111, coca_mpi.jax_simulate)),
    ):
        scale = np.abs(whole.white_noise).max()
        np.testing.assert_allclose(grad_noise, whole.white_noise[mine], atol=2e-3 * scale)
        assert grad_omega_m.item() == pytest.approx(whole.cosmology["omega_m"], rel=2e-3)
    with pytest.raises(coca_mpi.InputError, match="shape .* on rank 0"):
        coca_mpi.jax_simulate(config, noise[mine, comm.is_root :])
    with pytest.raises(coca_mpi.InputError, match="modes that are zero"):
        coca_mpi.differentiate(config, (noise - noise.mean(0))[mine])[1](density[mine])


def test_a_fault_on_one_rank_is_raised_on_all(comm):
    config = settings(8, time={"steps": 2})
    noise = share(0, 1, 8, cube(8))[0][coca_mpi.rows(config)]
    last = comm.rank == comm.size - 1
    with pytest.raises(coca_mpi.InputError, match=f"shape .* on rank {comm.size - 1}"):
        coca_mpi.differentiate(config, noise[:, 1:] if last else noise)
    density, pullback = coca_mpi.differentiate(config, noise)
    with pytest.raises(coca_mpi.InputError, match="NaN"):
        pullback(density * np.nan if last else density)
    assert np.abs(pullback(density).white_noise).max() > 0
