"""The paper's comparisons as numbers, and as one HTML page that needs no other file."""

import base64
import json
import logging
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import Any

from coca_mpi.analysis.accuracy import REFERENCE, REFERENCE_STEPS, highest_k
from coca_mpi.config.reader import as_tables
from coca_mpi.config.schema import Config, with_method
from coca_mpi.io.figures import save_figure
from coca_mpi.io.files import write_text
from coca_mpi.io.formats import stamp, write_json
from coca_mpi.output.progress import quiet
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.research.training.recipe import TEST_SEEDS
from coca_mpi.research.validation.measure import Seed
from coca_mpi.research.validation.paper_cases import paper_runs
from coca_mpi.research.validation.paper_plots import Plot, plots
from coca_mpi.research.validation.paper_summary import Results, gauge_score, summarise, table
from coca_mpi.simulation.driver import run

log = logging.getLogger(__name__)
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c22; background: #fff; max-width: 72rem;
       margin: 2rem auto; padding: 0 1rem; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; font-size: 0.86rem; }
th, td { padding: 0.35rem 0.6rem; border-bottom: 1px solid #ddd; text-align: left; }
img { max-width: 100%; }
pre { overflow-x: auto; background: #f5f5f7; padding: 1rem; }
"""


def _table(titles: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    head = "".join(f"<th>{escape(title)}</th>" for title in titles)
    body = "".join(
        "<tr>" + "".join(f"<td>{escape(str(cell))}</td>" for cell in row) + "</tr>" for row in rows
    )
    return f'<div class="scroll"><table><tr>{head}</tr>{body}</table></div>'


def _section(plot: Plot, folder: Path) -> str:
    data = base64.b64encode((folder / f"{plot.name}.png").read_bytes()).decode()
    title = escape(plot.title)
    image = f'<img alt="{title}" src="data:image/png;base64,{data}">'
    return f"<h2>{title}</h2><p>{escape(plot.caption)}</p>{image}"


def _page(results: Results, plots: Sequence[Plot], folder: Path) -> str:
    """The plots' files must already be in `folder`."""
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
        _table(list(columns.values()), rows),
        *(_section(plot, folder) for plot in plots),
        "<p>A marginal run is up to three times over a tolerance, and an outlier further.</p>",
        _table(("Single runs", "Number", "With a warning"), score),
        "<details><summary>Config</summary>",
        f"<pre>{escape(json.dumps(results['config'], indent=2))}</pre></details></html>",
    ]
    return "\n".join(parts)


def _timing(comm: Communicator, base: Config) -> Results:
    steps = base.time.steps
    runs = paper_runs(base, COLA_even=(steps,), COCA_last=(steps, min(8, steps), 0), COCA=("auto",))
    runs["BullFrog, 16"] = with_method(base, "bullfrog", 16, spacing="growth")
    with quiet():  # the second pass counts
        timed = [*runs.items()] * 2
        return {label: run(comm, config, keep=False).report["seconds"] for label, config in timed}


def report(comm: Communicator, base: Config, seeds: dict[str, list[Seed]], path: Path) -> None:
    """The numbers go to `path`, and the plots and the page beside it. Collective."""
    measured = {name: summarise(own) for name, own in seeds.items()}
    tables = as_tables(base)
    pictures = seeds["base"][0].pictures | seeds.get("paper net", [Seed()])[0].pictures
    results = {
        **stamp("validation", tables),
        "ranks": comm.size,
        "reference": REFERENCE,
        "first_seed": TEST_SEEDS,
        "k_max": highest_k(base.box),
        "table": table(measured),
        "gauge": gauge_score(measured),
        "timing": _timing(comm, base),
        "cases": measured,
    }

    def write() -> None:
        write_json("validation", path, results)
        drawn = list(plots(results, pictures))
        for plot in drawn:
            save_figure(plot.figure, path.with_name(f"{plot.name}.png"), tables)
        write_text(path.with_name("index.html"), _page(results, drawn, path.parent))
        log.info("errors are against %s", REFERENCE)
        for row in results["table"]:
            log.info("%-44s %s (worst seed %s)", row["test"], row["ours"], row["worst_seed"])
        log.info("wrote %s", path.with_name("index.html"))

    comm.on_root(write)
