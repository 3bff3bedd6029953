"""Small boxes of one set-up, dealt among the ranks, that judge one run after another."""

import operator
from collections.abc import Sequence

from coca_mpi.config.schema import Config
from coca_mpi.emulator.model import Model
from coca_mpi.parallel.team import Team
from coca_mpi.validation.measure import Outcome, survey_outcomes
from coca_mpi.validation.trials import Universe


class Panel:
    """The references are as in `Universe`. Every method is collective."""

    def __init__(
        self, team: Team, config: Config, seeds: range, times: Sequence[float],
        steps: int | None = None,
    ) -> None:  # fmt: skip
        self.team, self.times = team, times
        with team.together():
            self._universes = [
                Universe(team.alone(), config.changed("initial", seed=seed), times, steps)
                for seed in seeds[team.rank :: team.size]
            ]

    def judge(
        self, config: Config, haloes: bool, model: Model | None = None
    ) -> list[Sequence[Outcome]]:
        """At each time, one for each seed."""
        with self.team.together():
            trials = (each.run(config, self.times, model) for each in self._universes)
            mine = [survey_outcomes(trial, haloes) for trial in trials]
        return list(zip(*self.team.combined(mine, operator.add), strict=True))
