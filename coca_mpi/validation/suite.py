"""`validate`: runs every case on test seeds, and has them reported."""

import logging
import operator
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from coca_mpi.checks.memory import check_memory
from coca_mpi.config.schema import Config
from coca_mpi.io.ownership import owning_files
from coca_mpi.parallel.team import Team
from coca_mpi.simulation.resolve import predictor_for, prepare
from coca_mpi.training.peaks import highest_peak
from coca_mpi.training.recipe import TEST_SEEDS
from coca_mpi.validation import n_body_cases, n_body_report, paper_cases, paper_figures, paper_page
from coca_mpi.validation.measure import Case, Seed

log = logging.getLogger(__name__)


def _numbers(team: Team, case: Case) -> list[int]:
    """The case's test seeds, in order. Collective."""
    pool = range(first := TEST_SEEDS + case.skipped, first + case.seeds * case.rarity)
    if case.rarity == 1:
        return list(pool)
    with team.together():
        mine = [
            (highest_peak(case.config.changed("initial", seed=number)), number)
            for number in pool[team.rank :: team.size]
        ]
    ranked = sorted(pair for share in team.allgather(mine) for pair in share)
    return sorted(number for _, number in ranked[-case.seeds :])


def _measured(
    team: Team, cases: list[Case], measure: Callable[[Team, Case], Seed]
) -> dict[str, list[Seed]]:
    """By case. Each rank takes whole seeds, unless the box is one for all of them."""
    jobs = [(case, number) for case in cases for number in _numbers(team, case)]

    def work(ranks: Team, index: int) -> Seed:
        case, number = jobs[index]
        if team.leads:
            log.info("%d of %d: %s, seed %d", index + 1, len(jobs), case.name, number)
        seed = measure(ranks, case._replace(config=case.config.changed("initial", seed=number)))
        return seed if number == TEST_SEEDS else replace(seed, pictures={})

    small = [index for index, (case, _) in enumerate(jobs) if not case.shared]
    with team.together():
        mine = {index: work(team.alone(), index) for index in small[team.rank :: team.size]}
    done, found = team.combined(mine, operator.or_), dict[str, list[Seed]]()
    for index, (case, _) in enumerate(jobs):
        found.setdefault(case.name, []).append(done.get(index) or work(team, index))
    return found


def validate(
    team: Team, base: Config, seeds: int, paper_seeds: int, large_seeds: int, overwrite: bool
) -> None:
    """Against N-body if the config has pair forces, and else as in the paper. Collective."""
    if base.gravity.short_range:
        cases, name = n_body_cases.cases(base, seeds, large_seeds), "n_body.json"
        measure, report = n_body_cases.measure, n_body_report.report
    else:
        cases, name = paper_cases.cases(base, seeds, paper_seeds, large_seeds), "validation.json"
        measure, report = paper_figures.measure, paper_page.report
    cases, path = [case for case in cases if case.seeds], Path(base.output.directory, name)
    with owning_files(team, [path], overwrite):
        for case in cases:
            predictor_for(team, setup := prepare(team, next(iter(case.runs.values()))))
            if case.shared:
                check_memory(team, setup, keep=True)
        report(team, base, _measured(team, cases, measure), path)
