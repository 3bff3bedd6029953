"""A new output is one observer, and a new force one class: the loop needs no edit for either."""

import numpy as np
import pytest
from helpers import ROOT, alone, settings
from test_layout import blocks

from coca_mpi.assembly import job
from coca_mpi.assembly.loop import evolve
from coca_mpi.config.schema import load_config
from coca_mpi.dynamics.frames import FrameFields
from coca_mpi.dynamics.stepper import Stepper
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

    def after_force(self, stepper):
        self.forces += 1


class Spring:
    """g = strength × x. With strength 1 this is exact gravity for a plane wave."""

    def __init__(self, strength, row_length):
        self.strength, self.row_length = strength, row_length

    def solve(self, x, span, a):
        pass

    def read(self, x, start, stop, out):
        rows = x[:, start * self.row_length : stop * self.row_length]
        out.g[:, : rows.shape[1]], out.on_mesh[:] = self.strength * rows, 1


@pytest.mark.parametrize("strength", [1, 2.5])
def test_a_toy_force_gives_its_analytic_growth(strength):
    """In Einstein-de Sitter, x = A a^m + B a^n with the roots of n² + n/2 = 3 strength / 2."""
    config = settings(4, "pm", time={"steps": 400}, cosmology={"omega_m": 1.0})
    lpt = np.zeros((6, 64), np.float32)
    lpt[0] = -1  # so that x = a at the start
    stages, watcher = resolve(load_config(config)).stages, MeanSquare()
    evolve(Stepper(stages, Spring(strength, 4), FrameFields.of(cube(4), lpt)), [watcher])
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
