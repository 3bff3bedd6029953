"""`validate` with mesh forces: our figures beside the paper's, as JSON and as one HTML page."""

import base64
import json
import logging
import warnings
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from pathlib import Path
from typing import NamedTuple

import numpy as np

from coca_mpi.analysis.accuracy import REFERENCE, REFERENCE_STEPS, Errors, highest_k
from coca_mpi.analysis.power import Spectra
from coca_mpi.config.reader import as_tables
from coca_mpi.config.schema import Config, with_method
from coca_mpi.config.syntax import JsonDict
from coca_mpi.io.figures import save_figure
from coca_mpi.io.files import write_text
from coca_mpi.io.formats import stamp, write_json
from coca_mpi.io.ownership import owning_files
from coca_mpi.output.progress import quiet
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.research.training.recipe import TEST_SEEDS
from coca_mpi.research.validation import paper_cases
from coca_mpi.research.validation.measure import Outcome
from coca_mpi.research.validation.paper_plots import Plot, plots
from coca_mpi.research.validation.suite import SeedResults, measure_cases
from coca_mpi.simulation import driver

log = logging.getLogger(__name__)

_OUTLIER = 3.0  # times the tolerances
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c22; background: #fff; max-width: 72rem;
       margin: 2rem auto; padding: 0 1rem; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; font-size: 0.86rem; }
