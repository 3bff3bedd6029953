import gc
import json
import re
import tracemalloc

import numpy as np
import psutil
import pytest
from helpers import ROOT, alone, options, settings

from coca_mpi.config.schema import load_config
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.research.validation.trials import Universe
from coca_mpi.simulation.resolve import resolve

SCORECARD = re.compile(r"\b(goals?|missed|met)\b", re.IGNORECASE)


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name
)
def test_the_manual_holds_no_scorecard(page):
    assert not SCORECARD.findall(page.read_text())


@pytest.mark.pictures
def test_validate_writes_a_page_that_stands_alone(cli, tmp_path):
    words = options({"box": {"particles": 12, "size": 24}, "output": {"directory": "<b>here"}})
    code, printed, _ = cli("validate", "--quick", *words)
    assert code == 0
    results = json.loads((tmp_path / "<b>here/validation.json").read_text())
    page = (tmp_path / "<b>here/index.html").read_text()
    assert page.count("data:image/png") == 11 and not re.search(r'(src|href)="(?!data:)', page)
    assert "<b>here" not in page and all(row["ours"] in page for row in results["table"])
    for text in (printed, page, results["reference"]):
        assert "particle-mesh run on the same mesh, not full N-body" in text
    assert not SCORECARD.findall(printed + re.sub(r'"data:[^"]*"', "", page))
    released_keys = {"test", "paper", "goal", "ours", "worst_seed", "met"}
    assert all(row.keys() >= released_keys for row in results["table"])
    assert {row["met"] for row in results["table"]} >= {False, None}
    runs = results["cases"]["base"]["runs"]
    errors = [
        runs[name]["density"]["mean"]["decorrelation"]
        for name in ("COLA last, 0", "COCA last, 0", "COCA, 4")
    ]
    assert errors == sorted(errors, reverse=True)
    np.testing.assert_allclose(
        runs["COCA last, 20"]["density"]["ratio"],
        runs["COLA last, 20"]["density"]["ratio"],
        rtol=1e-3,
    )
    assert cli("validate", "--quick", *words)[0] == 2


@pytest.mark.pictures
def test_bench_writes_numbers_and_plots(cli, tmp_path):
    parts = ("stages", "race", "scaling", "memory")
    words = options({"box": {"particles": 16, "size": 32}})
    code, printed, _ = cli("bench", "--quick", *words, "--only", *parts)
    assert code == 0 and "ns a particle" in printed and not SCORECARD.findall(printed)
    assert {path.name for path in (tmp_path / "benchmark").iterdir()} == {
        f"{p}.{e}" for p in parts for e in ("json", "png")
    }
    results = json.loads((tmp_path / "benchmark/race.json").read_text())
    race = results["mesh = 1 x particles"]
    accurate = [
        run["steps"] for run in race["runs"] if run["method"] == "bullfrog" and run["excess"] <= 1
    ]
    assert race["best"]["bullfrog"]["solves"] == min(accurate)

    assert not set(results["picked_on"]) & set(results["reported_on"])
    best = race["best"]["bullfrog"]
    winner = {"steps": best["solves"], "spacing": best["spacing"]}
    initial = {"seed": results["reported_on"][0]}
    config = load_config(settings(16, "bullfrog", initial=initial, time=winner))
    (spectra,) = Universe(Communicator(), config).run(config).spectra()
    assert best["power"] == pytest.approx(np.abs(spectra.ratio - 1).max(), rel=0.01)
    assert best["power"] not in [run["power"] for run in race["runs"]]


def test_repeated_calls_set_nothing_up_again_and_leak_nothing():
    config = settings(8, "coca")
    assert resolve(load_config(config)).stages is resolve(load_config(config)).stages

    def call(times):
        for seed in range(times):
            alone({**config, "initial": {"seed": seed}})
        gc.collect()
        return len(gc.get_objects()), psutil.Process().num_fds(), psutil.Process().num_threads()

    before = call(40)
    tracemalloc.start()
    after = call(100)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert after[1:] == before[1:] and after[0] - before[0] < 2000 and held < 500_000


def test_threads_change_nothing_beyond_round_off():
    one, three = (
        alone(settings(32, "coca", parallel={"threads": n}, emulator={"precision": "float32"}))
        for n in (1, 3)
    )
    np.testing.assert_allclose(one.displacements, three.displacements, atol=1e-4)


def test_the_benchmarks_of_suites_and_of_many_ranks_report_their_figures(
    cli, tmp_path, monkeypatch
):
    monkeypatch.setattr("coca_mpi.research.benchmarks.scaling._MODELLED_SIDES", (4096,))
    monkeypatch.setattr("coca_mpi.research.benchmarks.scaling._MODELLED_RANKS", (64, 4096))
    monkeypatch.setattr("coca_mpi.research.benchmarks.commands._GALAXY_MODELS", 3)
    words = options(settings(16, "coca"))
    assert cli("bench", "--quick", *words, "--only", "suites", "traffic", "volume")[0] == 0
    suites, traffic, volume = (
        json.loads((tmp_path / f"benchmark/{name}.json").read_text())
        for name in ("suites", "traffic", "volume")
    )
    assert (
        suites["small"][0]["files"] == suites["small"][-1]["files"] and suites["large"]["ratio"] > 1
    )
    assert suites["shared"]["models"] == 3 and suites["shared"]["ratio"] > 0
    assert 1000 < traffic["planning"]["partners"] < 10 * 4096
    assert [run["side"] for run in volume["runs"]] == [32, 64]
