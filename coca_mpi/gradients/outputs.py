"""What `differentiate` can return, and the way back from each. Every method is collective.

Arrays that users see are slabs of the lattice, with one for each redshift along the first axis.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from coca_mpi.analysis.density import Density
from coca_mpi.analysis.redshift_space import in_redshift_space, shift_per_momentum
from coca_mpi.cosmology.units import km_per_s
from coca_mpi.dynamics.particles import Particles
from coca_mpi.gradients.recorded import RecordedField, RecordedRun, SetupGradient
from coca_mpi.initial.passes import MemoryPasses
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.exchange import redistribute
from coca_mpi.parallel.regions import blocks, slabs

Arrays = Sequence[np.ndarray]


class Pulled(NamedTuple):
    """A loss's derivatives. `shifts` are by the `shift_per_momentum` at each scale factor."""

    noise: np.ndarray
    tables: SetupGradient
    shifts: dict[float, float]
    weights: np.ndarray | None = None


def _on_block(comm: Communicator, fields: np.ndarray) -> np.ndarray:
    """From (n, *slab) to (n, particles)."""
    side = fields.shape[-1]
    fields = np.ascontiguousarray(fields)
    moved = redistribute(comm, side, slabs(side, comm.size), fields, blocks(side, comm.size))
    return moved.reshape(len(fields), -1)


def _on_slab(comm: Communicator, side: int, values: np.ndarray) -> np.ndarray:
    held = blocks(side, comm.size)
    fields = values.reshape(len(values), *held[comm.rank].shape)
    return redistribute(comm, side, held, fields, slabs(side, comm.size))


class LinearOutput:
    def __init__(self, linear: RecordedField) -> None:
        self._linear = linear

    def value(self, comm: Communicator) -> Arrays:
        fft = self._linear.fft(comm)
        return [fft.backward(self._linear.field.modes(MemoryPasses(fft))(*fft.rows))[None]]

    def adjoint(self, comm: Communicator, by: Arrays) -> Pulled:
        return Pulled(*self._linear.adjoint(comm, self._linear.fft(comm).forward(by[0][0])), {})


class DensityOutput:
    def __init__(
        self,
        comm: Communicator,
        run: RecordedRun,
        times: Sequence[float],
        weights: np.ndarray | None,
    ) -> None:
        self._run = run
        self._times = times
        self._side = run.setup.config.box.particles
        self._weights = [None] * len(times) if weights is None else _on_block(comm, weights)
        self._shifted = run.setup.config.output.redshift_space

    def _seen(self, a: float) -> Particles:
        state = self._run.states[a]
        return in_redshift_space(state, self._run.setup.background, a) if self._shifted else state

    def value(self, comm: Communicator) -> Arrays:
        painted = (
            Density(comm, self._side, self._side).add(seen.block, seen.x, seen.span, weights)
            for seen, weights in zip(map(self._seen, self._times), self._weights, strict=True)
        )
        return [np.stack([density.values - 1 for density in painted])]

    def adjoint(self, comm: Communicator, by: Arrays) -> Pulled:
        density = Density(comm, self._side, self._side)
        grad_states = {}
        grad_shifts = {}
        grad_weights = []
        for a, weights, grad_density in zip(self._times, self._weights, by[0], strict=True):
            seen = self._seen(a)
            grad_x, grad_own = density.adjoint(seen.block, seen.x, seen.span, grad_density, weights)
            grad_states[a] = _, grad_p = grad_x, np.zeros_like(grad_x)
            if self._shifted:
                grad_p[2] = shift_per_momentum(self._run.setup.background, a) * grad_x[2]
                grad_shifts[a] = float(comm.sum(np.sum(grad_x[2] * seen.p[2], dtype=float)))
            if grad_own is not None:
                grad_weights.append(_on_slab(comm, self._side, grad_own[None])[0])
        pulled = Pulled(*self._run.adjoint(comm, grad_states), grad_shifts)
        return pulled._replace(weights=np.stack(grad_weights)) if grad_weights else pulled


class ParticlesOutput:
    def __init__(self, run: RecordedRun, times: Sequence[float]) -> None:
        self._run = run
        self._side = run.setup.config.box.particles
        cell = run.setup.config.box.cell
        self._units = {a: np.array([cell, km_per_s(cell, a)], np.float32) for a in times}

    def value(self, comm: Communicator) -> Arrays:
        def vectors(values: np.ndarray) -> np.ndarray:
            return np.moveaxis(_on_slab(comm, self._side, values), 0, -1)

        states = self._run.states
        units = self._units.items()
        displacements = [vectors(states[a].x * length) for a, (length, _) in units]
        velocities = [vectors(states[a].p * speed) for a, (_, speed) in units]
        return np.array(displacements), np.array(velocities)

    def adjoint(self, comm: Communicator, by: Arrays) -> Pulled:
        grad_states = {}
        for (a, (length, speed)), *own in zip(self._units.items(), *by, strict=True):
            grad_x, grad_v = (_on_block(comm, np.moveaxis(each, -1, 0)) for each in own)
            grad_states[a] = grad_x * length, grad_v * speed
        return Pulled(*self._run.adjoint(comm, grad_states), {})
