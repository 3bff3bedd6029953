"""Real runs on validation seeds, for a network whose weights no longer change."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from coca_mpi.analysis.power import Spectra
from coca_mpi.config.schema import Config, with_method
from coca_mpi.emulator.model import Model
from coca_mpi.parallel.team import Team
from coca_mpi.simulation.setup import resolve
from coca_mpi.simulation.universe import Universe

TIMES = (0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0)


class TrialResult(NamedTuple):
    """Spectra against the reference at each time, and the gauge's raw readings."""

    spectra: list[Spectra]
    indicators: np.ndarray | None


class Trial:
    """One universe on one rank, with its reference."""

    def __init__(self, config: Config, reference_steps: int) -> None:
        self._universe = Universe(Team(), config)
        times = [max(a, config.initial.a_start) for a in TIMES]
        references = self._universe.reference(times, reference_steps)
        self._reference = dict(zip(TIMES, references, strict=True))

    def frame(self, model: Model) -> np.ndarray:
        config = with_method(self._universe.config, "coca", model.steps)
        frame = self._universe.frame(resolve(config, model))
        assert frame is not None
        return frame

    def run(
        self, model: Model, forces: int, steps: int | None = None, placement: str = "spread",
        frame: np.ndarray | None = None, field: str = "delta", times: Sequence[float] = (1.0,),
    ) -> TrialResult:  # fmt: skip
        """COCA with another tuning, schedule or frame, at some of `TIMES`."""
        config = with_method(self._universe.config, "coca", steps or model.steps, forces, placement)
        references = [self._reference[a] for a in times]
        evolved = self._universe.evolve(config, [fields.a for fields in references], model, frame)
        pairs = zip(evolved.fields, references, strict=True)
        return TrialResult(
            [ours.against(theirs, field) for ours, theirs in pairs], evolved.indicators
        )
