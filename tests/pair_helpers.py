"""One P³M solve, on any number of ranks."""

import numpy as np

from coca_mpi.dynamics.orbit_kernels import input_table
from coca_mpi.dynamics.particles import Particles
from coca_mpi.gravity.forces import Chunk, Forces
from coca_mpi.gravity.ghosts import PeriodicGhosts
from coca_mpi.gravity.p3m import P3MGravity, PairGravity
from coca_mpi.gravity.periodic import PeriodicGravity
from coca_mpi.gravity.split import CUTOFF, DIAMETER, PairLaw
from coca_mpi.mesh.fft import SlabFFT
from coca_mpi.mesh.fft_engines import best_engine
from coca_mpi.mesh.shared import SharedMesh
from coca_mpi.parallel.regions import blocks


def lattice(side):
    return np.indices((side,) * 3).reshape(3, -1)


def clumpy(side):
    """Displacements that put half the particles in a clump on the box's corner."""
    x = np.random.default_rng(side).normal(0, 0.5, (3, side**3))
    x[:, ::2] -= lattice(side)[:, ::2]
    return x.astype("f")


def periodic_p3m(comm, side, softening=0.1):
    mesh = SharedMesh(comm, blocks(side, comm.size)[comm.rank], side, 2 * side, 0.5)
    fft = SlabFFT(comm, 2 * side, best_engine())
    smooth = PeriodicGravity(mesh, fft, "finite-difference", DIAMETER)
    law = PairLaw(CUTOFF / 2, softening)
    return P3MGravity(smooth, PairGravity(PeriodicGhosts(comm, side), lambda a: law))


def orbit_table(*inputs):
    rows = np.vstack(inputs)
    table, _ = input_table(rows.shape[1])
    table[:, : rows.shape[1]] = rows
    return table


def at_rest(block, x):
    return Particles.of(block, x, np.zeros_like(x))


def all_rows(block):
    return Chunk.of(block, 0, block.shape[0] * block.shape[1])


def accelerations(gravity, x, block):
    forces = Forces.zeros(block.size)
    field = gravity.solve(at_rest(block, x), 1.0)
    if block.size:
        field.read(all_rows(block), forces)
    return forces.g[:, : block.size]
