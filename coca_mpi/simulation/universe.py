"""One set of initial conditions, evolved in many ways for comparison."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from coca_mpi.analysis.accuracy import N_BODY_STEPS, REFERENCE_STEPS, FourierFields
from coca_mpi.config.schema import Config, with_method
from coca_mpi.dynamics.stepper import total_moments
from coca_mpi.emulator.model import Model
from coca_mpi.output.clock import Clock
from coca_mpi.parallel.team import Team
from coca_mpi.simulation.loop import particles_at
from coca_mpi.simulation.report import gauge_indicators
from coca_mpi.simulation.setup import Setup, resolve
from coca_mpi.simulation.start import frame_fields, global_stepper, predictor_for


class Evolved(NamedTuple):
    setup: Setup
    fields: list[FourierFields]  # one for each time
    solves: int
    indicators: np.ndarray | None  # see `emulator.gauge`


class Universe:
    """2LPT and each network's frame are computed once. Every method is collective."""

    def __init__(self, team: Team, config: Config) -> None:
        self.team, self.config = team, config
        plain = resolve(with_method(config, "cola", 1))
        self.lpt, _ = frame_fields(team, plain, None, Clock())
        self._frames: dict[int, np.ndarray | None] = {}

    def frame(self, setup: Setup) -> np.ndarray | None:
        if setup.model is None:
            return None
        key = setup.model.weights_checksum
        if key not in self._frames:
            predictor = predictor_for(self.team, setup)
            self._frames[key] = frame_fields(self.team, setup, predictor, Clock())[1]
        return self._frames[key]

    def evolve(
        self, config: Config, times: Sequence[float] = (1.0,), model: Model | None = None,
        frame: np.ndarray | None = None,
    ) -> Evolved:  # fmt: skip
        """`config` may differ from this universe's in its forces and its integrator, but in nothing
        else. `frame` replaces the network's fields."""
        setup = resolve(config, model)
        frame = self.frame(setup) if frame is None else frame
        stepper = global_stepper(self.team, setup, self.lpt, frame)
        states = zip(particles_at(stepper, times), times, strict=True)
        n_body = self.config.gravity.short_range
        fields = [FourierFields(self.team, config.box, state, a, n_body) for state, a in states]
        moments = total_moments(self.team, stepper.moments)
        return Evolved(setup, fields, stepper.index, gauge_indicators(setup, moments, times[-1]))

    def reference(
        self, times: Sequence[float] = (1.0,), steps: int | None = None
    ) -> list[FourierFields]:
        steps = steps or (N_BODY_STEPS if self.config.gravity.short_range else REFERENCE_STEPS)
        return self.evolve(with_method(self.config, "cola", steps), times).fields
