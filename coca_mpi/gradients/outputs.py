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
from coca_mpi.parallel.exchange import redistribute
from coca_mpi.parallel.regions import blocks, slabs
from coca_mpi.parallel.team import Team

Arrays = Sequence[np.ndarray]


class Pulled(NamedTuple):
    """A loss's derivatives. `shifts` are by the `shift_per_momentum` at each scale factor."""

    noise: np.ndarray
    tables: SetupGradient
    shifts: dict[float, float]
    weights: np.ndarray | None = None


def _on_block(team: Team, fields: np.ndarray) -> np.ndarray:
    """From (n, *slab) to (n, particles)."""
    side, fields = fields.shape[-1], np.ascontiguousarray(fields)
    moved = redistribute(team, side, slabs(side, team.size), fields, blocks(side, team.size))
    return moved.reshape(len(fields), -1)


def _on_slab(team: Team, side: int, values: np.ndarray) -> np.ndarray:
    held = blocks(side, team.size)
    fields = values.reshape(len(values), *held[team.rank].shape)
    return redistribute(team, side, held, fields, slabs(side, team.size))


class LinearOutput:
    def __init__(self, linear: RecordedField) -> None:
        self._linear = linear

    def value(self, team: Team) -> Arrays:
        fft = self._linear.fft(team)
        return [fft.backward(self._linear.field.modes(MemoryPasses(fft))(*fft.rows))[None]]

    def pull_back(self, team: Team, by: Arrays) -> Pulled:
        return Pulled(*self._linear.pull_back(team, self._linear.fft(team).forward(by[0][0])), {})


class DensityOutput:
    def __init__(
        self, team: Team, run: RecordedRun, times: Sequence[float], weights: np.ndarray | None
    ) -> None:
        self._run, self._times, self._side = run, times, run.setup.config.box.particles
        self._weights = [None] * len(times) if weights is None else _on_block(team, weights)
        self._shifted = run.setup.config.output.redshift_space

    def _seen(self, a: float) -> Particles:
        state = self._run.states[a]
        return in_redshift_space(state, self._run.setup.background, a) if self._shifted else state

    def value(self, team: Team) -> Arrays:
        painted = (
            Density(team, self._side, self._side).add(seen.block, seen.x, seen.span, weights)
            for seen, weights in zip(map(self._seen, self._times), self._weights, strict=True)
        )
        return [np.stack([density.values - 1 for density in painted])]

    def pull_back(self, team: Team, by: Arrays) -> Pulled:
        density, by_states, by_shifts = Density(team, self._side, self._side), {}, {}
        by_weights = []
        for a, weights, by_density in zip(self._times, self._weights, by[0], strict=True):
            seen = self._seen(a)
            by_x, by_own = density.pull_back(seen.block, seen.x, seen.span, by_density, weights)
            by_states[a] = _, by_p = by_x, np.zeros_like(by_x)
            if self._shifted:
                by_p[2] = shift_per_momentum(self._run.setup.background, a) * by_x[2]
                by_shifts[a] = float(team.sum(np.sum(by_x[2] * seen.p[2], dtype=float)))
            if by_own is not None:
                by_weights.append(_on_slab(team, self._side, by_own[None])[0])
        pulled = Pulled(*self._run.pull_back(team, by_states), by_shifts)
        return pulled._replace(weights=np.stack(by_weights)) if by_weights else pulled


class ParticlesOutput:
    def __init__(self, run: RecordedRun, times: Sequence[float]) -> None:
        self._run, self._side, cell = run, run.setup.config.box.particles, run.setup.config.box.cell
        self._units = {a: np.array([cell, km_per_s(cell, a)], np.float32) for a in times}

    def value(self, team: Team) -> Arrays:
        def vectors(values: np.ndarray) -> np.ndarray:
            return np.moveaxis(_on_slab(team, self._side, values), 0, -1)

        states, units = self._run.states, self._units.items()
        displacements = [vectors(states[a].x * length) for a, (length, _) in units]
        velocities = [vectors(states[a].p * speed) for a, (_, speed) in units]
        return np.array(displacements), np.array(velocities)

    def pull_back(self, team: Team, by: Arrays) -> Pulled:
        by_states = {}
        for (a, (length, speed)), *own in zip(self._units.items(), *by, strict=True):
            by_x, by_v = (_on_block(team, np.moveaxis(each, -1, 0)) for each in own)
            by_states[a] = by_x * length, by_v * speed
        return Pulled(*self._run.pull_back(team, by_states), {})
