"""The benchmarks that no other test runs, at their smallest."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import options, settings

from coca_mpi.research.benchmarks import commands

pytestmark = pytest.mark.pictures


@pytest.fixture
def bench(cli):
    def results(name, config):
        code, _, warned = cli("bench", "--quick", *options(config), "--only", name)
        assert code == 0 and Path(f"benchmark/{name}.png").exists(), warned
        return json.loads(Path(f"benchmark/{name}.json").read_text())

    return results


def test_peers_that_are_missing_or_broken_are_named_beside_our_own_times(
    bench, tmp_path, monkeypatch
):
    (tmp_path / "jaxpm.py").touch()
    (tmp_path / "jax.py").write_text("raise ImportError('this JAX is broken')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=":")
    monkeypatch.setitem(sys.modules, "pysco", None)
    results = bench("peers", settings(8))
    assert results["summary"] == [
        'pysco: not installed; it is in the extra "peers"',
        "jaxpm: failed: ImportError: this JAX is broken",
    ]
    assert [times["coca_mpi (cola)"] > 0 for times in results["seconds"].values()] == [True, True]


def test_plans_are_set_beside_new_processes(bench, monkeypatch):
    monkeypatch.setattr(commands, "_RUNS", {"tiles": commands._RUNS["COLA in tiles"]})
    row = bench("plans", settings(32))["tiles"]
    assert row["seconds"] > 0 and 0.6 < row["planned_mb"] / row["mb"] < 1.6


def test_a_peer_is_judged_by_its_fastest_setting(bench, monkeypatch):
    timings = [{"slow": 90.0, "fast": 70.0}, {}]
    monkeypatch.setattr("coca_mpi.research.benchmarks.peers.time_peer", lambda *arguments: timings)
    results = bench("peers", settings(8))
    coarse, fine = results["seconds"].values()
    assert coarse["pysco"] == 70 and "pysco" not in fine
    assert f"70.00 s, {70 / coarse['coca_mpi (cola)']:.1f} x" in results["summary"][0]


def test_wider_buffers_are_found_better_and_a_cone_cheaper(bench, monkeypatch):
    monkeypatch.setattr("coca_mpi.research.benchmarks.scola._BUFFERS", (8.0, 32.0))
    monkeypatch.setattr("coca_mpi.research.benchmarks.scola._DEEP_STEPS", 2)
    results = bench("scola", settings(16, box={"size": 128}))
    for walls in ("linear", "second-order"):
        narrow, wide = results[walls]
        assert 0 < wide["decorrelation"] < narrow["decorrelation"]
    full, cone = results["deep cone"].values()
    assert full["skipped"] == 0 < cone["skipped"] and cone["force_solves"] < full["force_solves"]


def test_the_halo_finders_count_the_same_haloes(bench):
    results = bench("haloes", settings(12, haloes={"min_particles": 5}))
    assert results["haloes"]["our finder"] == results["haloes"]["SciPy"] > 0
    assert results["solves"]["P³M solve"] == 1 and min(results["seconds"].values()) > 0


def test_startup_times_the_default_command_first_on_an_empty_cache(bench, cli, monkeypatch):
    """Compiling afresh takes too long, so the command is run here, and small."""
    start, found_empty = subprocess.run, []

    def start_here(line, **keywords):
        if line[1:3] != ["-m", "coca_mpi"]:
            return start(line, **keywords)
        cache = Path(keywords["env"]["NUMBA_CACHE_DIR"])
        found_empty.append(not any(cache.iterdir()))
        (cache / "kernel").touch()
        assert cli(*line[3:], *options(settings(8, output={"pictures": False})))[0] == 0
        return subprocess.CompletedProcess(line, 0, "")

    monkeypatch.setattr(subprocess, "run", start_here)
    results = bench("startup", {})
    assert found_empty == [True, False, False]
    assert results["ratio"] == results["seconds"]["default"] / results["seconds"]["imports"]


def test_spheres_and_galaxies_are_timed_at_two_sizes(bench):
    small, large = bench("galaxies", settings(20))["sizes"]
    for name, model in large["models"].items():
        assert model["galaxies"] == pytest.approx(10 * small["models"][name]["galaxies"], rel=0.1)


def test_cones_of_maps_are_timed_at_two_depths(bench, cli, monkeypatch):
    def in_this_process(folder, ranks, *words):
        assert cli(*words[2:], f"--set=output.directory={folder}/output")[0] == 0

    monkeypatch.setattr("coca_mpi.research.benchmarks.commands.start_python", in_this_process)
    monkeypatch.setattr("coca_mpi.output.shells.ShellSink.draw", lambda self: None)
    shallow, deep, _ = bench("lightcone", settings(8))["cones"]
    assert deep["crossings"] == pytest.approx(7.8 * shallow["crossings"], rel=0.02)
