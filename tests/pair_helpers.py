"""One P³M solve, on any number of ranks."""

from functools import partial

import numpy as np

from coca_mpi.dynamics.orbits import input_table
from coca_mpi.gravity.forces import Forces
from coca_mpi.gravity.ghosts import PeriodicGhosts
from coca_mpi.gravity.p3m import P3MGravity
from coca_mpi.gravity.periodic import PeriodicGravity
from coca_mpi.gravity.split import CUTOFF, DIAMETER, PairLaw
from coca_mpi.mesh.fft import SlabFFT
from coca_mpi.mesh.fft_engines import best_engine
from coca_mpi.mesh.shared import SharedMesh, displacement_range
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
    return P3MGravity(smooth, mesh.block, partial(PeriodicGhosts, comm, side), lambda a: law)


def orbit_table(*inputs):
    rows = np.vstack(inputs)
    table, _ = input_table(rows.shape[1])
    table[:, : rows.shape[1]] = rows
    return table


def accelerations(gravity, x, block=None):
    block, forces = block or gravity.block, Forces.zeros(x.shape[1])
    gravity.solve(x, displacement_range(x), 1.0)
    if block.size:
        gravity.read(x, 0, block.shape[0] * block.shape[1], forces)
    return forces.g[:, : block.size]
