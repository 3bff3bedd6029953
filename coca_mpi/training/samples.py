"""Reference simulations to learn from, made on one core as they are needed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from coca_mpi.analysis.power import lowest_k
from coca_mpi.cosmology.background import Background
from coca_mpi.cosmology.spectrum import LinearSpectrum
from coca_mpi.dynamics.frames import NO_NETWORK
from coca_mpi.dynamics.leapfrog import Operators, leapfrog_stages
from coca_mpi.dynamics.schedule import last_forces, step_times
from coca_mpi.dynamics.stages import Stage
from coca_mpi.dynamics.stepper import Stepper
from coca_mpi.dynamics.stepper_pullback import Reversible
from coca_mpi.gravity.p3m import P3MGravity
from coca_mpi.gravity.periodic import PeriodicGravity
from coca_mpi.gravity.split import CUTOFF, DIAMETER, PairLaw, softening_for
from coca_mpi.initial.lpt import TIDAL, lpt_fields
from coca_mpi.initial.noise import Noise, gaussian_modes, mode_amplitudes
from coca_mpi.mesh.fft import SlabFFT
from coca_mpi.mesh.shared import SharedMesh
from coca_mpi.parallel.regions import cube
from coca_mpi.parallel.team import Team
from coca_mpi.simulation.loop import particles_at
from coca_mpi.training.peaks import peak_modes


@dataclass(frozen=True)
class TrainingBox:
    """One periodic simulation. `size` is in Mpc/h; `amplitude` scales the linear field."""

    seed: int
    particles: int
    size: float
    mesh: int
    kernel: str
    mesh_offset: float
    a_start: float
    background: Background
    spectrum: LinearSpectrum
    amplitude: float = 1.0
    bulk_flow: bool = False
    peak: float = 0.0  # the height of an added peak, in standard deviations of an endless field
    short_range: bool = False

    @property
    def diameter(self) -> float:
        """Of the spheres that attract on the mesh, in its cells; none without pair forces."""
        return DIAMETER * self.short_range

    @property
    def cutoff(self) -> float:
        """Of the pair force, in lattice cells."""
        return CUTOFF * self.particles / self.mesh

    def resized(self, particles: int, mesh: int) -> "TrainingBox":
        """With cells of the same size."""
        return replace(
            self, particles=particles, mesh=mesh, size=self.size * particles / self.particles
        )

    def missing_flow(self) -> float:
        """The rms of one component of Ψ1, in cells, from waves too long for the box."""
        k = np.geomspace(1e-4, lowest_k(self.size), 200)
        variance = np.trapezoid(self.spectrum(k), k) / (6 * np.pi**2)
        return float(np.sqrt(variance)) * self.amplitude * self.particles / self.size


@dataclass(frozen=True)
class Sample:
    """Fields on the lattice, in cells. `x` and `p` are the truth at `times`, (T, 3, n, n, n).

    `psi` and `tidal` are (6, n, n, n). `flow`, (3,), is the uniform part of Ψ1.
    """

    box: TrainingBox
    psi: np.ndarray
    tidal: np.ndarray
    flow: np.ndarray
    times: tuple[float, ...]
    x: np.ndarray
    p: np.ndarray

    def at(self, indices: Sequence[int]) -> "Sample":
        times = tuple(self.times[index] for index in indices)
        return replace(self, times=times, x=self.x[list(indices)], p=self.p[list(indices)])


@lru_cache(maxsize=8)
def _mesh_gravity(
    particles: int, side: int, offset: float, kernel: str, diameter: float
) -> PeriodicGravity:
    mesh = SharedMesh(Team(), cube(particles), particles, side, offset)
    return PeriodicGravity(mesh, SlabFFT(Team(), side), kernel, diameter)


class FallingGravity:
    """Adds the uniform pull of waves longer than the box, which moves it across the mesh."""

    def __init__(
        self, box: TrainingBox, flow: np.ndarray, stages: Sequence[Stage], softening: float
    ) -> None:
        smooth = _mesh_gravity(box.particles, box.mesh, box.mesh_offset, box.kernel, box.diameter)
        by_time = {stage.force_time: stage for stage in stages}

        def law_at(a: float) -> PairLaw:
            stage = by_time[a]
            return PairLaw(box.cutoff, softening * stage.softening, stage.orbits is not None)

        self._gravity: Reversible = (
            P3MGravity(smooth, box.particles, law_at) if box.short_range else smooth
        )
        self._background, self._flow = box.background, flow
        self.pull_back = self._gravity.pull_back

    def solve(self, x: np.ndarray, span: np.ndarray, a: float) -> None:
        self._gravity.solve(x, span, a)
        self._pull = (-self._background.growth(a) * self._flow[:, None]).astype(np.float32)

    def read(self, x: np.ndarray, start: int, stop: int, out: np.ndarray) -> None:
        self._gravity.read(x, start, stop, out)
        out[:3] += self._pull

    def keep(self) -> tuple[Any, np.ndarray]:
        return self._gravity.keep(), self._pull

    def restore(self, kept: tuple[Any, np.ndarray], span: np.ndarray) -> None:
        field, self._pull = kept
        self._gravity.restore(field, span)


@lru_cache(maxsize=32)
def _cola(background: Background, a_start: float, steps: int) -> list[Stage]:
    times = step_times(background, a_start, steps, "a")
    operators = Operators(background, "modified")
    return leapfrog_stages(operators, times, NO_NETWORK, last_forces(steps, steps), comoving=True)


def run_reference(box: TrainingBox, steps: int, times: Sequence[float]) -> Sample:
    """Run COLA with a force at each of `steps`."""
    n = box.particles
    fft = SlabFFT(Team(), n)
    amplitudes = mode_amplitudes(box.spectrum, box.size, n) * np.float32(box.amplitude)
    modes = gaussian_modes(Noise(box.seed), amplitudes, n, fft.rows)
    if box.peak:
        modes += box.peak * box.amplitude * peak_modes(box.spectrum, box.size, n)
    psi, tidal = lpt_fields(fft, modes)
    flow = np.random.default_rng(box.seed).normal(size=3) * box.missing_flow() * box.bulk_flow
    psi[:3] += flow[:, None, None, None].astype(np.float32)
    stages = _cola(box.background, box.a_start, steps)
    stepper = Stepper(
        stages, FallingGravity(box, flow, stages, softening_for(steps)), cube(n), psi.reshape(6, -1)
    )
    states = particles_at(stepper, times)
    x = np.stack([state.x for state in states]).reshape(-1, 3, n, n, n)
    p = np.stack([state.p for state in states]).reshape(-1, 3, n, n, n)
    return Sample(box, psi, tidal, flow, tuple(times), x, p)


def transformed(sample: Sample, rng: np.random.Generator) -> Sample:
    """The same universe under a random symmetry that lattice and mesh share."""
    box, n = sample.box, sample.box.particles
    axes = rng.permutation(3)
    signs = rng.choice([-1, 1], 3) if 2 * box.mesh_offset % 1 == 0 else np.ones(3, int)
    shifts = rng.integers(n, size=3) * (box.mesh % n == 0)
    rows = [(sign * np.arange(n) + shift) % n for sign, shift in zip(signs, shifts, strict=True)]
    steps = n ** (2 - axes)
    source = sum(np.ix_(*(row * step for row, step in zip(rows, steps, strict=True)))).ravel()  # type: ignore[attr-defined]

    def moved(fields: np.ndarray, picks: Sequence[int], factors: Sequence[int]) -> np.ndarray:
        flat = fields.reshape(-1, len(picks), n**3)
        out = np.empty_like(flat)
        for group, target in zip(flat, out, strict=True):
            for pick, factor, row in zip(picks, factors, target, strict=True):
                group[pick].take(source, out=row, mode="clip")
                row *= np.float32(factor)
        return out.reshape(fields.shape)

    orders = np.array(TIDAL)
    picks = [TIDAL.index(tuple(order[np.argsort(axes)])) for order in orders]
    tidal = moved(sample.tidal, picks, list(np.prod(signs**orders, axis=1)))
    psi, x, p = (moved(v, list(axes), list(signs)) for v in (sample.psi, sample.x, sample.p))
    return replace(sample, psi=psi, tidal=tidal, flow=sample.flow[axes] * signs, x=x, p=p)
