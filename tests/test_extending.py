"""A new output is one observer, and a new force one class: the loop needs no edit for either."""

import weakref
from typing import NamedTuple

import numpy as np
import pytest
from helpers import ROOT, alone, settings
from test_layout import blocks

from coca_mpi.assembly import job, loop
from coca_mpi.assembly.loop import evolve
from coca_mpi.config.schema import load_config
from coca_mpi.dynamics.frames import FrameFields
from coca_mpi.dynamics.state import State, System
from coca_mpi.gravity.forces import Gravity
from coca_mpi.output.observer import Observer
from coca_mpi.parallel.regions import cube
from coca_mpi.simulation.resolve import resolve


class MeanSquare(Observer):
    times = (0.5, 1.0)

    def __init__(self):
        self.values, self.forces = [], 0

    def observe(self, number, pieces):
        count = sum(block.size for block in pieces.blocks)
        self.values.append(sum(float(np.sum(piece.x**2)) for piece in pieces) / count)

    def after_force(self, record):
        self.forces += 1


class SpringField(NamedTuple):
    x: np.ndarray
    strength: float

    def read(self, chunk, out):
        out.g[:, : chunk.size] = self.strength * self.x[:, chunk.particles]
        out.on_mesh[:] = 1


class Spring(Gravity):
    """g = strength × x. With strength 1 this is exact gravity for a plane wave."""

    def __init__(self, strength):
        self.strength = strength

    def solve(self, particles, a):
        return SpringField(particles.x, self.strength)


@pytest.mark.parametrize("strength", [1, 2.5])
def test_a_toy_force_gives_its_analytic_growth(strength):
    """In Einstein-de Sitter, x = A a^m + B a^n with the roots of n² + n/2 = 3 strength / 2."""
    config = settings(4, "pm", time={"steps": 400}, cosmology={"omega_m": 1.0})
    lpt = np.zeros((6, 64), np.float32)
    lpt[0] = -1  # so that x = a at the start
    stages, watcher = resolve(load_config(config)).stages, MeanSquare()
    evolve(System(stages, Spring(strength)), State.initial(FrameFields.of(cube(4), lpt)), [watcher])
    m, n = np.roots([1, 0.5, -1.5 * strength])
    grown = np.array(watcher.times) / 0.05
    expected = 0.05 * ((1 - n) * grown**m + (m - 1) * grown**n) / (m - n)
    np.testing.assert_allclose(np.sqrt(watcher.values), expected, rtol=2e-3)
    assert watcher.forces == len(stages) - 1


@pytest.fixture(params=[{}, {"mode": "scola", "tile": 8, "buffer": 4}], ids=["global", "scola"])
def observed(request, monkeypatch):
    """Runs with one more observer, which is added where the manual says."""

    def run(observer, redshifts):
        begin = job.Outputs.__init__

        def with_observer(self, *arguments):
            begin(self, *arguments)
            self.observers.append(observer)

        config = settings(
            8, time={"steps": 4}, tiling=request.param, output={"redshifts": redshifts}
        )
        with monkeypatch.context() as patch:
            patch.setattr(job.Outputs, "__init__", with_observer)
            return alone(config)

    return run


def test_the_manuals_observer_is_shown_its_own_times(observed, capsys):
    example = {}
    exec(blocks(ROOT / "docs/architecture.md", "python")[0], example)
    assert len(observed(example["Fastest"](), [0.3]).snapshots) == 1
    printed = np.loadtxt(capsys.readouterr().out.splitlines())
    snapshots = observed(Observer(), [1, 0]).snapshots
    expected = [(each.a, np.abs(each.velocities).max() * each.a / 200) for each in snapshots]
    np.testing.assert_allclose(printed, expected, rtol=1e-5)


def test_block_observers_see_every_block_as_it_evolves(observed):
    class Following(Observer):
        made, finished = [], 0

        def block_observers(self, block_output):
            self.made.append(MeanSquare())
            return self.made[-1:]

        def finish(self, block_output):
            self.finished += 1

    result = observed(observer := Following(), [0])
    assert observer.finished == 1 and {each.forces for each in observer.made} == {5}
    today = np.mean([each.values[-1] for each in observer.made])
    assert today == pytest.approx(np.sum((result.displacements / 2) ** 2) / 512, rel=1e-5)


def test_gravity_and_the_frame_are_freed_before_the_last_output(observed, monkeypatch):
    alive, references = [], []

    def watched(system, state, *arguments, **options):
        references[:] = weakref.ref(system.gravity), weakref.ref(state.frame.lpt)
        return step(system, state, *arguments, **options)

    class Counter(Observer):
        times = (0.5, 1.0)

        def observe(self, number, pieces):
            alive.append(sum(reference() is not None for reference in references))

    class ForEachBlock(Observer):
        def block_observers(self, block_output):
            return [Counter()]

    step = loop.step
    monkeypatch.setattr(loop, "step", watched)
    observed(ForEachBlock(), [0])
    assert set(alive[::2]) == {2} and set(alive[1::2]) == {0}
