"""`validate`: runs every case, and writes its numbers, plots and page."""

import logging
from pathlib import Path

import numpy as np

from coca_mpi.analysis.accuracy import REFERENCE, highest_k
from coca_mpi.config.reader import as_tables
from coca_mpi.config.schema import Config
from coca_mpi.io.figures import save_figure
from coca_mpi.io.files import write_text
from coca_mpi.io.formats import stamp, write_json
from coca_mpi.io.ownership import owning_files
from coca_mpi.output.progress import quiet
from coca_mpi.parallel.team import Team
from coca_mpi.simulation.driver import run
from coca_mpi.simulation.setup import prepare
from coca_mpi.simulation.start import predictor_for
from coca_mpi.training.peaks import highest_peak
from coca_mpi.training.recipe import TEST_SEEDS
from coca_mpi.validation import summary
from coca_mpi.validation.experiments import Case, Run, cases
from coca_mpi.validation.measure import Seed, measure
from coca_mpi.validation.page import page
from coca_mpi.validation.plots import plots

log = logging.getLogger(__name__)


def _numbers(team: Team, case: Case) -> list[int]:
    """The case's test seeds, in order. Collective."""
    pool = range(TEST_SEEDS, TEST_SEEDS + case.seeds * case.rarity)
    if case.rarity == 1:
        return list(pool)
    with team.together():
        mine = [
            (highest_peak(case.config.changed("initial", seed=number)), number)
            for number in pool[team.rank :: team.size]
        ]
    ranked = sorted(pair for share in team.allgather(mine) for pair in share)
    return sorted(number for _, number in ranked[-case.seeds :])


def _seeds(team: Team, case: Case) -> list[Seed]:
    """Each rank takes whole seeds, unless the box is one for all of them."""
    numbers = _numbers(team, case)

    def measured(ranks: Team, number: int) -> Seed:
        if team.leads:
            log.info("  seed %d of %d", numbers.index(number) + 1, case.seeds)
        return measure(ranks, case, number)

    if case.shared:
        return [measured(team, number) for number in numbers]
    with team.together():
        mine = {n: measured(team.alone(), n) for n in numbers[team.rank :: team.size]}
    for number in mine.keys() - {TEST_SEEDS}:
        mine[number].pictures.clear()
    everyone = {number: seed for share in team.allgather(mine) for number, seed in share.items()}
    return [everyone[number] for number in numbers]


def _timing(team: Team, base: Config) -> summary.Results:
    steps = base.time.steps
    runs = [Run("COLA even", steps), Run("BullFrog", 16), Run("COCA last", steps)]
    runs += [Run("COCA last", min(8, steps)), Run("COCA last", 0), Run("COCA", "auto")]
    seconds = {}
    with quiet():
        for timed in runs * 2:  # the second pass counts
            seconds[timed.label] = run(team, timed.config(base), keep=False).report["seconds"]
    return seconds


def validate(
    team: Team, base: Config, seeds: int, paper_seeds: int, large_seeds: int, overwrite: bool
) -> None:
    """Collective."""
    folder, tables = Path(base.output.directory), as_tables(base)
    listed = cases(base, seeds, paper_seeds, large_seeds)
    for case in listed:
        predictor_for(team, prepare(team, case.runs[0].config(case.config)))
    with owning_files(team, [folder / "validation.json"], overwrite):
        measured, pictures = {}, dict[str, np.ndarray]()
        for case in listed:
            if team.leads:
                log.info("%s: %d runs on each of %d seeds", case.name, len(case.runs), case.seeds)
            outcomes = _seeds(team, case)
            measured[case.name] = summary.summarise(outcomes)
            if case.name in ("base", "paper net"):
                pictures |= outcomes[0].pictures
        results = {
            **stamp("validation", tables),
            "ranks": team.size,
            "reference": REFERENCE,
            "first_seed": TEST_SEEDS,
            "k_max": highest_k(base.box),
            "table": summary.table(measured),
            "gauge": summary.gauge_score(measured),
            "timing": _timing(team, base),
            "cases": measured,
        }

        def write() -> None:
            write_json("validation", folder / "validation.json", results)
            drawn = list(plots(results, pictures))
            for plot in drawn:
                save_figure(plot.figure, folder / f"{plot.name}.png", tables)
            write_text(folder / "index.html", page(results, drawn, folder))
            log.info("errors are against %s", REFERENCE)
            for row in results["table"]:
                log.info("%-44s %s (worst seed %s)", row["test"], row["ours"], row["worst_seed"])
            log.info("wrote %s", folder / "index.html")

        team.on_leader(write)
