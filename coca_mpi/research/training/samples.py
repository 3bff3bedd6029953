"""Reference simulations to learn from, made on one core as they are needed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from coca_mpi.analysis.power import lowest_k
from coca_mpi.assembly.loop import outputs_at
from coca_mpi.assembly.setup import Setup
from coca_mpi.assembly.start import frame_of, system_of
from coca_mpi.config.schema import Config, with_method
from coca_mpi.cosmology.background import Background
from coca_mpi.cosmology.spectrum import LinearSpectrum
from coca_mpi.dynamics.stages import Stage
from coca_mpi.dynamics.state import System
from coca_mpi.gravity.forces import Chunk, ForceField, Forces, Gravity, GravityGradient, Positions
from coca_mpi.initial.linear_theory import linear_modes
from coca_mpi.initial.lpt import FIRST_ORDER, TIDAL, LptFields
from coca_mpi.mesh.fft import SlabFFT
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.regions import cube
from coca_mpi.research.training.peaks import PEAK_RADIUS, peak_modes


@dataclass(frozen=True)
class TrainingBox:
    """One periodic simulation. `amplitude` scales the linear field."""

    config: Config
    background: Background
    spectrum: LinearSpectrum
    amplitude: float = 1.0
    bulk_flow: bool = False
    peak: float = 0.0  # the height of an added peak, in standard deviations of an endless field
    peak_radius: float = PEAK_RADIUS

    def setup(self, steps: int = 1) -> Setup:
        """Of COLA, with a force at each step."""
        config = with_method(self.config, "cola", steps)
        return Setup(config, self.background, self.spectrum, None, ())

    def missing_flow(self) -> float:
        """The rms of one component of Ψ1, in cells, from waves too long for the box."""
        k = np.geomspace(1e-4, lowest_k(self.config.box.size), 200)
        variance = np.trapezoid(self.spectrum(k), k) / (6 * np.pi**2)
        return float(np.sqrt(variance)) * self.amplitude / self.config.box.cell


@dataclass(frozen=True)
class Sample:
    """Fields on the lattice, in cells. `x` and `p` are the truth at `times`, (T, 3, n, n, n).

    `psi` and `tidal` are as in `LptFields`. `flow`, (3,), is the uniform part of Ψ1.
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


class _FallingField(NamedTuple):
    inner: ForceField
    uniform: np.ndarray  # (3, 1)

    def read(self, chunk: Chunk, out: Forces) -> None:
        self.inner.read(chunk, out)
        out.g[:] += self.uniform


@dataclass(frozen=True)
class _FallingGravity(Gravity[_FallingField]):
    """Adds the uniform pull of waves longer than the box, which moves it across the mesh."""

    inner: Gravity
    background: Background
    flow: np.ndarray

    def solve(self, particles: Positions, a: float) -> _FallingField:
        uniform = (-self.background.growth(a) * self.flow[:, None]).astype(np.float32)
        return _FallingField(self.inner.solve(particles, a), uniform)

    def release(self) -> None:
        self.inner.release()

    def adjoint(
        self, field: _FallingField, grad_forces: Forces, grad_x: np.ndarray
    ) -> GravityGradient:
        return self.inner.adjoint(field.inner, grad_forces, grad_x)


def falling_system(setup: Setup, flow: np.ndarray, stages: Sequence[Stage] = ()) -> System:
    """Build the system of a whole box whose Ψ1 has the uniform part `flow`, (3,), in cells."""
    system = system_of(Communicator(), setup, cube(setup.config.box.particles), stages=stages)
    return system._replace(gravity=_FallingGravity(system.gravity, setup.background, flow))


def run_reference(box: TrainingBox, steps: int, times: Sequence[float]) -> Sample:
    setup = box.setup(steps)
    n = box.config.box.particles
    seed = box.config.initial.seed
    fft = SlabFFT(Communicator(), n)
    modes = linear_modes(fft, box.config, box.spectrum)
    if box.peak:
        modes += box.peak * peak_modes(box.spectrum, box.config.box.size, n, box.peak_radius)
    lpt = LptFields(fft, modes * np.float32(box.amplitude), setup.filters)
    flow = np.random.default_rng(seed).normal(size=3) * box.missing_flow() * box.bulk_flow
    lpt.psi[FIRST_ORDER] += flow[:, None, None, None].astype(np.float32)
    states, _ = outputs_at(falling_system(setup, flow), frame_of(Communicator(), lpt, None), times)
    x = np.stack([state.x for state in states]).reshape(-1, 3, n, n, n)
    p = np.stack([state.p for state in states]).reshape(-1, 3, n, n, n)
    return Sample(box, lpt.psi, lpt.tidal, flow, tuple(times), x, p)


def transformed(sample: Sample, rng: np.random.Generator) -> Sample:
    """The same universe under a random symmetry that lattice and mesh share."""
    box, n = sample.box.config.box, sample.box.config.box.particles
    axes = rng.permutation(3)
    mirrored = 2 * sample.box.config.gravity.mesh_offset % 1 == 0
    signs = rng.choice([-1, 1], 3) if mirrored else np.ones(3, int)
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
