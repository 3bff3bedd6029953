"""`validate`: runs every case on test seeds, and has them reported."""

import logging
import operator
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from coca_mpi.checks.memory import check_memory
from coca_mpi.config.schema import Config
from coca_mpi.io.ownership import owning_files
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.research.training.peaks import highest_peak
from coca_mpi.research.training.recipe import TEST_SEEDS
from coca_mpi.research.validation import (
    n_body_cases,
    n_body_report,
    paper_cases,
    paper_figures,
    paper_page,
)
from coca_mpi.research.validation.measure import Case, Seed
from coca_mpi.simulation.resolve import predictor_for, prepare

log = logging.getLogger(__name__)


def _numbers(comm: Communicator, case: Case) -> list[int]:
    """The case's test seeds, in order. Collective."""
    pool = range(first := TEST_SEEDS + case.skipped, first + case.seeds * case.rarity)
    if case.rarity == 1:
        return list(pool)
    with comm.sharing_errors():
        mine = [
            (highest_peak(case.config.changed("initial", seed=number)), number)
            for number in pool[comm.rank :: comm.size]
        ]
    ranked = sorted(pair for share in comm.allgather(mine) for pair in share)
    return sorted(number for _, number in ranked[-case.seeds :])


def _measured(
    comm: Communicator, cases: list[Case], measure: Callable[[Communicator, Case], Seed]
) -> dict[str, list[Seed]]:
    """By case. Each rank takes whole seeds, unless the box is one for all of them."""
    jobs = [(case, number) for case in cases for number in _numbers(comm, case)]

    def work(ranks: Communicator, index: int) -> Seed:
        case, number = jobs[index]
        if comm.is_root:
            log.info("%d of %d: %s, seed %d", index + 1, len(jobs), case.name, number)
        seed = measure(ranks, case._replace(config=case.config.changed("initial", seed=number)))
        return seed if number == TEST_SEEDS else replace(seed, pictures={})

    small = [index for index, (case, _) in enumerate(jobs) if not case.shared]
    with comm.sharing_errors():
        mine = {index: work(comm.alone(), index) for index in small[comm.rank :: comm.size]}
    done = comm.allreduce(mine, operator.or_)
    found = dict[str, list[Seed]]()
    for index, (case, _) in enumerate(jobs):
        found.setdefault(case.name, []).append(done.get(index) or work(comm, index))
    return found


def validate(
    comm: Communicator,
    base: Config,
    seeds: int,
    paper_seeds: int,
    large_seeds: int,
    overwrite: bool,
) -> None:
    """Against N-body if the config has pair forces, and else as in the paper. Collective."""
    if base.gravity.short_range:
        cases = n_body_cases.cases(base, seeds, large_seeds)
        name = "n_body.json"
        measure = n_body_cases.measure
        report = n_body_report.report
    else:
        cases = paper_cases.cases(base, seeds, paper_seeds, large_seeds)
        name = "validation.json"
        measure = paper_figures.measure
        report = paper_page.report
    cases = [case for case in cases if case.seeds]
    path = Path(base.output.directory, name)
    with owning_files(comm, [path], overwrite):
        for case in cases:
            predictor_for(comm, setup := prepare(comm, next(iter(case.runs.values()))))
            if case.shared:
                check_memory(comm, setup, keep=True)
        report(comm, base, _measured(comm, cases, measure), path)
