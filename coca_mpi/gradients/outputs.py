"""What `differentiate` can return, and the adjoint of each. Every method is collective.

Arrays that users see are slabs of the lattice, with one for each redshift along the first axis.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from coca_mpi.analysis.density import Density
from coca_mpi.analysis.redshift_space import in_redshift_space, shift_per_momentum
from coca_mpi.cosmology.units import km_per_s
from coca_mpi.dynamics.particles import Particles, PhaseSpace
from coca_mpi.gradients.recorded import RecordedField, RecordedRun, SetupGradient
from coca_mpi.initial.passes import MemoryPasses
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.exchange import redistribute
from coca_mpi.parallel.regions import blocks, slabs

Arrays = Sequence[np.ndarray]


class InputGradient(NamedTuple):
    """A loss's derivatives by a run's inputs."""

    noise: np.ndarray
    tables: SetupGradient
    shifts: dict[float, float]  # by the `shift_per_momentum` at each scale factor
    weights: np.ndarray | None = None


def _on_block(comm: Communicator, fields: np.ndarray) -> np.ndarray:
    """Move fields, (n, *slab), to this rank's block, (n, particles)."""
    side = fields.shape[-1]
    fields = np.ascontiguousarray(fields)
    moved = redistribute(comm, side, slabs(side, comm.size), fields, blocks(side, comm.size))
    return moved.reshape(len(fields), -1)


def _on_slab(comm: Communicator, side: int, values: np.ndarray) -> np.ndarray:
    """Move values, (n, particles), from this rank's block to its slab, (n, *slab)."""
    held = blocks(side, comm.size)
    fields = values.reshape(len(values), *held[comm.rank].shape)
    return redistribute(comm, side, held, fields, slabs(side, comm.size))


class LinearOutput(NamedTuple):
    """Today's linear density contrast."""

    linear: RecordedField

    def value(self, comm: Communicator) -> Arrays:
        fft = self.linear.fft(comm)
        return [fft.backward(self.linear.field.modes(MemoryPasses(fft))(*fft.rows))[None]]

    def adjoint(self, comm: Communicator, grad_arrays: Arrays) -> InputGradient:
        grad_modes = self.linear.fft(comm).forward(grad_arrays[0][0])
        return InputGradient(*self.linear.adjoint(comm, grad_modes), {})


class DensityOutput:
    """The density contrast by cloud-in-cell, with optional `weights`, (times, *slab)."""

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

    def _observed(self, a: float) -> Particles:
        state = self._run.outputs[a]
        return in_redshift_space(state, self._run.setup.background, a) if self._shifted else state

    def value(self, comm: Communicator) -> Arrays:
        contrasts = []
        for a, weights in zip(self._times, self._weights, strict=True):
            particles = self._observed(a)
            density = Density(comm, self._side, self._side)
            density.add(particles.block, particles.x, particles.span, weights)
            contrasts.append(density.values - 1)
        return [np.stack(contrasts)]

    def adjoint(self, comm: Communicator, grad_arrays: Arrays) -> InputGradient:
        density = Density(comm, self._side, self._side)
        grad_outputs = {}
        grad_shifts = {}
        grad_weights = []
        for a, weights, grad_density in zip(
            self._times, self._weights, grad_arrays[0], strict=True
        ):
            particles = self._observed(a)
            grad_x, grad_own = density.adjoint(
                particles.block, particles.x, particles.span, grad_density, weights
            )
            grad_p = np.zeros_like(grad_x)
            if self._shifted:
                grad_p[2] = shift_per_momentum(self._run.setup.background, a) * grad_x[2]
                grad_shifts[a] = float(comm.sum(np.sum(grad_x[2] * particles.p[2], dtype=float)))
            grad_outputs[a] = PhaseSpace(grad_x, grad_p)
            if grad_own is not None:
                grad_weights.append(_on_slab(comm, self._side, grad_own[None])[0])
        gradient = InputGradient(*self._run.adjoint(comm, grad_outputs), grad_shifts)
        return gradient._replace(weights=np.stack(grad_weights)) if grad_weights else gradient


class ParticlesOutput:
    """Displacements in Mpc/h and peculiar velocities in km/s, each (times, *slab, 3)."""

    def __init__(self, run: RecordedRun, times: Sequence[float]) -> None:
        self._run = run
        self._side = run.setup.config.box.particles
        cell = run.setup.config.box.cell
        self._units = {a: np.array([cell, km_per_s(cell, a)], np.float32) for a in times}

    def value(self, comm: Communicator) -> Arrays:
        def vectors(values: np.ndarray) -> np.ndarray:
            return np.moveaxis(_on_slab(comm, self._side, values), 0, -1)

        outputs = self._run.outputs
        units = self._units.items()
        displacements = [vectors(outputs[a].x * length) for a, (length, _) in units]
        velocities = [vectors(outputs[a].p * speed) for a, (_, speed) in units]
        return np.array(displacements), np.array(velocities)

    def adjoint(self, comm: Communicator, grad_arrays: Arrays) -> InputGradient:
        grad_outputs = {}
        for number, (a, (length, speed)) in enumerate(self._units.items()):
            grad_x, grad_v = (
                _on_block(comm, np.moveaxis(each[number], -1, 0)) for each in grad_arrays
            )
            grad_outputs[a] = PhaseSpace(grad_x * length, grad_v * speed)
        return InputGradient(*self._run.adjoint(comm, grad_outputs), {})
