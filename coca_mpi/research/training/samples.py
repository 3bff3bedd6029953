"""Makes the reference simulations to learn from, on one core, as they are needed.

A small box lacks bulk flows, and the peaks of the linear field that become rich clusters, which
long gaps between forces upset. Either can be added to it.
"""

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
from coca_mpi.initial.linear_theory import linear_modes, spectrum_of
from coca_mpi.initial.lpt import FIRST_ORDER, TIDAL, LptFields
from coca_mpi.initial.noise import mode_amplitudes
from coca_mpi.mesh.fft import SlabFFT, frequencies
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.regions import cube

PEAK_RADIUS = 6.0  # Mpc/h, of a Gaussian filter


def _peak_filter(
    side: int, size: float, radius: float = PEAK_RADIUS
) -> tuple[np.ndarray, np.ndarray]:
    """Return every mode's k² in fundamentals and the filter there, each (side, side, side)."""
    n = frequencies(side) ** 2
    squares = n[:, None, None] + n[:, None] + n
    return squares, np.exp(-0.5 * squares * (2 * np.pi * radius / size) ** 2)


def peak_modes(
    spectrum: LinearSpectrum, size: float, side: int, radius: float = PEAK_RADIUS
) -> np.ndarray:
    """Return the modes of the mean field around a one-sigma peak at the origin.

    Sigma includes the waves that are too long for the box, or a small box would never hold the
    clusters of a survey.
    """
    squares, window = _peak_filter(side, size, radius)
    shape = mode_amplitudes(spectrum, size, side)[squares] ** 2 * window
    k = np.geomspace(1e-4, 10 / radius, 400)
    variance = np.trapezoid(k**2 * spectrum(k) * np.exp(-((k * radius) ** 2)), k) / (2 * np.pi**2)
    return shape[..., : side // 2 + 1] * (np.sqrt(variance) / np.sum(shape * window))


def highest_peak(config: Config) -> float:
    """Return the largest value of a run's filtered linear density. Not collective."""
    side = config.box.particles
    fft = SlabFFT(Communicator(), side)
    modes = linear_modes(fft, config, spectrum_of(config))
    _, window = _peak_filter(side, config.box.size)
    modes *= window[..., : side // 2 + 1]
    return float(fft.backward(modes).max())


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
        """Return the setup of a COLA run in this box, with a force at each step."""
        config = with_method(self.config, "cola", steps)
        return Setup(config, self.background, self.spectrum, None, ())

    def missing_flow(self) -> float:
        """Return the rms of one component of Ψ1, in cells, from waves too long for the box."""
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
        """Return the sample at only the times of those numbers."""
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
    """Evolve the box by COLA in so many `steps`, and keep it at the scale factors `times`."""
    setup = box.setup(steps)
    n = box.config.box.particles
    fft = SlabFFT(Communicator(), n)
    modes = linear_modes(fft, box.config, box.spectrum)
    if box.peak:
        modes += box.peak * peak_modes(box.spectrum, box.config.box.size, n, box.peak_radius)
    lpt = LptFields(fft, modes * np.float32(box.amplitude), setup.filters)
    flow = np.zeros(3)
    if box.bulk_flow:
        flow = np.random.default_rng(box.config.initial.seed).normal(size=3) * box.missing_flow()
    lpt.psi[FIRST_ORDER] += flow[:, None, None, None].astype(np.float32)
    states, _ = outputs_at(falling_system(setup, flow), frame_of(Communicator(), lpt, None), times)
    x = np.stack([state.x for state in states]).reshape(-1, 3, n, n, n)
    p = np.stack([state.p for state in states]).reshape(-1, 3, n, n, n)
    return Sample(box, lpt.psi, lpt.tidal, flow, tuple(times), x, p)


def transformed(sample: Sample, rng: np.random.Generator) -> Sample:
    """Return the same universe under a random symmetry that the lattice and the mesh share.

    The symmetry permutes the axes, mirrors some, and shifts the box by whole cells.
    """
    config = sample.box.config
    n = config.box.particles
    axes = rng.permutation(3)
    can_mirror = 2 * config.gravity.mesh_offset % 1 == 0
    signs = rng.choice([-1, 1], 3) if can_mirror else np.ones(3, int)
    shifts = rng.integers(n, size=3)
    if config.box.mesh % n:
        shifts[:] = 0
    rows = (signs[:, None] * np.arange(n) + shifts[:, None]) % n
    # The flat index of the point that moves to each point of the lattice.
    source = np.arange(n**3).reshape(n, n, n).transpose(axes)[np.ix_(*rows)].ravel()

    def moved(fields: np.ndarray, components: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """Move vectors or tensors, whose new component i is factors[i] × old components[i]."""
        flat = fields.reshape(-1, len(components), n**3)
        out = np.empty_like(flat)
        for old, new in zip(flat, out, strict=True):
            for component, factor, row in zip(components, factors, new, strict=True):
                old[component].take(source, out=row, mode="clip")
                row *= np.float32(factor)
        return out.reshape(fields.shape)

    orders = np.array(TIDAL)  # of each component's derivative along each axis
    components = np.array([TIDAL.index(tuple(order[np.argsort(axes)])) for order in orders])
    tidal = moved(sample.tidal, components, np.prod(signs**orders, axis=1))
    psi, x, p = (moved(vectors, axes, signs) for vectors in (sample.psi, sample.x, sample.p))
    return replace(sample, psi=psi, tidal=tidal, flow=sample.flow[axes] * signs, x=x, p=p)
