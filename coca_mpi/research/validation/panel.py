"""Small boxes of one set-up, dealt among the ranks, that judge one run after another."""

import operator
from collections.abc import Sequence

from coca_mpi.config.schema import Config
from coca_mpi.emulator.model import Model
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.research.validation.measure import Outcome, survey_outcomes
from coca_mpi.research.validation.trials import Universe


class Panel:
    """The references are as in `Universe`. Every method is collective."""

    def __init__(
        self,
        comm: Communicator,
        config: Config,
        seeds: range,
        times: Sequence[float],
        steps: int | None = None,
    ) -> None:
        self.comm = comm
        self.times = times
        with comm.sharing_errors():
            self._universes = [
                Universe(comm.alone(), config.changed("initial", seed=seed), times, steps)
                for seed in seeds[comm.rank :: comm.size]
            ]

    def judge(
        self, config: Config, haloes: bool, model: Model | None = None
    ) -> list[Sequence[Outcome]]:
        """At each time, one for each seed."""
        with self.comm.sharing_errors():
            trials = (each.run(config, self.times, model) for each in self._universes)
            mine = [survey_outcomes(trial, haloes) for trial in trials]
        return list(zip(*self.comm.allreduce(mine, operator.add), strict=True))