th, td { padding: 0.35rem 0.6rem; border-bottom: 1px solid #ddd; text-align: left; }
img { max-width: 100%; }
pre { overflow-x: auto; background: #f5f5f7; padding: 1rem; }
"""


def _two_point(seeds: list[Spectra]) -> JsonDict:
    return {
        "k": seeds[0].k.tolist(),
        "ratio": np.mean([seed.ratio for seed in seeds], axis=0).tolist(),
        "r_squared": np.mean([seed.r_squared for seed in seeds], axis=0).tolist(),
        "mean": Errors.of(seeds)._asdict(),
        "worst_seed": Errors.worst(seeds)._asdict(),
    }


def _bispectrum_error(ratios: Sequence[np.ndarray]) -> float:
    """Return the largest |Q / Q_reference - 1| over all triangles that the box holds."""
    with warnings.catch_warnings(action="ignore"):  # a small box may hold none
        return np.nanmax(np.abs(np.concatenate(ratios) - 1))


def _summarise_run(seeds: list[Outcome]) -> JsonDict:
    summary = {"solves": seeds[0].solves, "density": _two_point([seed.density for seed in seeds])}
    if velocities := [seed.velocity for seed in seeds if seed.velocity]:
        summary["velocity"] = _two_point(velocities)
    if bispectra := [seed.bispectra for seed in seeds if seed.bispectra]:
        means = [np.mean(by_seed, axis=0) for by_seed in zip(*bispectra, strict=True)]
        summary["bispectra"] = [
            [None if np.isnan(ratio) else ratio for ratio in mean.tolist()] for mean in means
        ]
        summary["bispectrum_error"] = {
            "mean": _bispectrum_error(means),
            "worst_seed": max(_bispectrum_error(ratios) for ratios in bispectra),
        }
    summary["gauge"] = [
        {**seed.gauge, "true": Errors.of([seed.density])._asdict()} for seed in seeds if seed.gauge
    ]
    return summary


def _summarise_case(seeds: list[SeedResults]) -> JsonDict:
    runs = {
        label: _summarise_run([seed.runs[label][0] for seed in seeds]) for label in seeds[0].runs
    }
    curves = {}
    for name in seeds[0].curves:
        values = np.array([seed.curves[name] for seed in seeds])
        curves[name] = {"mean": values.mean(0).tolist(), "deviation": values.std(0).tolist()}
    return {"seeds": len(seeds), "runs": runs, "curves": curves}


class _Row(NamedTuple):
    """A row of the table that sets our figures beside the paper's.

    `goal` and `met` are shown nowhere: they are for programs that read validation.json.
    """

    test: str
    paper: str
    ours: str
    worst_seed: str
    goal: str = ""
    met: bool | None = None


def _errors_in_words(errors: dict[str, float]) -> str:
    return f"P {errors['power']:.2%}, 1 − r² {errors['decorrelation']:.4f}"


def _density_row(
    test: str, paper: str, run: JsonDict, solves: int | None = None, limit: float = 0.005
) -> _Row:
    """Report a run's density. Given `solves`, its goal is 1% in P and `limit` in 1 - r²."""
    mean = run["density"]["mean"]
    ours = f"{_errors_in_words(mean)}, {run['solves']} solves"
    row = _Row(test, paper, ours, _errors_in_words(run["density"]["worst_seed"]))
    if solves is None:
        return row
    met = mean["power"] <= 0.01 and mean["decorrelation"] <= limit and run["solves"] <= solves
    return row._replace(goal=f"1%, {limit:g}, {solves} solves", met=met)


def _no_force_row(test: str, run: JsonDict) -> _Row:
    """Report a run without forces, on the large scales of the paper's claim."""
    k, ratio, r_squared = (np.array(run["density"][name]) for name in ("k", "ratio", "r_squared"))
    power = np.abs(ratio - 1)[k <= max(0.3, k[0])].max()
    correlation = r_squared[k <= max(0.6, k[0])].min()
    return _Row(
        test,
        paper="P 1% to k = 0.3, r² > 0.99 to k = 0.6",
        ours=f"P {power:.2%} to k = 0.3, r² {correlation:.4f} to k = 0.6",
        worst_seed=f"to k = {k[-1]:.1f}: {_errors_in_words(run['density']['worst_seed'])}",
        goal="as the paper",
        met=bool(power <= 0.01 and correlation > 0.99),
    )


def _error_row(
    test: str, paper: str, limit: float, run: JsonDict, mean: float, worst: float
) -> _Row:
    """Report one relative error, whose goal is `limit`."""
    ours = f"{mean:.2%}, {run['solves']} solves"
    return _Row(test, paper, ours, f"{worst:.2%}", f"{100 * limit:g}%", bool(mean <= limit))


def _base_rows(runs: dict[str, JsonDict]) -> Iterator[_Row]:
    default = runs["COCA, auto"]
    four_forces = runs.get("COCA, 4", default)
    yield _density_row("Density, default settings", "1% with n_f = 10", default, 6)
    yield _density_row("Density, 4 forces", "1% with n_f = 10", four_forces, 4)
    errors = four_forces["bispectrum_error"].values()
    yield _error_row("Bispectra", "close to exact with n_f = 8", 0.02, four_forces, *errors)
    for run in (four_forces, runs.get("COCA, 6")):
        if run is not None:
            errors = [run["velocity"][name]["power"] for name in ("mean", "worst_seed")]
            yield _error_row("Velocity-divergence power", "1% with n_f = 6", 0.01, run, *errors)
    if run := runs.get("COCA last, 10"):
        yield _density_row("Last 10 forces", "1% in P and r²", run, 11, limit=0.01)
    yield _no_force_row("No forces", runs["COCA last, 0"])
    yield _density_row(
        "Displacement emulator", "P 3% at k = 0.4, 9% at 0.7", runs["displacement net, 0"]
    )
    for family in paper_cases.PLAIN_FAMILIES:
        tried = [run for label, run in runs.items() if label.startswith(f"{family},")]
        accurate = [run for run in tried if Errors(**run["density"]["mean"]).excess <= 1]
        if accurate:
            yield _density_row(
                f"{family}: fewest accurate steps tried", "COLA needs 20", accurate[0]
            )
        elif tried:
            yield _density_row(f"{family}: most steps tried", "COLA needs 20", tried[-1])


def _rows(cases: JsonDict) -> Iterator[_Row]:
    for name, case in cases.items():
        runs = case["runs"]
        if name == "base":
            yield from _base_rows(runs)
        elif name == "paper net":
            row = _no_force_row("Paper's network, no forces", runs["paper net last, 0"])
            yield row._replace(goal="", met=None)
            if run := runs.get("paper net last, 10"):
                yield _density_row("Paper's network, last 10 forces", "1% in P and r²", run)
        elif name == paper_cases.RARE:
            for label, title in (("COCA, auto", "default settings"), ("COCA, 4", "4 forces")):
                if label in runs:
                    yield _density_row(f"Seeds with rare clusters, {title}", "", runs[label])
        else:
            paper = "1% with n_f = 8" if name == "misspecified" else ""
            yield _density_row(f"Default settings, {name}", paper, runs["COCA, auto"], 8)


def _gauge_readings(cases: JsonDict, prefix: str = "") -> list[JsonDict]:
    """Collect each seed's estimated and true errors, of the runs whose labels start so."""
    readings = []
    for case in cases.values():
        for label, run in case["runs"].items():
            if label.startswith(prefix):
                readings += run["gauge"]
    return readings


def _gauge_score(cases: JsonDict) -> JsonDict:
    """Count the gauge's warnings, by how a single run's true error compares with the tolerances.

    An outlier among the runs with spread forces is an unlucky seed: their mean is close to right.
    """

    def count(low: float, high: float, prefix: str = "") -> JsonDict:
        warned = [
            reading["warning"]
            for reading in _gauge_readings(cases, prefix)
            if low < Errors(**reading["true"]).excess <= high
        ]
        return {"runs": len(warned), "warned": sum(warned)}

    return {
        "accurate": count(-np.inf, 1),
        "marginal": count(1, _OUTLIER),
        "outlier": count(_OUTLIER, np.inf),
        "outlier with spread forces": count(_OUTLIER, np.inf, "COCA, "),
    }


def _html_table(titles: Iterable[str], rows: Iterable[Sequence[object]]) -> str:
    head = "".join(f"<th>{escape(title)}</th>" for title in titles)
    body = ""
    for row in rows:
        cells = "".join(f"<td>{escape(str(cell))}</td>" for cell in row)
        body += f"<tr>{cells}</tr>"
    return f'<div class="scroll"><table><tr>{head}</tr>{body}</table></div>'


def _html_plot(plot: Plot, folder: Path) -> str:
    data = base64.b64encode((folder / f"{plot.name}.png").read_bytes()).decode()
    title = escape(plot.title)
    image = f'<img alt="{title}" src="data:image/png;base64,{data}">'
    return f"<h2>{title}</h2><p>{escape(plot.caption)}</p>{image}"


def _page(results: JsonDict, plots: Sequence[Plot], folder: Path) -> str:
    """Return an HTML page that needs no other file. It embeds the plots' files in `folder`."""
    box = results["config"]["box"]
    seeds = ", ".join(f"{name}: {case['seeds']}" for name, case in results["cases"].items())
    introduction = (
        f"{box['particles']}³ particles in {box['size']:g} Mpc/h on a mesh of {box['mesh']}³, "
        "without tiling, and at z = 0 unless a row says otherwise. "
        f"The reference is {REFERENCE_STEPS}-step COLA: {REFERENCE}. The mesh's "
        "own error, which is far larger on small scales, is in none of these figures. They are "
        "the largest error up to "
        f"k = {results['k_max']:.2g} h/Mpc of the mean over test seeds. The paper is Bartlett, "
        "Chiarenza, Doeser & Leclercq, arXiv:2409.02154; its n_f forces take n_f + 1 solves."
    )
    columns = {"test": "Test", "paper": "Paper", "ours": "Ours", "worst_seed": "Worst seed"}
    rows = [[row[key] for key in columns] for row in results["table"]]
    score = [[band, count["runs"], count["warned"]] for band, count in results["gauge"].items()]
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>coca_mpi validation</title><style>{_STYLE}</style>",
        f"<h1>coca_mpi {escape(results['coca_mpi_version'])} beside the COCA paper</h1>",
        f"<p>{escape(introduction)}</p><p>Test seeds. {escape(seeds)}.</p>",
        _html_table(columns.values(), rows),
        *(_html_plot(plot, folder) for plot in plots),
        "<p>A marginal run is up to three times over a tolerance, and an outlier further.</p>",
        _html_table(("Single runs", "Number", "With a warning"), score),
        "<details><summary>Config</summary>",
        f"<pre>{escape(json.dumps(results['config'], indent=2))}</pre></details></html>",
    ]
    return "\n".join(parts)


def _timing(comm: Communicator, base: Config) -> JsonDict:
    """Return the seconds that a few runs spend in each stage, by label. Collective."""
    steps = base.time.steps
    runs = paper_cases.paper_runs(
        base, {"COLA even": [steps], "COCA last": [steps, min(8, steps), 0], "COCA": ["auto"]}
    )
    runs["BullFrog, 16"] = with_method(base, "bullfrog", 16, spacing="growth")
    seconds = {}
    with quiet():
        for _ in range(2):  # the first pass warms the caches
            for label, config in runs.items():
                seconds[label] = driver.run(comm, config, keep=False).report["seconds"]
    return seconds


def _write(path: Path, results: JsonDict, measured: dict[str, list[SeedResults]]) -> None:
    """Write the numbers to `path`, and the plots and the page beside it. Log the table."""
    write_json("validation", path, results)
    pictures = measured["base"][0].pictures
    if "paper net" in measured:
        pictures |= measured["paper net"][0].pictures
    drawn = plots(results, pictures, _gauge_readings(results["cases"]))
    for plot in drawn:
        save_figure(plot.figure, path.with_name(f"{plot.name}.png"), results["config"])
    page = path.with_name("index.html")
    write_text(page, _page(results, drawn, path.parent))
    log.info("errors are against %s", REFERENCE)
    for row in results["table"]:
        log.info("%-44s %s (worst seed %s)", row["test"], row["ours"], row["worst_seed"])
    log.info("wrote %s", page)


def validate_as_paper(
    comm: Communicator,
    base: Config,
    seeds: int,
    paper_seeds: int,
    large_seeds: int,
    overwrite: bool,
) -> None:
    """Measure the paper's cases, and write validation.json, its plots and its page. Collective."""
    path = Path(base.output.directory, "validation.json")
    cases = paper_cases.cases(base, seeds, paper_seeds, large_seeds)
    with owning_files(comm, [path], overwrite):
        measured = measure_cases(comm, cases, paper_cases.measure)
        summaries = {name: _summarise_case(each) for name, each in measured.items()}
        results = {
            **stamp("validation", as_tables(base)),
            "ranks": comm.size,
            "reference": REFERENCE,
            "first_seed": TEST_SEEDS,
            "k_max": highest_k(base.box),
            "table": [row._asdict() for row in _rows(summaries)],
            "gauge": _gauge_score(summaries),
            "timing": _timing(comm, base),
            "cases": summaries,
        }
        comm.on_root(lambda: _write(path, results, measured))
